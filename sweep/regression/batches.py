"""Rows in batches: read from a folder, cut into stretches, and put aside in a temporary file."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from engine.support.arrays import Indices, Integers
from engine.support.text import MEBIBYTE
from sweep.store.parquet import BATCH_ROWS
from sweep.store.reader import Reader
from sweep.store.schema import plain

_REPEATED_TEXT = ("model", "setting", "status", "proposal")
_IN_MEMORY, _CODEC = 4 * MEBIBYTE, "lz4"


def batches_of(reader: Reader, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """As `Reader.batches`, but repeated text stays coded, which is quicker, and a batch is within
    one row group, which bounds it however wide a row is. Discarded models are only left out of
    `runs`, through which all else is reached."""
    if dataset == "runs":
        yield from reader.batches(dataset, columns)
        return
    coded = [name for name in columns if name in _REPEATED_TEXT]
    for name in reader.files(dataset):
        with reader.folder.reading(name), reader.folder.open(name) as source:
            file = pq.ParquetFile(
                source, read_dictionary=coded, pre_buffer=False, page_checksum_verification=True
            )
            for group in range(file.num_row_groups):
                yield from file.iter_batches(BATCH_ROWS, [group], columns, use_threads=False)


def stretches(*columns: pa.Array | Integers) -> tuple[Indices, Indices]:
    """The first row and the length of each stretch over which none of the columns changes."""
    begins = np.arange(len(columns[0])) == 0
    for column in columns:
        if isinstance(column, pa.Array):
            column = column.dictionary_encode().indices.to_numpy()
        begins[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(begins)
    return firsts, np.diff(firsts, append=len(begins))


def ranges(firsts: Integers, lengths: Integers) -> Indices:
    """The numbers of several ranges, one after another."""
    shifts = np.repeat(firsts + lengths - lengths.cumsum(), lengths)
    return np.asarray(np.arange(len(shifts)) + shifts)


class Shelves:
    """Batches by label, in the order in which they were put, and with their text as strings."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._layouts: dict[str, pa.Schema] = {}
        self._pieces: dict[tuple[str, Hashable], list[tuple[int, int, int]]] = defaultdict(list)

    def put(self, dataset: str, label: Hashable, rows: pa.RecordBatch) -> None:
        rows = plain(rows)
        self._layouts[dataset], content = rows.schema, rows.serialize()
        offset = self._file.seek(0, os.SEEK_END)
        length = self._file.write(pa.compress(content, _CODEC))
        self._pieces[dataset, label].append((offset, length, content.size))

    def batches(self, dataset: str, label: Hashable) -> Iterator[pa.RecordBatch]:
        for offset, length, size in self._pieces.get((dataset, label), ()):
            self._file.seek(offset)
            content = pa.decompress(self._file.read(length), size, _CODEC)
            yield pa.ipc.read_record_batch(content, self._layouts[dataset])

    def table(self, dataset: str, label: Hashable) -> pa.Table:
        """It has no columns if nothing of this dataset was put."""
        layout = self._layouts.get(dataset, pa.schema({}))
        return pa.Table.from_batches(self.batches(dataset, label), layout)


@contextmanager
def open_shelves() -> Iterator[Shelves]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="slp-sweep-") as file:
        yield Shelves(file)
