"""A point is stored once, however many runs return it and whichever parts they are in."""

import sys
from collections import defaultdict
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of

PointKey = tuple[str, int]


class PointIndex:
    def __init__(self, reader: Reader) -> None:
        self._stored: dict[str, set[int]] = defaultdict(set)
        for batch in reader.batches("points", ["model", "path", "iteration"]):
            for model, key in point_keys(batch):
                self._stored[model].add(key)

    @property
    def models(self) -> list[str]:
        return list(self._stored)

    def admit(self, keys: Iterable[PointKey]) -> list[bool]:
        """Which of these points are new. From now on they count as stored."""
        are_new = []
        for model, key in keys:
            are_new.append(key not in (stored := self._stored[model]))
            stored.add(key)
        return are_new

    def covers(self, runs: pa.RecordBatch) -> bool:
        """Whether the points that these runs return are stored."""
        finished = pa.table(runs).filter(pc.field("stop") != FAILED)
        distinct = finished.group_by(["model", "path", "returned_iteration"]).aggregate([])
        keys = point_keys(distinct, "returned_iteration")
        return all(key in self._stored.get(model, ()) for model, key in keys)


def point_keys(rows: pa.Table | pa.RecordBatch, iteration: str = "iteration") -> list[PointKey]:
    models = list(map(sys.intern, rows["model"].cast(pa.string()).to_pylist()))
    keys = zip(models, keys_of(rows["path"]).tolist(), rows[iteration].to_pylist(), strict=True)
    return [(model, number << 64 | path) for model, path, number in keys]
