"""The paths that a baseline has recorded: a digest of each, and one at a time in full."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from sweep.execution.recordings import Recording, recordings_of
from sweep.regression.batches import SpillFile, batches_of, equal_slices
from sweep.spec.ids import Keys
from sweep.store.digests import row_digests, words_of
from sweep.store.reader import Reader

_DATASETS = ("paths", "measurements")
_APART = ("seconds", "measures", "claim", "tolerances")
"""Time does not count, nor does a null in the others, which earlier baselines lack."""

PathName = tuple[str, str]
"""A model, and the id of one of its paths."""


class RecordedPaths:
    """Reads a folder's recorded paths once, into a spill file. Only baselines have any."""

    def __init__(self, reader: Reader, spill: SpillFile) -> None:
        self._spill, self._digests = spill, Counter[PathName]()
        self._latest: tuple[PathName, Recording | None] | None = None
        for dataset in _DATASETS:
            columns = reader.layout(dataset).names
            for rows in batches_of(reader, dataset, columns):
                digests = row_digests(rows, (name for name in columns if name not in _APART))
                for own in (rows[name] for name in ("measures", "claim") if name in columns):
                    digests += words_of(own) * own.is_valid().to_numpy(zero_copy_only=False)
                for name, first, length in _by_path(rows):
                    self._digests[name] += int(digests[first : first + length].sum())
                    spill.put(dataset, name, rows.slice(first, length))

    def digests(self, runs: pa.RecordBatch) -> Keys:
        """The digest of each run's path, or 0 if that was not recorded."""
        digests = np.zeros(runs.num_rows, dtype=np.uint64)
        for name, first, length in _by_path(runs) if self._digests else ():
            digests[first : first + length] = self._digests[name] % 2**64
        return digests

    def recording(self, model: str, path: str) -> Recording | None:
        """One path in full, or None if it was not recorded. The last one read is cached."""
        if (name := (model, path)) not in self._digests:
            return None
        if not self._latest or self._latest[0] != name:
            tables = (self._spill.table(dataset, name) for dataset in _DATASETS)
            self._latest = name, recordings_of(*tables).get(path)
        return self._latest[1]


def _by_path(rows: pa.RecordBatch) -> Iterator[tuple[PathName, int, int]]:
    """The name, first row and length of each slice of rows that belong to one path."""
    firsts, lengths = equal_slices(rows["model"], rows["path"])
    models, paths = (rows[name].take(firsts).to_pylist() for name in ("model", "path"))
    return zip(zip(models, paths, strict=True), firsts.tolist(), lengths.tolist(), strict=True)
