"""A point is stored once, however many runs return it and whichever parts they are in."""

from collections import defaultdict
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of


class PointIndex:
    def __init__(self, reader: Reader) -> None:
        self._stored: dict[str, set[int]] = defaultdict(set)
        for batch in reader.batches("points", ["model", "path", "iteration"]):
            for model, key in _keys(batch, "iteration"):
                self._stored[model].add(key)

    @property
    def models(self) -> list[str]:
        return list(self._stored)

    def admit(self, points: pa.Table) -> pa.Table:
        """Those that are new, which from now on count as stored."""
        are_new = []
        for model, key in _keys(points, "iteration"):
            are_new.append(key not in self._stored[model])
            self._stored[model].add(key)
        return points if all(are_new) else points.filter(pa.array(are_new))

    def covers(self, runs: pa.RecordBatch) -> bool:
        """Whether the points that these runs return are stored."""
        finished = pa.table(runs).filter(pc.field("stop") != FAILED)
        distinct = finished.group_by(["model", "path", "returned_iteration"]).aggregate([])
        keys = _keys(distinct, "returned_iteration")
        return all(key in self._stored.get(model, ()) for model, key in keys)


def _keys(rows: pa.Table | pa.RecordBatch, iteration: str) -> Iterator[tuple[str, int]]:
    models, iterations = rows["model"].to_pylist(), rows[iteration].to_pylist()
    for model, path, number in zip(models, keys_of(rows["path"]).tolist(), iterations, strict=True):
        yield model, number << 64 | path
