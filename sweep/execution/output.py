"""A worker's rows on their way to the driver: as Parquet, or as Arrow if they are too few."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from engine.support.text import MEBIBYTE
from sweep.execution.row_groups import RowGroups, encode
from sweep.store.points import PointKey, point_keys

GROUP_BYTES = 16 * MEBIBYTE
"""The usual size of a row group, in Arrow's memory. A file is many times smaller."""
COLUMN_BYTES = 4096
"""With less in each column, a row group would be mostly headers."""


@dataclass(frozen=True)
class DatasetRows:
    """Some rows of one dataset."""

    dataset: str
    content: pa.Table | RowGroups
    points: list[PointKey] | None = None
    """For `points`, the key of each row, by which the driver leaves out those that it has."""

    def __reduce__(self) -> tuple[Any, ...]:
        is_table = isinstance(content := self.content, pa.Table)
        return DatasetRows, (
            self.dataset,
            TableInTransit(content) if is_table else content,
            self.points,
        )


@dataclass(frozen=True)
class TableInTransit:
    """Unpickles as its table, which travels in Arrow's own format. Ray would ask for pandas."""

    table: pa.Table

    def __reduce__(self) -> tuple[Any, ...]:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as stream:
            stream.write_table(self.table)
        return _unpacked, (sink.getvalue(),)


def _unpacked(packed: pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(packed).read_all()


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()


class Output:
    """Collects the tables of one bundle. In the driver's own process nothing `encodes`: a signal
    may cut a worker short, and runs that have reached the encoder should be stored."""

    def __init__(self, encodes: bool) -> None:
        self._encodes, self._rows = encodes, list[DatasetRows]()
        self._tables: dict[str, list[pa.Table]] = defaultdict(list)
        self._bytes: dict[str, int] = defaultdict(int)

    @property
    def is_full(self) -> bool:
        return sum(self._bytes.values()) >= GROUP_BYTES and not self._encodes

    def add(self, tables: Mapping[str, pa.Table]) -> None:
        for dataset, table in tables.items():
            if table.num_rows:
                self._tables[dataset].append(table)
                self._bytes[dataset] += table.get_total_buffer_size()
            if self._encodes and self._bytes[dataset] >= GROUP_BYTES:
                self._pack(dataset)

    def finish(self) -> list[DatasetRows]:
        for dataset in list(self._tables):
            self._pack(dataset)
        return self._rows

    def _pack(self, dataset: str) -> None:
        tables, size = self._tables.pop(dataset), self._bytes.pop(dataset)
        table = joined(tables) if self._encodes else pa.concat_tables(tables)
        keys = point_keys(table) if dataset == "points" else None
        is_enough = self._encodes and size >= COLUMN_BYTES * table.num_columns
        self._rows.append(DatasetRows(dataset, encode(table) if is_enough else table, keys))
