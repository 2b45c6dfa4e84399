"""`sweep.load`: the datasets of a results folder as sorted Arrow tables."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.model.names import by_name as named
from engine.model.problem import Problem
from engine.path import Duals
from engine.support.arrays import Floats
from engine.support.errors import InputError, Notice, suggestion
from sweep.analysis.cases import cases_in, compare_cases
from sweep.analysis.lookup import find_model, find_run
from sweep.execution.stages import STAGES
from sweep.store.documents import instances_of
from sweep.store.folder import Folder, Location, Unreadable
from sweep.store.reader import Reader, filtered
from sweep.store.remote import Value
from sweep.store.schema import keys_of, plain

Named = dict[str, float]

KEYS = {
    "runs": ["model", "setting"],
    "traces": ["model", "setting", "iteration"],
    "points": ["model", "path", "iteration"],
    "stages": ["model", "setting", "stage"],
}
_CHUNK_ROWS = 2**18


class Results:
    """The tables of a results folder, as they were when it was opened.

    Any damage to the folder is named in a warning.
    """

    def __init__(self, location: Location | Folder) -> None:
        self._reader = Reader(location).warn_of_damage()

    def _reading(self, work: Callable[[Reader], Value]) -> Value:
        """A later refresh or new column replaces parts. All is then read from the new snapshot."""
        try:
            return work(self._reader)
        except Unreadable:
            reader = Reader(self._reader.folder)
            if reader.snapshot.name == self._reader.snapshot.name:
                raise
        message = f"{reader.folder} has changed since it was opened, and is read as it is now."
        warnings.warn(message, Notice, stacklevel=3)
        self.__dict__ = {"_reader": reader.warn_of_damage()}  # without the cached tables
        return self._reading(work)

    def __repr__(self) -> str:
        return f"Results({str(self._reader.folder)!r})"

    def _repr_html_(self) -> str:
        from sweep.reporting.notebook import results_as_html  # slow to import

        return results_as_html(self._reader)

    @cached_property
    def instances(self) -> pa.Table:
        """A row per model, with its family and a column per argument."""
        return instances_of(self._reader.snapshot)

    @cached_property
    def runs(self) -> pa.Table:
        """A row per model and setting, in that order."""
        return self.read("runs")

    @cached_property
    def traces(self) -> pa.Table:
        """A row per run and iteration, in that order."""
        return self.read("traces")

    @cached_property
    def stages(self) -> pa.Table:
        """A row per run and stage of an interior phase, in that order."""
        return self.read("stages")

    def cases(self, setting: str | Collection[str] | None = None) -> pa.Table:
        """Each case against its base, by base, setting and rank: in all settings, or in these."""
        settings = None if setting is None else _listed(setting)
        return self._reading(lambda reader: compare_cases(reader, cases_in(reader), settings))

    def read(
        self,
        dataset: Literal["runs", "traces", "points", "stages"],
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
        return self._reading(lambda reader: _read(reader, dataset, model, setting, where, columns))

    @overload
    def point(self, model: str, setting: str | None = None) -> Floats: ...
    @overload
    def point(self, model: str, setting: str | None = None, *, by_name: Literal[True]) -> Named: ...
    def point(
        self, model: str, setting: str | None = None, *, by_name: bool = False
    ) -> Floats | Named:
        """The point that a run returned, in the model's variable order or by name."""
        return self._reading(lambda each: _point_or_duals(each, model, setting, "x", by_name))

    @overload
    def duals(self, model: str, setting: str | None = None) -> Floats: ...
    @overload
    def duals(self, model: str, setting: str | None = None, *, by_name: Literal[True]) -> Named: ...
    def duals(
        self, model: str, setting: str | None = None, *, by_name: bool = False
    ) -> Floats | Named:
        """The row duals at that point."""
        return self._reading(lambda each: _point_or_duals(each, model, setting, "duals", by_name))


def load(folder: Location) -> Results:
    """Open the results of a sweep, a calibration or a baseline."""
    return Results(folder)


def _read(
    reader: Reader,
    dataset: str,
    model: str | Collection[str] | None,
    setting: str | Collection[str] | None,
    where: pc.Expression | None,
    columns: Sequence[str] | None,
) -> pa.Table:
    keys = KEYS[dataset]
    layout = plain(STAGES.empty_table()).schema if dataset == "stages" else reader.layout(dataset)
    columns = [columns] if isinstance(columns, str) else list(columns or layout.names)
    for name in [*columns, *["setting"] * (setting is not None)]:
        if name not in layout.names:
            hint = suggestion(name, layout.names)
            raise InputError(f"{dataset} has no column {name!r}{hint}")
    read = list(dict.fromkeys([*keys, *columns]))
    wanted = pc.scalar(True) if where is None else _checked(where, dataset, layout)
    if model is not None:
        wanted &= _among("model", [find_model(reader, name) for name in _listed(model)])
    if setting is not None:
        wanted &= _among("setting", _listed(setting))
    is_whole = model is None and setting is None and where is None
    batches = reader.batches(dataset, read if where is None else layout.names)
    chosen = filtered(batches, None if is_whole else wanted)
    pieces = in_order((batch.select(read) for batch in chosen), keys)
    return pa.concat_tables(pieces or [layout.empty_table()]).select(columns)


def _point_or_duals(
    reader: Reader, model: str, setting: str | None, column: str, by_name: bool
) -> Floats | Named:
    run = find_run(reader, model, setting)
    wanted = (pc.field("path") == run["path"]) & (
        pc.field("iteration") == run["returned_iteration"]
    )
    points = reader.table("points", ["x", "duals"], (pc.field("model") == run["model"]) & wanted)
    if not points.num_rows:
        raise InputError(f"{reader.folder.shown('points')}: the point of this run is missing")
    x, values = (np.array(points[name][0].as_py(), dtype=float) for name in ("x", column))
    if column == "duals" and run["feasible"]:
        problem = Problem(reader.model(run["model"]))
        values = Duals(problem, x, values, run["optimal"]).least.duals
    if not by_name:
        return values
    stored = reader.model(run["model"])
    if column == "x":
        return named([each.name for each in stored.variables], values, "variables")
    return named([each.name for each in stored.rows], values, "rows")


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


def in_order(batches: Iterable[pa.RecordBatch], keys: list[str]) -> list[pa.Table]:
    """The rows by model, id and iteration, in pieces whose text stays far below Arrow's 2 GiB."""
    by_model: dict[str, list[pa.RecordBatch]] = defaultdict(list)
    for batch in batches:
        models = batch["model"].dictionary_encode()
        numbers = models.indices.to_numpy()
        order = np.argsort(numbers, kind="stable")
        places = np.split(order, np.cumsum(np.bincount(numbers))[:-1])
        for model, own in zip(models.dictionary.to_pylist(), places, strict=True):
            by_model[model].append(batch if len(own) == batch.num_rows else batch.take(own))
    return [piece for model in sorted(by_model) for piece in _sorted(by_model.pop(model), keys)]


def _sorted(batches: list[pa.RecordBatch], keys: list[str]) -> list[pa.Table]:
    """One model's rows, a column at a time."""
    ranks = [np.concatenate([keys_of(batch[keys[1]]) for batch in batches])]
    ranks += [np.concatenate([batch[key].to_numpy() for batch in batches]) for key in keys[2:]]
    order, layout = np.lexsort(ranks[::-1]), batches[0].schema
    columns = dict(zip(layout.names, pa.Table.from_batches(batches).columns, strict=True))
    batches.clear()
    chunks = np.split(order, range(_CHUNK_ROWS, len(order), _CHUNK_ROWS))
    pieces: list[list[pa.Array]] = [[] for _ in chunks]
    for field in layout:
        column = columns.pop(field.name)
        whole = (
            pc.dictionary_encode(column) if field.type == pa.string() else column
        ).combine_chunks()
        for piece, chunk in zip(pieces, chunks, strict=True):
            piece.append(whole.take(chunk).cast(field.type))
    return [pa.Table.from_arrays(piece, schema=layout) for piece in pieces]
