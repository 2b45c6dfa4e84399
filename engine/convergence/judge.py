"""The judge: fed one measurement after another, it decides where each setting stops."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.convergence import validation
from engine.convergence.batch import Batch, Column
from engine.convergence.grouping import Grouping, GroupResults
from engine.convergence.names import C, E
from engine.convergence.saved import SavedPoints
from engine.convergence.status import with_step_bounds
from engine.convergence.stops import NO_STOP, STOP, STOP_TESTS, Proposals, Situation, propose
from engine.convergence.user import Callback
from engine.convergence.variables import DECIDED_BY
from engine.incumbent import Incumbent
from engine.measurement import Iterate, Measurement, Structure
from engine.support.arrays import Codes, Flags, Indices, Integers, Matrix

_THE_LAST = -1
"""In place of an iteration to return, while a run has passed no feasible point."""


@dataclass(slots=True)
class Verdict:
    """One iteration as seen by the settings that were still running, an entry for each."""

    settings: Integers
    status: Integers
    active_step_bounds: Indices
    proposal: Integers
    saved: Flags
    vetoed: Flags
    restored: Flags
    tested: GroupResults
    groups: Indices

    @property
    def codes(self) -> Codes:
        """A row per nonlinear variable and a column per group of settings."""
        return self.tested.codes()


@dataclass(frozen=True)
class Outcomes:
    """How each setting's run ended."""

    stop: Integers
    iterations: Integers
    returned: Integers
    """The iteration whose point is returned; 0 is the start."""
    status: Integers
    feasible: Flags
    optimal: Flags

    @property
    def converged(self) -> Flags:
        return (self.stop < len(STOP_TESTS)) & self.feasible


class Judge:
    def __init__(
        self,
        structure: Structure,
        start: Iterate,
        batch: Batch,
        callback: Callback | None,
        counting: bool,
    ) -> None:
        self._structure, self._start, self._last, self._batch = structure, start, start, batch
        self._callback, self._counting = callback, counting
        self._incumbent, self._loosest_target = Incumbent(), batch.most("validationtarget_r")
        self._tightest_target = batch.least("validationtarget_r")
        self._first_iterlimit, self._first_timelimit = map(batch.least, ("iterlimit", "timelimit"))
        self._kinds = batch.groups(DECIDED_BY)
        self._djtols, self._djtol_ranks = batch.ranked("djtol")
        self._saved = SavedPoints(batch.size)
        self._objectives: list[float] = []
        self._infeasibilities: list[float] = []
        self._kkts: list[float] = []
        self.vetoes = np.zeros(batch.size, dtype=np.int64)
        self._stop = np.full(batch.size, NO_STOP, dtype=np.int8)
        self._iterations = np.zeros(batch.size, dtype=np.int64)
        # What a run would return if it ended now: its best feasible point, or else the last.
        self._returned = np.full(batch.size, _THE_LAST, dtype=np.int64)
        self._best_cost = np.full(batch.size, np.inf)
        # Of that point, and of the last. At the start, nothing has converged.
        self._last_status = np.full(batch.size, E, dtype=np.int64)
        self._returned_status = self._last_status.copy()
        self.running = np.arange(batch.size)
        self._controls = batch
        self._grouping = self._grouped()
        self._offer(start, iteration=0)

    def judge(self, measured: Measurement) -> Verdict:
        with np.errstate(all="ignore"):
            running, controls, grouping = self.running, self._controls, self._grouping
            iteration, tightening, groups = measured.iteration, grouping.tightening, grouping.groups

            tested = grouping.test(self._structure, measured, self._callback, self._counting)
            status, active = with_step_bounds(
                tested.status,
                groups,
                measured.step_bound_multipliers,
                self._djtols,
                self._djtol_ranks,
            )
            self._last_status[running] = status
            self._remember(measured)

            saved = due = vetoed = restored = np.zeros(len(running), dtype=np.bool_)
            if controls.uses("wcount"):
                cost = self._structure.sense * measured.actual.objective
                saved, due = self._saved.update(
                    running, controls, tightening, status, iteration, cost
                )
            proposals = propose(
                Situation(
                    iteration=iteration,
                    objectives=self._objectives,
                    # No test of a step, and no iterlimit, applies to an executable's whole solve.
                    status=np.full_like(status, E) if measured.claim else status,
                    controls=controls,
                    tightening=tightening,
                    restore_is_due=due,
                    claimed=self._own_rule_holds(measured),
                )
            )
            stop = proposal = proposals.first
            if proposed := proposals.any:
                proposal, stop, vetoed = self._validate(proposals, iteration)
                restored = stop == STOP["wtol"]
            if not measured.claim and (
                proposed
                or iteration >= self._first_iterlimit
                or measured.seconds >= self._first_timelimit
            ):
                self._settle(stop, measured)
        return Verdict(
            settings=running,
            status=status,
            active_step_bounds=active,
            proposal=proposal,
            saved=saved,
            vetoed=vetoed,
            restored=restored,
            tested=tested,
            groups=groups,
        )

    def expire(self, seconds: float) -> Integers | None:
        """The path's clock shows this, and the next iteration is not complete. Stop the runs whose
        time limit it has passed, and return them if there are any."""
        if seconds <= self._first_timelimit:
            return None
        running = self.running
        late: Flags = np.broadcast_to(seconds > self._controls["timelimit"], running.shape)
        self._let_go(np.where(late, STOP["time_limit"], NO_STOP))
        return running[late]

    def returnable(self) -> list[int]:
        """The iterations so far whose points some run returns, or may yet."""
        returned = np.where(self._returned >= 0, self._returned, self._iterations)
        wanted = np.zeros(len(self._objectives) + 1, dtype=np.bool_)
        wanted[returned] = wanted[self._saved.iteration[self.running]] = True
        wanted[0] = wanted[-1] = True  # 0 also stands for a saved point that is dropped
        return np.flatnonzero(wanted).tolist()

    def outcomes(self, ending: str | None) -> Outcomes:
        """The result of every run. Those still running end as the path did."""
        if len(self.running):
            assert ending is not None
            self._stop[self.running] = self._claim() if ending == "solver" else STOP[ending]
            self._iterations[self.running] = len(self._objectives)
        returned, start = (
            np.where(self._returned >= 0, self._returned, self._iterations),
            self._start,
        )
        status = np.where(returned == self._iterations, self._last_status, self._returned_status)
        infeasibility = np.array([start.infeasibility, *self._infeasibilities])[returned]
        kkt = np.array([start.kkt, *self._kkts])[returned]
        feasible = validation.feasible(self._batch, infeasibility)
        optimal = validation.optimal(self._batch, kkt)
        return Outcomes(
            # A descent may end infeasible after an earlier point has shown that the model is not.
            stop=np.where(
                feasible & (self._stop == STOP["infeasible"]), STOP["stalled"], self._stop
            ),
            iterations=self._iterations,
            returned=returned,
            status=status,
            feasible=feasible,
            optimal=optimal,
        )

    def _own_rule_holds(self, measured: Measurement) -> Flags | bool:
        """Each of the solver's measures is within its tolerance. Without any, it says so itself."""
        if measured.measures is None:
            return measured.claimed
        holds = np.ones(len(self.running), dtype=np.bool_)
        for name, value in zip(self._structure.tolerances, measured.measures, strict=True):
            holds &= value <= self._controls[name]
        return holds

    def _claim(self) -> Integers:
        """The solver has ended by its own rule. Where that is vetoed, it has stalled."""
        last, iterations = self._last, len(self._objectives)
        with np.errstate(all="ignore"):
            doubtful = self._is_doubtful(last.objective, last.infeasibility, last.kkt)
        stands = np.broadcast_to(~doubtful | (self._controls["ownstop"] != 0), self.running.shape)
        self._returned[self.running[stands]] = iterations
        return np.where(stands, STOP["solver"], STOP["stalled"])

    def _is_doubtful(self, objective: Column, infeasibility: Column, kkt: Column) -> Flags:
        shortfall = self._incumbent.shortfall(self._structure.sense * objective)
        missed = validation.misses_a_target(self._controls, infeasibility, kkt)
        return missed | validation.is_beaten(self._controls, shortfall)

    def _remember(self, measured: Measurement) -> None:
        actual = self._last = measured.actual
        self._objectives.append(actual.objective)
        self._infeasibilities.append(actual.infeasibility)
        self._kkts.append(actual.kkt)
        self._offer(actual, measured.iteration)
        if measured.claim:  # an executable's answer is returned, even if the start is better
            self._returned[self.running] = measured.iteration

    def _offer(self, point: Iterate, iteration: int) -> None:
        cost = self._structure.sense * point.objective
        self._incumbent.offer(cost, point.infeasibility)
        if point.infeasibility <= self._loosest_target:
            improves = cost < self._best_cost[self.running]
            if point.infeasibility > self._tightest_target:
                improves &= validation.feasible(self._controls, point.infeasibility)
            if len(improved := self.running[improves]):
                self._best_cost[improved] = cost
                self._returned[improved] = iteration
                self._returned_status[improved] = self._last_status[improved]

    def _validate(self, proposals: Proposals, iteration: int) -> tuple[Integers, Integers, Flags]:
        """The test that has the turn, the stops that stand, and the settings that are vetoed."""
        running, controls, proposal = self.running, self._controls, proposals.first
        sense, restores = self._structure.sense, proposal == STOP["wtol"]
        measures: Column = self._objectives[-1], self._infeasibilities[-1], self._kkts[-1]
        if restoring := np.count_nonzero(restores):
            point = np.where(restores, self._saved.iteration[running], iteration)
            measures = self._history()[:, point - 1]
        doubtful = self._is_doubtful(*measures) & (proposal != STOP["solver"])
        # VTOL is never vetoed, so it takes the turn of an earlier test that would be.
        proposal = np.where(doubtful & proposals.estimate, STOP["vtol"], proposal).astype(np.int8)
        vetoed = doubtful & (proposal != NO_STOP) & (proposal != STOP["vtol"])
        stop = proposal.copy()
        if np.count_nonzero(vetoed):
            if iteration > controls.least("validationcount"):
                objectives, infeasibilities, kkts = self._history()
                gains = self._incumbent.relative(sense * objectives, sense * objectives[-1])
                waived = vetoed & self._waiver.holds(infeasibilities, kkts, gains)[running]
                vetoed &= ~waived
                stop[waived] = STOP["no_progress"]
            stop[vetoed] = NO_STOP
            self.vetoes[running[vetoed]] += 1
            if restoring:
                self._saved.drop(running[vetoed & restores])
        self._returned[running[(stop != NO_STOP) & (stop < len(STOP_TESTS))]] = iteration
        if restoring:
            restored = running[stop == STOP["wtol"]]
            self._returned[restored] = self._saved.iteration[restored]
            self._returned_status[restored] = C
        return proposal, stop, vetoed

    def _history(self) -> Matrix:
        return np.array([self._objectives, self._infeasibilities, self._kkts])

    @cached_property
    def _waiver(self) -> validation.Waiver:
        return validation.Waiver(self._batch)

    def _settle(self, stop: Integers, measured: Measurement) -> None:
        """Apply the limits to the settings that no test has stopped."""
        for name, limit, used in (
            ("iteration_limit", "iterlimit", measured.iteration),
            ("time_limit", "timelimit", measured.seconds),
        ):
            if used >= self._controls.least(limit):
                stop = np.where(
                    (stop == NO_STOP) & (used >= self._controls[limit]), STOP[name], stop
                )
        self._let_go(stop)

    def _let_go(self, stop: Integers) -> None:
        """Of the settings that have stopped. The others may have new tolerances."""
        stopped = stop != NO_STOP
        if len(ended := self.running[stopped]):
            self._stop[ended], self._iterations[ended] = stop[stopped], len(self._objectives)
            self.running = self.running[~stopped]
            if not len(self.running):
                return
            self._controls = self._controls.take(np.flatnonzero(~stopped))
            self._djtol_ranks = self._djtol_ranks[~stopped]
            self._first_iterlimit = self._controls.least("iterlimit")
            self._first_timelimit = self._controls.least("timelimit")
        self._grouping = self._grouped()

    def _grouped(self) -> Grouping:
        return Grouping(self._controls, self._kinds[self.running], self.vetoes[self.running])
