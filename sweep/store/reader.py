"""Read the datasets of one snapshot, even while the folder is being written."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS, DEFAULTS
from engine.model.builder import Model
from engine.support.errors import Notice
from sweep.spec.options import UNSET
from sweep.spec.sources import Source
from sweep.spec.unpacking import model_of
from sweep.store import schema
from sweep.store.folder import Folder, Location, Unreadable
from sweep.store.inspection import inspect, read_document
from sweep.store.parquet import DATASETS, batches_in, parquet_file
from sweep.store.remote import Value
from sweep.store.snapshot import DataFile, Snapshot, read_files

_MODEL_ALONE = pa.schema({"model": pa.string()})
_MOST_BEGINNINGS = 10
"""Someone may be taking each part away as it appears."""

Arguments = ParamSpec("Arguments")


def restart_if_a_part_goes(work: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Begin again if a commit, or a person, takes a file away in the middle of the work, which must
    open the folder itself. So the end is the same as if the file had gone before."""

    @wraps(work)
    def persist(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        gone: list[str] = []
        while True:
            try:
                return work(*arguments, **keywords)
            except Unreadable as error:
                is_new = error.name.partition("/")[0] in DATASETS and str(error) not in gone
                gone.append(str(error))
                if not is_new or len(gone) >= _MOST_BEGINNINGS:
                    raise

    return persist


class Reader:
    """Reads the given snapshot, or else the folder's current one without its damaged files."""

    def __init__(self, source: "Reader | Location | Folder", snapshot: Snapshot | None = None):
        self.folder: Folder = source.folder if isinstance(source, Reader) else Folder.at(source)
        self.damage: list[str] = []
        self.lost: list[DataFile] = []
        if isinstance(source, Reader):
            snapshot, self.damage, self.lost = source.snapshot, source.damage, source.lost
        elif snapshot is None:
            found = restart_if_a_part_goes(inspect)(self.folder)
            snapshot, self.damage, self.lost = found.readable(), found.damage, found.lost
        self.snapshot: Snapshot = snapshot
        self.defaults = DEFAULTS | snapshot.defaults | dict.fromkeys(snapshot.options, UNSET)
        """The value of a control in the runs that have no column for it."""
        self.models = list(snapshot.models)
        self._kept = ~pc.field("model").isin(snapshot.discarded) if snapshot.discarded else None

    def warn_of_damage(self) -> Self:
        if self.damage:
            message = " ".join([*self.damage, "Run its spec again to mend it."])
            warnings.warn(message, Notice, stacklevel=3)
        return self

    def document(self, name: str) -> bytes | None:
        """The content of a file such as `calibration.json`, if the snapshot has one."""
        if (copy := self.snapshot.documents.get(name)) is None:
            return None
        return read_document(self.folder, name, copy) or read_document(self.folder, copy, copy)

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
        return [file.name for file in self.snapshot.data if file.dataset == dataset]

    def opened(
        self, names: Sequence[str], coded: Sequence[str] = ()
    ) -> Iterator[tuple[str, pq.ParquetFile]]:
        for name in names:
            with self.folder.reading(name), parquet_file(self.folder, name, coded) as file:
                yield name, file

    def layout(self, dataset: str) -> pa.Schema:
        """The columns of the widest file."""
        layouts = self.layouts(dataset).values()
        widest = max(layouts, key=len, default=schema.LAYOUTS.get(dataset, _MODEL_ALONE))
        return pa.schema(field.with_nullable(True) for field in widest)

    def count(self, dataset: str) -> int:
        if self._kept is not None:
            return sum(batch.num_rows for batch in Reader.batches(self, dataset, ["model"]))
        return sum(file.metadata.num_rows for _, file in self.opened(self.files(dataset)))

    def layouts(self, dataset: str) -> dict[str, pa.Schema]:
        """The columns of each file."""
        return {name: file.schema_arrow for name, file in self.opened(self.files(dataset))}

    def batches(self, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """A dataset in pieces of bounded size."""
        for name in self.files(dataset):
            yield from self.batches_of(name, columns)

    def batches_of(
        self, name: str, columns: Sequence[str], coded: Sequence[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """Those of `coded` that the file has come as dictionaries; see `parquet_file`."""
        read = list(columns if self._kept is None else dict.fromkeys([*columns, "model"]))
        for _, file in self.opened([name], coded):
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
        for name, _ in self.opened(self.files(dataset)):
            with self.folder.reading(name), self.folder.open(name) as file:
                rows = pq.read_table(
                    file, columns=columns, filters=where, page_checksum_verification=True
                )
            tables.append(schema.with_columns(rows, columns or layout.names, self.defaults))
        return pa.concat_tables(tables or [layout.empty_table().select(columns or layout.names)])

    def controls_of(self, run: Mapping[str, Any]) -> dict[str, float]:
        """The value of every control in one row of `runs`, and of every option that is set."""
        given = self.snapshot.options.items()
        own = {name: each.number(run[name]) for name, each in given if run.get(name) is not None}
        return {name: float(run.get(name, self.defaults[name])) for name in CONTROLS} | own


def filtered(
    batches: Iterable[pa.RecordBatch], where: pc.Expression | None
) -> Iterator[pa.RecordBatch]:
    """None is empty. By way of tables, since Arrow 17 fails on a batch that keeps no row."""
    for batch in batches:
        kept = [batch] if where is None else pa.table(batch).filter(where).to_batches()
        yield from (each for each in kept if each.num_rows)
