"""The path: one measurement per iteration, over as many descents as it takes."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from engine.controls import PATH_CONTROLS
from engine.measurement import Measurement, Total
from engine.model.diagnosis import missed_most, undefined
from engine.model.lifted import lifted_of
from engine.model.problem import Problem
from engine.model.start import Start
from engine.path.descent import Descent, DescentEnd, Ending
from engine.path.diagnosis import Conflict, LinearCheck, local_conflict
from engine.path.globalisation import BestPoints
from engine.path.initial_state import InitialState
from engine.path.interior import InteriorPolicy, prepare_phase
from engine.path.measure import structure_of
from engine.path.newton import layout_of
from engine.path.precision import FEASIBLE, NEARBY
from engine.path.start import usable_start
from engine.path.work import Work
from engine.support.arrays import Floats


def prepare(problem: Problem, controls: Mapping[str, float]) -> None:
    """Do the part of loading that only some paths need, so that it is not timed as solving."""
    stepped = _stepped_on(problem, controls)
    if controls["acceleration"]:
        layout_of(stepped)
        prepare_phase(problem, controls)


def is_too_dense(problem: Problem, controls: Mapping[str, float]) -> bool:
    """Whether Newton steps are asked for, but their Hessian or its factor cannot be afforded."""
    stepped = _stepped_on(problem, controls)
    if not controls["acceleration"] or layout_of(stepped):
        return False
    return stepped.too_dense or stepped.hessian is not None


def why_no_interior_phase(
    problem: Problem, controls: Mapping[str, float], start: Start | None = None
) -> str:
    """A clause for the log, or nothing if the path begins with such a phase."""
    initial = InitialState(problem, controls, start=start)
    with np.errstate(all="ignore"):
        return InteriorPolicy(problem, controls, initial, Work()).why_not_first()


def _stepped_on(problem: Problem, controls: Mapping[str, float]) -> Problem:
    return (lifted_of(problem) if controls["kinkrounds"] else None) or problem


class Path:
    """The engine's iterates on one model. Iterate over it once. Stop controls are ignored."""

    def __init__(
        self, problem: Problem, controls: Mapping[str, float], start: Start | None = None
    ) -> None:
        self._problem = problem
        self._controls = {name: controls[name] for name in PATH_CONTROLS}
        prepare(problem, self._controls)
        self._initial = InitialState(problem, self._controls, start=start)
        self.start = self._initial.start
        self._best = BestPoints(problem.sense, self.start)
        self.work = Work()
        self.structure = structure_of(problem, self._initial.given_bounds)
        self.ending: Ending | None = None
        self.total: Total | None = None
        self._ended_at = self.start.x
        self._linear_check = LinearCheck(problem, self._initial.reach)

    def __iter__(self) -> Iterator[Measurement]:
        descents = self._descents()
        while True:
            try:
                with np.errstate(all="ignore"), self.work:
                    measured = next(descents)
            except StopIteration as end:
                ended: DescentEnd = end.value
                self.ending = "stalled" if ended.reason == "stuck" else ended.reason
                self._ended_at = ended.x[: len(self.start.x)]
                self.total = self.work.total()
                return
            yield measured

    def cause(self, x: Floats, feasible: bool) -> str:
        """What the model shows about an ending at an infeasible x, or in `evaluation_error`."""
        with np.errstate(all="ignore"):
            if self.ending == "evaluation_error":
                return undefined(self._problem, self._ended_at)
            if self.ending == "infeasible" or (self.ending == "stalled" and not feasible):
                return missed_most(self._problem, x, self._initial.reach)
        return ""

    def conflict(self, x: Floats, target: float, is_trapped: bool, work: Work) -> Conflict | None:
        """Why a run has ended at an x that misses the `target`. Nonlinear rows are looked at only
        if it `is_trapped` there. The path cannot go on after this."""
        problem, check, local = self._problem, self._linear_check, None
        with np.errstate(all="ignore"):
            is_certain = check.exceeds(target, x, work)
            if is_trapped and not (is_certain or problem.bounds.contradict()):
                local = local_conflict(problem, x, self._initial.reach, target, work)
        if check.found and not (local and local.local):
            return replace(check.found.conflict, certain=is_certain)
        return local

    def _descents(self) -> Generator[Measurement, None, DescentEnd]:
        """Descend from the start. While another descent could end better, repair the point
        that it came to; or go back to the best that was passed, and tread more carefully; or else
        start from a random point."""
        problem, controls, initial, x = self._problem, self._controls, self._initial, self.start.x
        restarts, returns, care = int(controls["restarts"]), 0, 1.0
        if problem.bounds.contradict():
            return DescentEnd(reason="infeasible", x=x)
        # Where linear rows need be missed by less, a run with a loose target may be content.
        is_hopeless = partial(self._linear_check.exceeds, NEARBY, work=self.work)
        interior = InteriorPolicy(problem, controls, initial, self.work, is_hopeless)
        warm_start = interior.first()
        while (
            start := warm_start.point if warm_start else usable_start(problem, x, self.work)
        ).finite:
            if is_hopeless(start.x[: len(x)]):
                return DescentEnd(reason="infeasible", x=start.x)
            can_return = controls["restarts"] > 0 and returns < controls["returns"]
            descent = Descent(
                problem, _careful(controls, care), start, initial, self.work, self._best,
                care=care, can_restart=restarts > 0, can_return=can_return, warm_start=warm_start,
            )  # fmt: skip
            ended = yield from descent.iterations()
            if not self._is_local(ended):
                return ended
            if self._linear_check.exceeds(FEASIBLE, ended.x[: len(x)], self.work):
                return ended._replace(reason="infeasible")
            trapped = ended.reason in ("infeasible", "stuck")
            if warm_start := interior.repair(ended.x[: len(x)]) if trapped else None:
                continue
            is_first = not returns and restarts == controls["restarts"]
            if can_return and (back := self._way_back(is_first)) is not None:
                x, returns, care = back, returns + 1, care * controls["returncare"]
            elif restarts:
                x = initial.random_start(
                    f"{initial.seed} restart {restarts}", even=restarts % 2 == 0
                )
                restarts, care = restarts - 1, 1.0
            else:
                return ended
        return DescentEnd(reason="evaluation_error", x=start.x)

    def _way_back(self, first: bool) -> Floats | None:
        """The incumbent; or, once, a point that was much nearer to feasible than the last."""
        if self._best.feasible is not None:
            return self._best.feasible
        return self._best.nearest() if first else None

    def _is_local(self, ended: DescentEnd) -> bool:
        if ended.reason == "infeasible":
            return bool(self._problem.is_nonlinear_row.any())
        return ended.reason in ("stuck", "lp_failure", "evaluation_error")


def _careful(controls: dict[str, float], care: float) -> dict[str, float]:
    """Controls under which a descent never climbs, and stays nearer to its rows. Its steps are
    bounded from the first, by each variable's size over `care`."""
    if care == 1:
        return controls
    return controls | {
        "algorithm": 0.0,
        "sbstart": 0.0,
        "safeguard": 1.0,
        "penalty": controls["penalty"] * care,
        "meritfloor": max(controls["meritfloor"], care),
    }
