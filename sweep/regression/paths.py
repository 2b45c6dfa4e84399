"""A baseline's whole paths: a digest of each, and one at a time in full."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from sweep.regression.batches import Shelves, batches_of, stretches
from sweep.spec.ids import Keys
from sweep.store.digests import row_digests
from sweep.store.reader import Reader
from sweep.store.recordings import Recording, recordings_of

_DATASETS = ("paths", "measurements")

Name = tuple[str, str]
"""A model, and the id of one of its paths."""


class Paths:
    """Other folders than baselines have none."""

    def __init__(self, reader: Reader, shelves: Shelves) -> None:
        self._shelves, self._digests = shelves, Counter[Name]()
        self._latest: tuple[Name, Recording | None] | None = None
        for dataset in _DATASETS:
            columns = reader.layout(dataset).names
            for rows in batches_of(reader, dataset, columns):
                digests = row_digests(rows, (name for name in columns if name != "seconds"))
                for name, first, length in _by_path(rows):
                    self._digests[name] += int(digests[first : first + length].sum())
                    shelves.put(dataset, name, rows.slice(first, length))

    def digests(self, runs: pa.RecordBatch) -> Keys:
        """Of each run's path, or 0."""
        digests = np.zeros(runs.num_rows, dtype=np.uint64)
        for name, first, length in _by_path(runs) if self._digests else ():
            digests[first : first + length] = self._digests[name] % 2**64
        return digests

    def recording(self, model: str, path: str) -> Recording | None:
        if (name := (model, path)) not in self._digests:
            return None
        if not self._latest or self._latest[0] != name:
            tables = (self._shelves.table(dataset, name) for dataset in _DATASETS)
            self._latest = name, recordings_of(*tables).get(path)
        return self._latest[1]


def _by_path(rows: pa.RecordBatch) -> Iterator[tuple[Name, int, int]]:
    firsts, lengths = stretches(rows["model"], rows["path"])
    models, paths = (rows[name].take(firsts).to_pylist() for name in ("model", "path"))
    return zip(zip(models, paths, strict=True), firsts.tolist(), lengths.tolist(), strict=True)
