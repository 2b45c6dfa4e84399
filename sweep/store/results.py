"""Read a results folder, even while it is being written."""

import math
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any, Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS, DEFAULTS
from engine.model.builder import Model
from engine.model.names import by_name as named
from engine.support.arrays import Floats
from engine.support.errors import InputError, Notice, suggestion
from sweep.spec.sources import Source
from sweep.spec.unpacking import model_of
from sweep.store import schema
from sweep.store.folder import Folder, Location
from sweep.store.instances import instances_of
from sweep.store.inventory import Inventory
from sweep.store.manifest import read_files
from sweep.store.ordering import KEYS, in_order
from sweep.store.parquet import batches_in, parquet_file

Named = dict[str, float]

_MODEL_ALONE = pa.schema({"model": pa.string()})


class Results:
    """The parts that were committed when it was opened. Any damage is named in a warning."""

    def __init__(self, location: Location | Folder) -> None:
        self._inventory = inventory = Inventory(location)
        self._folder, self._manifest = inventory.folder, inventory.manifest
        if damage := inventory.damage:
            message = " ".join([*damage, "Run its spec again to mend it."])
            warnings.warn(message, Notice, stacklevel=2)

    def __repr__(self) -> str:
        return f"Results({str(self._folder)!r})"

    def _repr_html_(self) -> str:
        from sweep.reporting.notebook import results_as_html

        return results_as_html(self)

    @cached_property
    def instances(self) -> pa.Table:
        """A row per model, with its family and a column per argument."""
        return instances_of(self._manifest)

    @cached_property
    def runs(self) -> pa.Table:
        """A row per model and setting, in that order."""
        return self.read("runs")

    @cached_property
    def traces(self) -> pa.Table:
        """A row per run and iteration, in that order."""
        return self.read("traces")

    def read(
        self,
        dataset: Literal["runs", "traces", "points"],
        *,
        model: str | Collection[str] | None = None,
        setting: str | Collection[str] | None = None,
        where: pc.Expression | None = None,
        columns: Sequence[str] | None = None,
    ) -> pa.Table:
        """Part of a dataset, in order, in the memory of that part alone.

        `model` and `setting` are one or several names and ids. `where` may use any column.
        """
        if dataset not in KEYS:
            raise InputError(f"no dataset {dataset!r}; there are {', '.join(KEYS)}")
        reader, keys = Reader(self), KEYS[dataset]
        layout = reader.layout(dataset)
        columns = [columns] if isinstance(columns, str) else list(columns or layout.names)
        for name in [*columns, *["setting"] * (setting is not None)]:
            if name not in layout.names:
                hint = suggestion(name, layout.names)
                raise InputError(f"{dataset} has no column {name!r}{hint}")
        read = list(dict.fromkeys([*keys, *columns]))
        wanted = pc.scalar(True) if where is None else _checked(where, dataset, layout)
        if model is not None:
            wanted &= _among("model", map(reader.find_model, _listed(model)))
        if setting is not None:
            wanted &= _among("setting", _listed(setting))
        is_whole = model is None and setting is None and where is None
        batches = reader.batches(dataset, read if where is None else layout.names)
        chosen = _filtered(batches, None if is_whole else wanted)
        pieces = in_order((batch.select(read) for batch in chosen), keys)
        return pa.concat_tables(pieces or [layout.empty_table()]).select(columns)

    @overload
    def point(self, model: str, setting: str | None = None) -> Floats: ...
    @overload
    def point(self, model: str, setting: str | None = None, *, by_name: Literal[True]) -> Named: ...
    def point(
        self, model: str, setting: str | None = None, *, by_name: bool = False
    ) -> Floats | Named:
        """The point that a run returned, in the model's variable order or by name."""
        return self._stored(model, setting, "x", by_name)

    @overload
    def duals(self, model: str, setting: str | None = None) -> Floats: ...
    @overload
    def duals(self, model: str, setting: str | None = None, *, by_name: Literal[True]) -> Named: ...
    def duals(
        self, model: str, setting: str | None = None, *, by_name: bool = False
    ) -> Floats | Named:
        """The row duals at that point."""
        return self._stored(model, setting, "duals", by_name)

    def _stored(
        self, model: str, setting: str | None, column: str, by_name: bool
    ) -> Floats | Named:
        reader = Reader(self)
        run = reader.find_run(model, setting)
        wanted = (pc.field("path") == run["path"]) & (
            pc.field("iteration") == run["returned_iteration"]
        )
        points = reader.table("points", [column], (pc.field("model") == run["model"]) & wanted)
        if not points.num_rows:
            raise InputError(f"{self._folder.shown('points')}: the point of this run is missing")
        values = np.array(points[column][0].as_py(), dtype=float)
        if not by_name:
            return values
        stored = reader.model(run["model"])
        if column == "x":
            return named([each.name for each in stored.variables], values, "variables")
        return named([each.name for each in stored.rows], values, "rows")


class Reader:
    """The inside of a `Results`, for the rest of this package."""

    def __init__(
        self, source: Results | Inventory | Location | Folder, without: Collection[str] = ()
    ) -> None:
        """It leaves some parts out if asked. Given an inventory, it warns of no damage."""
        if not isinstance(source, Results | Inventory):
            source = Results(source)
        self.inventory = source._inventory if isinstance(source, Results) else source
        self.folder, self.manifest = self.inventory.folder, self.inventory.manifest
        self._without = without
        self.defaults = DEFAULTS | self.manifest.defaults
        """The value of a control in the runs that have no column for it."""
        self.models = list(self.manifest.models)
        discarded = self.manifest.discarded
        self._kept = ~pc.field("model").isin(discarded) if discarded else None

    def source(self, name: str) -> Source:
        return self.manifest.models[name].source(name, self.folder)

    def callback_source(self) -> Source | None:
        stored = self.manifest.callback
        return stored.source("the callback", self.folder) if stored else None

    def solver_sources(self) -> list[Source]:
        return [each.source(name, self.folder) for name, each in self.manifest.solvers.items()]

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
                for batch in _filtered(batches_in(file, read), self._kept):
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
        if typed in self.manifest.models:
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
            if runs.num_rows and self.manifest.solvers:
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


def _filtered(
    batches: Iterable[pa.RecordBatch], where: pc.Expression | None
) -> Iterator[pa.RecordBatch]:
    """None is empty. By way of tables, since Arrow 17 fails on a batch that keeps no row."""
    for batch in batches:
        kept = [batch] if where is None else pa.table(batch).filter(where).to_batches()
        yield from (each for each in kept if each.num_rows)


def _listed(names: str | Collection[str]) -> list[str]:
    if isinstance(names, pa.Array | pa.ChunkedArray):
        return list(names.to_pylist())
    return [names] if isinstance(names, str) else list(names)


def _checked(where: pc.Expression, dataset: str, layout: pa.Schema) -> pc.Expression:
    if not isinstance(where, pc.Expression):
        raise InputError('`where` must be an expression, such as pyarrow.compute.field("kkt") > 0')
    try:
        layout.empty_table().filter(where)
    except pa.ArrowException as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"`where` cannot be applied to {dataset}: {cause}") from None
    return where


def _among(column: str, names: Iterable[str]) -> pc.Expression:
    return pc.field(column).isin(pa.array(names, pa.string()))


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


def load(folder: Location) -> Results:
    """Open the results of a sweep, a calibration or a baseline."""
    return Results(folder)
