"""A sweep summed up per setting, in memory that does not grow with the number of models."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.convergence.stops import STOPS
from engine.support.arrays import Flags, Floats, Indices, Integers
from sweep.analysis.statistics import from_mean_log, shifted_log
from sweep.spec.ids import as_text, key_of, mixed, share_of
from sweep.spec.settings import changed, describe
from sweep.store.results import Reader
from sweep.store.schema import FAILED, keys_of

AT_REFERENCE = 1e-4
_MOST_NAMED = 6
_OUTCOME = ("iterations", "returned_iteration", "objective")
_READ = ("model", "setting", "stop", "converged", "feasible", "reference_gap", "label", *_OUTCOME)


def numbers(column: pa.Array | pa.ChunkedArray) -> Floats:
    """A column as floats, with NaN for null."""
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))


def among(column: pa.Array | pa.ChunkedArray, *words: str) -> Flags:
    return np.asarray(pc.is_in(column, pa.array(words)).to_numpy(zero_copy_only=False))


def places_in(column: pa.Array | pa.ChunkedArray, words: list[str] | tuple[str, ...]) -> Indices:
    """Each value's place among the words, or −1."""
    places = pc.index_in(column, pa.array(words, pa.string())).fill_null(-1)
    return np.asarray(places.to_numpy(), dtype=np.int64)


def falsely_stopped(runs: pa.RecordBatch | pa.Table) -> Flags:
    """A claim that was wrong, or giving up on a path that does reach an accurate point."""
    gave_up = among(runs["label"], "not_converged") & ~np.isnan(numbers(runs["perfect_iterations"]))
    return among(runs["label"], "too_early", "infeasible_claim") | gave_up


class Summary:
    """Arrays have an entry per setting, in the order of `keys`."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self.labelled = reader, reader.manifest.gap is not None
        self.keys = np.zeros(0, dtype=np.uint64)
        for batch in reader.batches("runs", ["setting"]):
            keys = keys_of(batch["setting"])
            if not len(self.keys) or (self.keys.take(self.places(keys), mode="clip") != keys).any():
                self.keys = np.union1d(self.keys, keys)
        size = len(self.keys)
        self.runs, self.converged, self.accurate, self.false, self.at_reference = np.zeros(
            (5, size), dtype=np.int32
        )
        self.stop_names = [*STOPS, FAILED]
        """And after them any that only the engine which made the folder has."""
        self.stops: dict[str, Integers] = {}
        self.errors: Counter[tuple[str, str]] = Counter()
        self.constants, self.controls = self._controls()
        self._log_work, self._outcomes = np.zeros(size), np.zeros(size, dtype=np.uint64)
        columns = [*_READ, "perfect_iterations", "error", *self.controls]
        for batch in reader.batches("runs", columns):
            self._add(batch)
        for name, values in list(self.controls.items()):
            if size and (values == values[0]).all():  # it varies only among runs that are left out
                self.constants[name] = float(self.controls.pop(name)[0])
        finished = self.runs - self.stops.get(FAILED, 0)
        with np.errstate(invalid="ignore"):
            self.work = np.round(from_mean_log(self._log_work / finished), 9)
        """The shifted geometric mean of iterations."""

    def places(self, keys: np.ndarray) -> Indices:
        return np.searchsorted(self.keys, keys)

    def _controls(self) -> tuple[dict[str, float], dict[str, Floats]]:
        """The controls that never vary, with their value, and room for those that do."""
        ranges = self._reader.control_ranges()
        constants = {name: low for name, (low, high) in ranges.items() if low == high}
        return constants, {
            name: np.zeros(len(self.keys)) for name in ranges if name not in constants
        }

    def _add(self, batch: pa.RecordBatch) -> None:
        places, failed = self.places(keys_of(batch["setting"])), among(batch["stop"], FAILED)
        near = (numbers(batch["reference_gap"]) <= AT_REFERENCE) & (numbers(batch["feasible"]) == 1)
        for total, counted in (
            (self.runs, slice(None)),
            (self.converged, numbers(batch["converged"]) == 1),
            (self.accurate, among(batch["label"], "accurate")),
            (self.false, falsely_stopped(batch)),
            (self.at_reference, near),
        ):
            np.add.at(total, places[counted], np.int32(1))
        present = pc.unique(batch["stop"]).to_pylist()
        self.stop_names += [name for name in present if name not in self.stop_names]
        stops = places_in(batch["stop"], self.stop_names)
        for stop in np.unique(stops):
            counts = self.stops.setdefault(
                self.stop_names[stop], np.zeros(len(self.keys), dtype=np.int32)
            )
            np.add.at(counts, places[stops == stop], np.int32(1))
        np.add.at(
            self._log_work, places[~failed], shifted_log(numbers(batch["iterations"])[~failed])
        )
        for name, values in self.controls.items():
            values[places] = numbers(batch[name])

        outcome = key_of("model", places_in(batch["model"], self._reader.models))
        for column in (stops.astype(float), *(numbers(batch[name]) for name in _OUTCOME)):
            outcome = mixed(outcome + key_of("value", column))
        np.add.at(self._outcomes, places, outcome)
        lost = batch.filter(failed)
        self.errors.update(zip(lost["model"].to_pylist(), lost["error"].to_pylist(), strict=True))

    @property
    def successes(self) -> Integers:
        return self.accurate if self.labelled else self.converged

    def ranking(self) -> Indices:
        """Most successes first; then most at the reference; then least work."""
        return np.lexsort((self.work, -self.at_reference, -self.successes))

    def place_of(self, setting: str) -> int:
        return int(self.places(np.array([int(setting, 16)], dtype=np.uint64)).item())

    def id_of(self, place: int) -> str:
        return as_text(self.keys[place])

    def setting(self, place: int) -> dict[str, float]:
        """The values of the controls that vary."""
        return {name: float(values[place]) for name, values in self.controls.items()}

    def name_of(self, place: int) -> str:
        """The controls that vary; where many do, only those that are not at their defaults."""
        setting = self.setting(place)
        if not 0 < len(setting) <= _MOST_NAMED:
            setting = changed(setting or self.constants)
        return describe(setting) or "defaults"

    def effects(self) -> Iterator[tuple[str, bool | None]]:
        """Per varied control: does it alone ever change a run? None if it never varies alone."""
        for name, values in self.controls.items():
            others = self.keys - share_of(name, values, self._reader.defaults[name])
            order = np.lexsort((self.runs, others))
            pairs = (np.diff(others[order]) == 0) & (np.diff(self.runs[order]) == 0)
            yield name, bool(np.diff(self._outcomes[order])[pairs].any()) if pairs.any() else None
