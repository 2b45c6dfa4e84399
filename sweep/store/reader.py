"""Read the datasets of one snapshot, even while the folder is being written."""

import math
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS, DEFAULTS
from engine.model.builder import Model
from engine.support.errors import InputError, Notice, suggestion
from sweep.spec.sources import Source
from sweep.spec.unpacking import model_of
from sweep.store import schema
from sweep.store.folder import Folder, Location
from sweep.store.inventory import Inventory
from sweep.store.inventory import restart_if_a_part_goes as restart_if_a_part_goes
from sweep.store.parquet import batches_in, parquet_file
from sweep.store.snapshot import read_files

_MODEL_ALONE = pa.schema({"model": pa.string()})


class Reader:
    """The parts that were committed when it was opened, without those that are damaged."""

    def __init__(
        self, source: "Reader | Inventory | Location | Folder", without: Collection[str] = ()
    ) -> None:
        source = source.inventory if isinstance(source, Reader) else source
        self.inventory: Inventory = source if isinstance(source, Inventory) else Inventory(source)
        self.folder, self.snapshot = self.inventory.folder, self.inventory.manifest
        self.damage = self.inventory.damage
        self._without = without
        self.defaults = DEFAULTS | self.snapshot.defaults
        """The value of a control in the runs that have no column for it."""
        self.models = list(self.snapshot.models)
        discarded = self.snapshot.discarded
        self._kept = ~pc.field("model").isin(discarded) if discarded else None

    def warn_of_damage(self) -> Self:
        if self.damage:
            message = " ".join([*self.damage, "Run its spec again to mend it."])
            warnings.warn(message, Notice, stacklevel=3)
        return self

    def document(self, name: str) -> bytes | None:
        """The content of a file such as `calibration.json`, if the snapshot has one."""
        return self.folder.read(name) if self.folder.exists(name) else None

    def source(self, name: str) -> Source:
        return self.snapshot.models[name].source(name, self.folder)

    def callback_source(self) -> Source | None:
        stored = self.snapshot.callback
        return stored.source("the callback", self.folder) if stored else None

    def solver_sources(self) -> list[Source]:
        return [each.source(name, self.folder) for name, each in self.snapshot.solvers.items()]

    def model(self, name: str) -> Model:
        source = self.source(name)
        return model_of(source, read_files(self.folder, source))

    def files(self, dataset: str) -> list[str]:
        return self.inventory.files(dataset, self._without)

    def _open(self, names: Sequence[str]) -> Iterator[tuple[str, pq.ParquetFile]]:
        for name in names:
            # A retry may just have removed a part of failed runs.
            gone = (FileNotFoundError,) if "/failed-" in name else ()
            with (
                self.folder.reading(name),
                suppress(*gone),
                parquet_file(self.folder, name) as file,
            ):
                yield name, file

    def layout(self, dataset: str) -> pa.Schema:
        """That of the widest file: a sweep may be giving them all a new column."""
        layouts = [file.schema_arrow for _, file in self._open(self.files(dataset))]
        return max(layouts, key=len, default=schema.LAYOUTS.get(dataset, _MODEL_ALONE))

    def count(self, dataset: str) -> int:
        if self._kept is not None:
            return sum(batch.num_rows for batch in Reader.batches(self, dataset, ["model"]))
        return sum(file.metadata.num_rows for _, file in self._open(self.files(dataset)))

    def column_names(self, dataset: str) -> dict[str, list[str]]:
        """Of each file."""
        return {name: file.schema_arrow.names for name, file in self._open(self.files(dataset))}

    def control_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of every control, from the footers where they tell."""
        ends: dict[str, list[float]] = {}
        for _, file in self._open(self.files("runs")):
            places = {name: place for place, name in enumerate(file.schema.names)}
            for group, name in product(range(file.num_row_groups), CONTROLS):
                found = (
                    _ends(file, group, places[name]) if name in places else [self.defaults[name]]
                )
                ends.setdefault(name, []).extend(found)
        return {name: (min(values), max(values)) for name, values in ends.items()}

    def batches(self, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """A dataset in pieces of bounded size."""
        for name in self.files(dataset):
            yield from self.batches_of(name, columns)

    def batches_of(self, name: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        read = list(columns if self._kept is None else dict.fromkeys([*columns, "model"]))
        for _, file in self._open([name]):
            with self.folder.reading(name):
                for batch in filtered(batches_in(file, read), self._kept):
                    yield schema.with_columns(batch, columns, self.defaults)

    def table(
        self, dataset: str, columns: list[str] | None = None, where: pc.Expression | None = None
    ) -> pa.Table:
        """In no order. Row groups that `where` rules out are not read."""
        layout, tables = self.layout(dataset), []
        if self._kept is not None:
            where = self._kept if where is None else where & self._kept
        for name, _ in self._open(self.files(dataset)):
            with self.folder.reading(name), self.folder.open(name) as file:
                rows = pq.read_table(
                    file, columns=columns, filters=where, page_checksum_verification=True
                )
            tables.append(schema.with_columns(rows, columns or layout.names, self.defaults))
        return pa.concat_tables(tables or [layout.empty_table().select(columns or layout.names)])

    def controls_of(self, run: Mapping[str, Any]) -> dict[str, float]:
        """The value of every control in one row of `runs`."""
        return {name: float(run.get(name, self.defaults[name])) for name in CONTROLS}

    def find_model(self, typed: str) -> str:
        if typed in self.snapshot.models:
            return typed
        alike = [name for name in self.models if _may_mean(typed, name)]
        if len(alike) != 1:
            raise InputError(f"{self.folder}: no model {typed!r}{suggestion(typed, self.models)}")
        return alike[0]

    def find_run(self, model: str, setting: str | None) -> dict[str, Any]:
        """One finished run. The start of a setting's id will do, or none if there is just one."""
        model, start = self.find_model(model), (setting or "").strip().lower()
        wanted = (pc.field("model") == model) & pc.starts_with(pc.field("setting"), start)
        runs = self.table("runs", where=wanted)
        if runs.num_rows != 1:
            some = ", ".join(runs["setting"][:3].to_pylist())
            if runs.num_rows and self.snapshot.solvers:
                firsts = dict(
                    zip(runs["solver"].to_pylist(), runs["setting"].to_pylist(), strict=True)
                )
                some = ", ".join(f"{each} ({solver})" for solver, each in sorted(firsts.items()))
            which = f"a setting that starts with {start!r}" if start else "a setting"
            cause = f"{runs.num_rows} runs with {which}; name one, such as {some}"
            raise InputError(
                f"{self.folder}: {model} has {cause if some else f'no run with {which}'}"
            )
        run: dict[str, Any] = runs.to_pylist()[0]
        if run["stop"] == schema.FAILED:
            raise InputError(f"{self.folder}: this run of {model} failed: {run['error']}")
        return run


def filtered(
    batches: Iterable[pa.RecordBatch], where: pc.Expression | None
) -> Iterator[pa.RecordBatch]:
    """None is empty. By way of tables, since Arrow 17 fails on a batch that keeps no row."""
    for batch in batches:
        kept = [batch] if where is None else pa.table(batch).filter(where).to_batches()
        yield from (each for each in kept if each.num_rows)


def _ends(file: pq.ParquetFile, group: int, place: int) -> list[float]:
    known = file.metadata.row_group(group).column(place).statistics
    if known is not None and known.has_min_max:
        return [_unclipped(known.min), _unclipped(known.max)]
    column = file.read_row_group(group, [file.schema.names[place]]).column(0)
    return [float(end) for end in pc.min_max(column).as_py().values() if end is not None]


def _unclipped(end: float) -> float:
    """Older versions of Arrow give the largest finite number as the least of infinities."""
    return float(end) + 0.0 if abs(end) < sys.float_info.max else math.copysign(math.inf, end)


def _may_mean(typed: str, name: str) -> bool:
    typed = typed.casefold().removeprefix("builtin:").removesuffix(".nl").replace(".py:", ":")
    return typed in (
        name.casefold(),
        *re.split("[:/]", name.casefold()),
        name.casefold().partition(":")[2],
    )
