"""Read a results folder, even while it is being written."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS, DEFAULTS
from engine.model.builder import Model
from engine.model.names import by_name as named
from engine.support.arrays import Floats
from engine.support.errors import InputError, suggestion
from sweep.spec.sources import Source
from sweep.spec.unpacking import model_of
from sweep.store import schema
from sweep.store.folder import Folder, Location
from sweep.store.instances import instances_of
from sweep.store.manifest import read_files, read_manifest
from sweep.store.writer import parts_of

Named = dict[str, float]

_EMPTY = {"runs": schema.RUNS, "traces": schema.TRACES, "points": schema.POINTS}
_BATCH_ROWS = 32_768
_CELLS_AT_ONCE = 30_000_000


class Results:
    """The parts that were complete when it was opened."""

    def __init__(self, location: Location) -> None:
        self._folder = folder = Folder(location)
        self._manifest = read_manifest(folder)
        with folder.reading():
            self._committed = parts_of(folder, "runs")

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
        return (
            Reader(self).table("runs").sort_by([("model", "ascending"), ("setting", "ascending")])
        )

    @cached_property
    def traces(self) -> pa.Table:
        """A row per run and iteration, in that order."""
        order = [(name, "ascending") for name in ("model", "setting", "iteration")]
        return Reader(self).table("traces").sort_by(order)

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

    def __init__(self, results: Results | Location) -> None:
        self.results = results if isinstance(results, Results) else Results(results)
        self.folder, self.manifest = self.results._folder, self.results._manifest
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

    def model(self, name: str) -> Model:
        source = self.source(name)
        return model_of(source, read_files(self.folder, source))

    def files(self, dataset: str) -> list[str]:
        if self.manifest.files:
            return [name for name in self.manifest.files if name.startswith(f"{dataset}/")]
        with self.folder.reading(dataset):
            present = set(parts_of(self.folder, dataset))
        return [f"{dataset}/{name}" for name in self.results._committed if name in present]

    def _open(self, dataset: str) -> Iterator[tuple[str, pq.ParquetFile]]:
        for name in self.files(dataset):
            # A retry may just have removed a part of failed runs.
            gone = (FileNotFoundError,) if "/failed-" in name else ()
            with self.folder.reading(name), suppress(*gone):
                path, filesystem = self.folder.path(name), self.folder.filesystem
                with pq.ParquetFile(path, filesystem=filesystem, pre_buffer=False) as file:
                    yield name, file

    def count(self, dataset: str) -> int:
        if self._kept is not None:
            return sum(batch.num_rows for batch in Reader.batches(self, dataset, ["model"]))
        return sum(file.metadata.num_rows for _, file in self._open(dataset))

    def column_names(self, dataset: str) -> dict[str, list[str]]:
        """Of each file."""
        return {name: file.schema_arrow.names for name, file in self._open(dataset)}

    def control_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of every control, from the footers."""
        ends: dict[str, list[float]] = {}
        for _, file in self._open("runs"):
            places = {name: place for place, name in enumerate(file.schema.names)}
            for group in map(file.metadata.row_group, range(file.num_row_groups)):
                for name in CONTROLS:
                    low = high = self.defaults[name]
                    if name in places:
                        known = group.column(places[name]).statistics
                        low, high = float(known.min) + 0.0, float(known.max)
                    ends.setdefault(name, []).extend((low, high))
        return {name: (min(values), max(values)) for name, values in ends.items()}

    def batches(self, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """A dataset in pieces of bounded size."""
        read = columns if self._kept is None else list(dict.fromkeys([*columns, "model"]))
        for name, file in self._open(dataset):
            with self.folder.reading(name):
                for batch in file.iter_batches(_BATCH_ROWS, columns=read, use_threads=False):
                    if (kept := batch if self._kept is None else batch.filter(self._kept)).num_rows:
                        yield schema.with_columns(kept, columns, self.defaults)

    def table(
        self, dataset: str, columns: list[str] | None = None, where: pc.Expression | None = None
    ) -> pa.Table:
        tables = []
        if self._kept is not None:
            where = self._kept if where is None else where & self._kept
        for name, _ in self._open(dataset):
            # Opened once, since a sweep may replace the file by a wider one at any moment.
            path, filesystem = self.folder.path(name), self.folder.filesystem
            with self.folder.reading(name), filesystem.open_input_file(path) as file:
                tables.append(pq.read_table(file, columns=columns, filters=where))
        if tables:
            names = max((table.column_names for table in tables), key=len)
            return pa.concat_tables(
                [schema.with_columns(table, names, self.defaults) for table in tables]
            )
        empty = schema.plain(_EMPTY.get(dataset, pa.schema({"model": pa.string()})).empty_table())
        return empty.select(columns) if columns else empty

    def by_model(self, dataset: str, models: Sequence[str]) -> Iterator[pa.Table]:
        """Each model's rows in turn, reading as many models at once as memory easily holds."""
        cells = sum(
            file.metadata.row_group(group).column(column).num_values
            for _, file in self._open(dataset)
            for group in range(file.num_row_groups)
            for column in range(file.metadata.num_columns)
        )
        step = max(len(models) * _CELLS_AT_ONCE // max(cells, 1), 1)
        for first in range(0, len(models), step):
            names = pa.array(models[first : first + step], pa.string())
            table = self.table(dataset, where=pc.field("model").isin(names)).combine_chunks()
            places = pc.index_in(table["model"], names).to_numpy()
            for place in range(len(names)):
                yield table.take(np.flatnonzero(places == place))

    def controls_of(self, run: Mapping[str, Any]) -> dict[str, float]:
        """The value of every control in one row of `runs`."""
        return {name: float(run.get(name, self.defaults[name])) for name in CONTROLS}

    def find_run(self, model: str, setting: str | None) -> dict[str, Any]:
        """One finished run. The start of a setting's id will do, or none if there is just one."""
        models = list(self.manifest.models)
        alike = [name for name in models if _may_mean(model, name)]
        if model not in models and len(alike) != 1:
            raise InputError(f"{self.folder}: no model {model!r}{suggestion(model, models)}")
        model = model if model in models else alike[0]
        start = (setting or "").strip().lower()
        wanted = (pc.field("model") == model) & pc.starts_with(pc.field("setting"), start)
        runs = self.table("runs", where=wanted)
        if runs.num_rows != 1:
            some = ", ".join(runs["setting"][:3].to_pylist())
            which = f"a setting that starts with {start!r}" if start else "a setting"
            cause = f"{runs.num_rows} runs with {which}; name one, such as {some}"
            raise InputError(
                f"{self.folder}: {model} has {cause if some else f'no run with {which}'}"
            )
        run: dict[str, Any] = runs.to_pylist()[0]
        if run["stop"] == schema.FAILED:
            raise InputError(f"{self.folder}: this run of {model} failed: {run['error']}")
        return run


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
