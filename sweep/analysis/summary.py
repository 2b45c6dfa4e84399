"""Sum up a sweep's runs by setting, in memory that does not grow with the number of runs."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.controls import ENGINE_CONTROLS, FOREIGN_CONTROLS, PATH_CONTROLS
from engine.convergence.stops import STOPS
from engine.support.arrays import Flags, Floats, Indices, Integers
from sweep.analysis import quality
from sweep.analysis.columns import as_floats, indices_in, is_in
from sweep.analysis.control_ranges import control_ranges
from sweep.analysis.statistics import from_mean_log, shifted_log
from sweep.spec.ids import ENGINE, as_text, key_of, keys_from, mixed, share_of
from sweep.spec.settings import briefly, changed, describe
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of

_MOST_NAMED = 6
_OUTCOME = ("converged", "iterations", "returned_iteration", "objective", "lp_iterations")
_READ = ("model", "setting", "stop", "feasible", "reference_gap", "error", *_OUTCOME)

Effect = Literal["matters", "slight", "none", "unknown"]


class Summary:
    """Counts and means over the models, for each setting of a results folder.

    Arrays have an entry per setting, in the order of `keys`. A *place* is an index into them.
    """

    def __init__(self, reader: Reader, work: str = "iterations") -> None:
        self._reader, self.labelled = reader, reader.snapshot.gap is not None
        self.constants, varied = self._controls()
        self.solvers = [ENGINE, *reader.snapshot.solvers]
        """The names of the solvers that have runs."""
        self.paths_vary = bool(self.solvers[1:]) or any(name in PATH_CONTROLS for name in varied)
        self.keys, self.best = self._keys_and_best_costs()
        size, self._work = len(self.keys), work
        self.controls = {name: np.zeros(size) for name in varied}
        self.solver_of = np.zeros(size, dtype=np.int16)
        """The index of each setting's solver in `solvers`."""
        self.solved = np.zeros(size, dtype=np.int32)
        """The models solved, which are counted only if the folder has other solvers."""
        self.runs, self.converged, self.accurate, self.false, self.at_reference = np.zeros(
            (5, size), dtype=np.int32
        )
        self.stop_names = [*STOPS, FAILED]
        """Today's stops, followed by any that only the engine which made the folder had."""
        self.stops: dict[str, Integers] = {}
        self.errors: Counter[tuple[str, str]] = Counter()
        self._log_work, self._lost = np.zeros((2, size))
        self._outcomes, self._reasons = np.zeros((2, size), dtype=np.uint64)
        """Digests of a setting's runs, without and with the names of their stops."""
        columns = [
            *_READ,
            *quality.COLUMNS,
            work,
            *varied,
            *["solver", "kkt"] * bool(self.solvers[1:]),
        ]
        for batch in reader.batches("runs", list(dict.fromkeys(columns))):
            self._add(batch)
        self._is_engine = self.solver_of == 0
        present = np.unique(self.solver_of)
        self.solvers = [self.solvers[place] for place in present]
        self.solver_of = present.searchsorted(self.solver_of).astype(np.int16)
        for name, values in list(self.controls.items()):
            # It may vary only among runs that are left out, or to which it does not apply.
            values = values[applies] if (applies := self._applies(name)).any() else values
            if size and (values == values[0]).all():
                self.constants[name] = float(values[0])
                del self.controls[name]
        self.paths_vary = len(present) > 1 or any(name in PATH_CONTROLS for name in self.controls)
        self.failed = self.stops.get(FAILED, np.zeros(size, dtype=np.int32))
        with np.errstate(invalid="ignore"):
            self.work = np.round(from_mean_log(self._log_work / (self.runs - self.failed)), 9)
        """The shifted geometric mean over the runs that did not fail."""
        self.lost = np.round(self._lost / self.runs, 9) * self.paths_vary
        """Where paths vary, the mean share of the best known objective that a run misses."""

    def places(self, keys: np.ndarray) -> Indices:
        """The place of the setting with each of these keys."""
        return np.searchsorted(self.keys, keys)

    def values_of(self, name: str) -> Floats:
        """A control's value in each setting, or its default where the solver does not use it."""
        values = self.controls[name] if name in self.controls else self.constants[name]
        return np.where(self._applies(name), values, self._reader.defaults[name])

    def _applies(self, name: str) -> Flags:
        """For each setting, whether its solver uses this control."""
        return np.where(self._is_engine, name not in FOREIGN_CONTROLS, name not in ENGINE_CONTROLS)

    def _controls(self) -> tuple[dict[str, float], list[str]]:
        """The controls that never vary, with their values, and the names of those that do."""
        ranges = control_ranges(self._reader)
        constants = {name: low for name, (low, high) in ranges.items() if low == high}
        return constants, [name for name in ranges if name not in constants]

    def _keys_and_best_costs(self) -> tuple[np.ndarray, Floats]:
        """A first pass over the runs, for the settings' sorted keys and each model's best cost."""
        reader, known = self._reader, np.zeros(0, dtype=np.uint64)
        bests = quality.BestCosts(len(reader.models), self.labelled)
        columns = ["setting", *(["model", *quality.COLUMNS] if self.paths_vary else ())]
        for batch in reader.batches("runs", columns):
            keys = keys_of(batch["setting"])
            if not len(known) or (known.take(known.searchsorted(keys), mode="clip") != keys).any():
                known = np.union1d(known, keys)
            if self.paths_vary:
                bests.add(batch, indices_in(batch["model"], reader.models))
        return known, bests.costs

    def _add(self, batch: pa.RecordBatch) -> None:
        """Add a batch of runs to the totals of their settings."""
        places, failed = self.places(keys_of(batch["setting"])), is_in(batch["stop"], FAILED)
        models = indices_in(batch["model"], self._reader.models)
        near = (as_floats(batch["reference_gap"]) <= quality.AT_REFERENCE) & (
            as_floats(batch["feasible"]) == 1
        )
        for total, counted in (
            (self.runs, slice(None)),
            (self.converged, as_floats(batch["converged"]) == 1),
            (self.accurate, is_in(batch["label"], "accurate")),
            (self.false, quality.falsely_stopped(batch)),
            (self.at_reference, near),
        ):
            np.add.at(total, places[counted], np.int32(1))
        present = pc.unique(batch["stop"]).to_pylist()
        self.stop_names += [name for name in present if name not in self.stop_names]
        stops = indices_in(batch["stop"], self.stop_names)
        for stop in np.unique(stops):
            counts = self.stops.setdefault(
                self.stop_names[stop], np.zeros(len(self.keys), dtype=np.int32)
            )
            np.add.at(counts, places[stops == stop], np.int32(1))
        np.add.at(
            self._log_work, places[~failed], shifted_log(as_floats(batch[self._work])[~failed])
        )
        if self.paths_vary:
            gap = self._reader.snapshot.gap or quality.AT_REFERENCE
            lost = quality.lost(quality.costs_of(batch), self.best[models], gap)
            np.add.at(self._lost, places, lost)
        for name, values in self.controls.items():
            values[places] = as_floats(batch[name])

        if self.solvers[1:]:
            self.solver_of[places] = indices_in(batch["solver"], self.solvers)
            np.add.at(self.solved, places[quality.solved(batch)], np.int32(1))

        outcome = key_of("model", models) + self.solver_of[places].astype(np.uint64)
        for name in _OUTCOME:
            outcome = mixed(outcome + key_of("value", as_floats(batch[name])))
        np.add.at(self._outcomes, places, outcome)
        np.add.at(self._reasons, places, mixed(outcome + key_of("stop", stops)))
        broken = batch.filter(failed)
        self.errors.update(
            zip(broken["model"].to_pylist(), broken["error"].to_pylist(), strict=True)
        )

    @property
    def successes(self) -> Integers:
        """The accurate runs; in a sweep without labels, the converged ones."""
        return self.accurate if self.labelled else self.converged

    @property
    def error_rates(self) -> Floats:
        """The share of runs that stop falsely; without labels, the share that do not converge."""
        errors = self.false if self.labelled else self.runs - self.converged
        return errors / self.runs

    @cached_property
    def order(self) -> Indices:
        """The places of the settings, best first.

        They are ranked by least objective lost, to a tenth of a percent; then most successes, most
        runs at the reference, least work, and fewest changes to the defaults.
        """
        changes = np.zeros(len(self.keys), dtype=np.int32)
        for name, values in self.controls.items():
            changes += values != self._reader.defaults[name]
        lost = np.round(self.lost / quality.SIZEABLE_LOSS)
        return np.lexsort((changes, self.work, -self.at_reference, -self.successes, lost))

    @cached_property
    def ranking(self) -> Indices:
        """`order`, with only the first of any settings that have the same work and answers."""
        _, firsts = np.unique(self._outcomes[self.order], return_index=True)
        return self.order[np.sort(firsts)]

    @cached_property
    def twins(self) -> Indices:
        """For each setting, how many others have the same work and answers on every model."""
        _, kinds, counts = np.unique(self._outcomes, return_inverse=True, return_counts=True)
        return counts[kinds] - 1

    def place_of(self, setting: str) -> int:
        """The place of the setting with this id."""
        return int(self.places(keys_from([setting])).item())

    def id_of(self, place: int) -> str:
        return as_text(self.keys[place])

    def name_of(self, place: int) -> str:
        """A setting as NAME=VALUE words, for the controls that vary and have an effect.

        If there are many of those, the ones at their defaults are left out.
        """
        idle = FOREIGN_CONTROLS if self._is_engine[place] else ENGINE_CONTROLS
        varied = [name for name in self.controls if name not in idle]
        acting = [name for name in varied if self.effects[name] != "none"]
        setting = {name: float(self.controls[name][place]) for name in acting or varied}
        words = describe(setting) if len(setting) <= _MOST_NAMED else briefly(changed(setting))
        if not self.controls:
            words = briefly(changed({n: v for n, v in self.constants.items() if n not in idle}))
        if self.solvers != [ENGINE]:
            return f"solver={self.solvers[self.solver_of[place]]} {words}".strip()
        return words or "defaults"

    @cached_property
    def effects(self) -> dict[str, Effect]:
        """Each varied control's effect, judged from settings that differ in that control alone."""
        return dict(self._effects())

    def _effects(self) -> Iterator[tuple[str, Effect]]:
        work, errors = np.nan_to_num(self.work), self.error_rates + self.failed / self.runs
        for name, values in self.controls.items():
            others = self.keys - share_of(name, values, self._reader.defaults[name])
            order = np.lexsort((self.runs, others))
            pairs = (np.diff(others[order]) == 0) & (np.diff(self.runs[order]) == 0)
            if not pairs.any():
                yield name, "unknown"
            elif not np.diff(self._reasons[order])[pairs].any():
                yield name, "none"
            else:
                scans = np.flatnonzero(np.append(True, ~pairs))
                matters = quality.matters(work[order], errors[order], self.lost[order], scans)
                yield name, "matters" if matters else "slight"
