"""Sum up a sweep's runs by setting, in memory that does not grow with the number of runs."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from engine.convergence.stops import STOPS
from engine.support.arrays import Flags, Floats, Indices, Integers
from sweep.analysis import quality
from sweep.analysis.columns import as_floats, indices_in, is_in, is_true, work_in
from sweep.analysis.counts import failures_in
from sweep.analysis.current import Rows, rows_of
from sweep.analysis.ranking import only_misranked
from sweep.analysis.statistics import WORK_NAMES, from_mean_log, shifted_log
from sweep.analysis.stored_settings import ControlValues, StoredSettings
from sweep.keys import RecurringKeys
from sweep.spec.ids import Keys, mixed, share_of
from sweep.store.reader import Reader
from sweep.store.schema import FAILED

_OUTCOME = ("converged", "iterations", "returned_iteration", "objective", "lp_iterations")
RANKED_BY = ("stop", "feasible", "reference_gap", *_OUTCOME)
"""The columns that every ranking reads."""
_ONE = np.int32(1)

Effect = Literal["matters", "slight", "none", "unknown"]


def outcome_digests(rows: Rows) -> Keys:
    """Of each run's model, work and answer. Settings with the same sum of them are twins."""
    digests = mixed(rows.models.view(np.uint64) + np.uint64(2))
    for name in _OUTCOME:
        digests = mixed(digests + as_floats(rows.batch[name]).view(np.uint64))
    return digests


def without_twins(order: Indices, outcomes: Keys) -> Indices:
    """Of places with the same sum of `outcome_digests`, only the first is kept."""
    _, firsts = np.unique(outcomes[order], return_index=True)
    return order[np.sort(firsts)]


class Summary(StoredSettings):
    """Counts and means over the models, for each setting of a results folder."""

    def __init__(
        self, reader: Reader, work: str = "iterations", resolution: float | None = None
    ) -> None:
        """With a `resolution`, a misranked case counts as a false stop, as in a calibration."""
        super().__init__(values := ControlValues.of(reader))
        self._reader, self.labelled = reader, reader.snapshot.gap is not None
        self._has_solvers, self._weighs_losses = bool(reader.snapshot.solvers), values.paths_vary
        self.best = self._best_costs()
        size, self.measure, self.unit = len(self.keys), work, WORK_NAMES.get(work, work)
        self.solved = np.zeros(size, dtype=np.int32)
        """The models solved, which are counted only if the folder has other solvers."""
        self.runs, self.converged, self.at_reference, self._uncounted = np.zeros(
            (4, size), np.int32
        )
        self.accurate, self.false, self.unjudged = np.zeros((3, size), np.int32)
        self.stop_names = [*STOPS, FAILED]
        """Today's stops, followed by any that only the engine which made the folder had."""
        self.stops: dict[str, Integers] = {}
        self.errors: Counter[tuple[str, str]] = Counter()
        self._log_work, self._lost = np.zeros((2, size))
        self._outcomes, self._reasons = np.zeros((2, size), dtype=np.uint64)
        """Digests of a setting's runs, without and with the names of their stops."""
        columns = [
            *RANKED_BY,
            "error",
            work,
            *["label", "perfect_iterations"] * self.labelled,
            *["maximize", "infeasibility"] * self._weighs_losses,
            *["kkt"] * self._has_solvers,
        ]
        met = RecurringKeys(self._sorted)
        for rows in rows_of(reader, columns):
            self._add(rows, met.slots(rows.keys))
        totals: list[np.ndarray] = [self._log_work, self._lost, self._outcomes, self._reasons]
        totals += [self.converged, self.accurate, self.false, self.at_reference, self.solved]
        totals += [self.unjudged, self._uncounted]
        for total in (*totals, *self.stops.values()):
            total[:] = total[met.slot_of]
        if resolution is not None:
            self.false += only_misranked(reader, self.keys, resolution).sum(axis=1, dtype=np.int32)
        self._outcomes += self.solver_of.astype(np.uint64)
        self.runs += sum(self.stops.values())
        self.failed = self.stops.get(FAILED, np.zeros(size, dtype=np.int32))
        with np.errstate(invalid="ignore"):
            self.work = np.round(from_mean_log(self._log_work / (self.runs - self._uncounted)), 9)
        """The shifted geometric mean over the runs that have a count, as failed ones have not."""
        self.lost = np.round(self._lost / self.runs, 9) * self.paths_vary
        """Where paths vary, the mean share of the best known objective that a run misses."""

    def _best_costs(self) -> Floats:
        """For each model. This takes a pass of its own, where paths may vary."""
        bests = quality.BestCosts(len(self._reader.models), self.labelled)
        for rows in rows_of(self._reader, quality.COSTS) if self._weighs_losses else ():
            bests.add(rows.batch, rows.models)
        return bests.costs

    def _add(self, rows: Rows, slots: Indices) -> None:
        """Add a batch of runs to the totals of their settings, which are by slot until the end."""
        batch = rows.batch
        counted: list[tuple[Integers, Flags]] = [
            (self.converged, is_true(batch["converged"])),
            (self.at_reference, quality.at_reference(batch)),
        ]
        if self.labelled:
            counted += [
                (self.accurate, is_in(batch["label"], "accurate")),
                (self.false, quality.falsely_stopped(batch)),
            ]
        if self._has_solvers:
            counted.append((self.solved, quality.solved(batch)))
        if self._has_solvers and self.labelled:
            counted.append((self.unjudged, is_in(batch["label"], "unjudged")))
        log_work = shifted_log(work_in(batch, self.measure))
        counted.append((self._uncounted, uncounted := np.isnan(log_work)))
        log_work[uncounted] = 0
        present = batch["stop"].dictionary_encode().dictionary.to_pylist()
        self.stop_names += [name for name in present if name not in self.stop_names]
        stops = indices_in(batch["stop"], self.stop_names)
        for stop in np.flatnonzero(np.bincount(stops)):
            if (name := self.stop_names[stop]) not in self.stops:
                self.stops[name] = np.zeros(len(self.keys), dtype=np.int32)
            counted.append((self.stops[name], stops == stop))
        for total, flags in counted:
            np.add.at(total, slots[flags], _ONE)

        if (failed := stops == len(STOPS)).any():
            self.errors.update(failures_in(batch.filter(failed)))
        np.add.at(self._log_work, slots, log_work)
        if self._weighs_losses:
            gap = self._reader.snapshot.gap or quality.AT_REFERENCE
            lost = quality.lost(quality.costs_of(batch), self.best[rows.models], gap)
            np.add.at(self._lost, slots, lost)
        outcomes = outcome_digests(rows)
        np.add.at(self._outcomes, slots, outcomes)
        np.add.at(self._reasons, slots, mixed(outcomes + stops.view(np.uint64)))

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
        """The places of the settings, best first."""
        return self.best_first(self.lost, self.successes, self.at_reference, self.work)

    @cached_property
    def ranking(self) -> Indices:
        """`order`, with only the first of any settings that have the same work and answers."""
        return without_twins(self.order, self._outcomes)

    @cached_property
    def twins(self) -> Indices:
        """For each setting, how many others have the same work and answers on every model."""
        _, kinds, counts = np.unique(self._outcomes, return_inverse=True, return_counts=True)
        return counts[kinds] - 1

    def ranges_among_twins(self, place: int) -> dict[str, Floats]:
        """The values of each control that acts, where this setting's twins have several."""
        twins = self._outcomes == self._outcomes[place]
        found = {n: np.unique(v[twins]) for n, v in self.controls.items() if self._acts(n)}
        return {name: values for name, values in found.items() if len(values) > 1}

    def _acts(self, control: str) -> bool:
        return self.effects[control] != "none"

    @cached_property
    def effects(self) -> dict[str, Effect]:
        """Each varied control's effect, judged from settings that differ in that control alone."""
        return dict(self._effects())

    def _effects(self) -> Iterator[tuple[str, Effect]]:
        work, errors = np.nan_to_num(self.work), self.error_rates + self.failed / self.runs
        for name, values in self.controls.items():
            others = self.keys - share_of(name, values, self._reader.defaults[name])
            others += self.runs.astype(np.uint64)  # the two must have as many runs, too
            order = np.argsort(others)
            pairs = np.diff(others[order]) == 0
            if not pairs.any():
                yield name, "unknown"
            elif not np.diff(self._reasons[order])[pairs].any():
                yield name, "none"
            else:
                scans = np.flatnonzero(np.append(True, ~pairs))
                matters = quality.matters(work[order], errors[order], self.lost[order], scans)
                yield name, "matters" if matters else "slight"
