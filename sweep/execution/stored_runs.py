"""Which of a spec's runs a folder already holds, and how long they took."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of

_LONG_SECONDS = 1.0


class StoredRuns:
    """Which of a spec's runs are done, at one bit each."""

    def __init__(self, keys: Keys, reader: Reader | None, without: Sequence[str] = ()) -> None:
        """`keys` are those of the settings. The runs of the solvers in `without` are left out."""
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]
        self._done: dict[str, np.ndarray] = {}
        self._rows = Counter[str]()
        self._seconds: dict[str, float] = defaultdict(float)
        self.long_paths: dict[str, dict[int, float]] = defaultdict(dict)
        """The seconds that each long path took, by model and key."""
        self.with_failures: list[str] = []
        """The files that hold failed runs."""
        if reader is not None:
            self._read(reader, pa.array(without, pa.string()))

    def _read(self, reader: Reader, without: pa.Array) -> None:
        columns = ["model", "setting", "path", "stop", "seconds", *["solver"] * bool(len(without))]
        for name in reader.files("runs"):
            for batch in reader.batches_of(name, columns):
                if len(without):
                    batch = batch.filter(pc.invert(pc.is_in(batch["solver"], without)))
                finished = batch.filter(pc.not_equal(batch["stop"], FAILED))
                self._enter(finished)
                self._enter_long_paths(finished)
                if finished.num_rows < batch.num_rows and name not in self.with_failures:
                    self.with_failures.append(name)

    def _enter(self, batch: pa.RecordBatch) -> None:
        positions, asked = self._find(keys_of(batch["setting"]))
        models = batch["model"].dictionary_encode()
        numbers = models.indices.to_numpy()
        seconds = np.bincount(numbers, batch["seconds"].to_numpy(zero_copy_only=False))
        for number, model in enumerate(models.dictionary.to_pylist()):
            if model not in self._done:
                self._done[model] = np.zeros((len(self._order) + 7) // 8, dtype=np.uint8)
            own = numbers == number
            self._rows[model] += int(np.count_nonzero(own))
            self._seconds[model] += float(seconds[number])
            done = positions[asked & own]
            np.bitwise_or.at(self._done[model], done >> 3, (128 >> (done & 7)).astype(np.uint8))

    def _enter_long_paths(self, batch: pa.RecordBatch) -> None:
        long = pa.table(batch).filter(pc.field("seconds") >= _LONG_SECONDS)
        for row in long.group_by(["model", "path"]).aggregate([("seconds", "max")]).to_pylist():
            known, key = self.long_paths[row["model"]], int(row["path"], 16)
            known[key] = max(known.get(key, 0.0), row["seconds_max"])

    def usual_seconds(self, model: str) -> float | None:
        """The mean time of a model's runs, even stale ones."""
        return self._seconds[model] / self._rows[model] if self._rows[model] else None

    def _find(self, keys: Keys) -> tuple[np.ndarray, Flags]:
        places = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return self._order[places], self._sorted[places] == keys

    @property
    def rows(self) -> int:
        """Runs in the folder that did not fail, whether or not the spec asks for them."""
        return sum(self._rows[model] for model in self._done)

    def has_results(self, model: str) -> bool:
        return model in self._done

    def forget(self, models: Iterable[str]) -> None:
        for model in models:
            self._done.pop(model, None)

    def lacks_any(self, models: Iterable[str]) -> bool:
        return any((wanted := self.lacking(model)) is None or wanted.any() for model in models)

    def lacking(self, model: str) -> Flags | None:
        """Per setting, whether its run is still to do; None if all are."""
        if model not in self._done or not self._done[model].any():
            return None
        lacking: Flags = np.unpackbits(self._done[model], count=len(self._order)) == 0
        return lacking
