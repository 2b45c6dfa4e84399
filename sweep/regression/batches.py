"""Work on rows in batches: read them from a folder, group them, and spill them to a file."""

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
from sweep import signals
from sweep.store.parquet import BATCH_ROWS
from sweep.store.reader import Reader
from sweep.store.schema import plain

_REPEATED_TEXT = ("model", "setting", "status", "proposal")
_IN_MEMORY, _CODEC = 4 * MEBIBYTE, "lz4"


def batches_of(reader: Reader, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Read some columns of a dataset, as `Reader.batches` does, but more cheaply.

    Repeated text stays dictionary-encoded, which is quicker. A batch lies within one row group,
    which bounds its size however wide a row is. Discarded models are left out only of `runs`, since
    all other rows are reached through that.
    """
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
                signals.check()
                yield from file.iter_batches(BATCH_ROWS, [group], columns, use_threads=False)


def equal_slices(*columns: pa.Array | Integers) -> tuple[Indices, Indices]:
    """The first row and the length of each slice of rows in which none of the columns changes."""
    begins = np.arange(len(columns[0])) == 0
    for column in columns:
        if isinstance(column, pa.Array):
            column = column.dictionary_encode().indices.to_numpy()
        begins[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(begins)
    return firsts, np.diff(firsts, append=len(begins))


def concatenated_ranges(firsts: Integers, lengths: Integers) -> Indices:
    """The integers of range(first, first + length), for each pair in turn."""
    shifts = np.repeat(firsts + lengths - lengths.cumsum(), lengths)
    return np.asarray(np.arange(len(shifts)) + shifts)


class SpillFile:
    """Keeps batches of rows in a temporary file, by dataset and label, to bound the memory used.

    They come back in the order in which they were put, with their text as plain strings.
    """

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
            signals.check()
            self._file.seek(offset)
            content = pa.decompress(self._file.read(length), size, _CODEC)
            yield pa.ipc.read_record_batch(content, self._layouts[dataset])

    def table(self, dataset: str, label: Hashable) -> pa.Table:
        """All rows under a label. The table has no columns if nothing of this dataset was put."""
        layout = self._layouts.get(dataset, pa.schema({}))
        return pa.Table.from_batches(self.batches(dataset, label), layout)


@contextmanager
def open_spill_file() -> Iterator[SpillFile]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="slp-sweep-") as file:
        yield SpillFile(file)
