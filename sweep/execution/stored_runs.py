"""Which of a spec's runs a folder already holds, and how long they took."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags
from sweep.keys import RecurringKeys, SortedKeys
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of

_LONG_SECONDS = 1.0


class StoredRuns:
    """Which of a spec's runs are done, at one bit each."""

    def __init__(self, keys: Keys, reader: Reader | None, without: Sequence[str] = ()) -> None:
        """`keys` are those of the settings. The runs of the solvers in `without` are left out."""
        self._order = np.argsort(keys)
        self._sorted = RecurringKeys(SortedKeys(keys[self._order]))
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
        coded = ["model", "path", "stop", *["solver"] * bool(len(without))]
        for name in reader.files("runs"):
            for batch in reader.batches_of(name, ["setting", "seconds", *coded], coded):
                if len(without):
                    batch = batch.filter(~_among(batch["solver"], without))
                if (failed := _among(batch["stop"], pa.array([FAILED]))).any():
                    batch = batch.filter(~failed)
                    if name not in self.with_failures[-1:]:
                        self.with_failures.append(name)
                if batch.num_rows:
                    self._enter(batch)

    def _enter(self, batch: pa.RecordBatch) -> None:
        places = self._sorted.find(keys_of(batch["setting"]))
        seconds = batch["seconds"].to_numpy(zero_copy_only=False)
        models = batch["model"].dictionary_encode()
        numbers = models.indices.to_numpy()
        rows, totals = np.bincount(numbers), np.bincount(numbers, seconds)
        by_model = np.split(places[np.argsort(numbers, kind="stable")], rows.cumsum()[:-1])
        for number in np.flatnonzero(rows).tolist():
            model, own = models.dictionary[number].as_py(), by_model[number]
            if model not in self._done:
                self._done[model] = np.zeros((len(self._order) + 7) // 8, dtype=np.uint8)
            self._rows[model] += len(own)
            self._seconds[model] += float(totals[number])
            done = self._order[own[own >= 0]]
            np.bitwise_or.at(self._done[model], done >> 3, (128 >> (done & 7)).astype(np.uint8))
        if (long := seconds >= _LONG_SECONDS).any():
            self._enter_long_paths(pa.table(batch.filter(long)))

    def _enter_long_paths(self, long: pa.Table) -> None:
        for row in long.group_by(["model", "path"]).aggregate([("seconds", "max")]).to_pylist():
            known, key = self.long_paths[row["model"]], int(row["path"], 16)
            known[key] = max(known.get(key, 0.0), row["seconds_max"])

    def usual_seconds(self, model: str) -> float | None:
        """The mean time of a model's runs, even stale ones."""
        return self._seconds[model] / self._rows[model] if self._rows[model] else None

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


def _among(column: pa.Array, words: pa.Array) -> Flags:
    coded = column.dictionary_encode()
    return np.asarray(pc.is_in(coded.dictionary, words).take(coded.indices))
