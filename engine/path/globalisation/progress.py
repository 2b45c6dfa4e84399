"""Notice that a descent leads nowhere: unbounded, locally infeasible, or standing still."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from engine.model.pattern import dot, largest
from engine.model.point import Point, violations
from engine.model.problem import Problem
from engine.path.globalisation.trial_step import TrialStep
from engine.path.linearisation import distance
from engine.path.precision import FEASIBLE, NEGLIGIBLE
from engine.support.arrays import Floats

FAR, _ENDLESS = 1e15, 1e60
"""A variable the first many units from zero may be on a ray. An objective the second times the
first one's size is minus infinity."""
_UNABATED = 0.75
"""The share of its last gain that an unbounded objective gains again when such a variable is
squared. For −log(x) it is 2, for −log(log(x)) 1, and for 1 / log(x), which has a limit, 0.5."""
_NO_GAIN = 1e-6
"""An LP that can remove less than this share of the violation is at a stationary point of it."""
_REAL, _STEADY, _GROWING = 0.05, 0.9, 1.5
"""Unless the step really won the first share of that, and the share is at least the second times
the last LP's, as on a long way to the rows. At the third it is no crawl either."""


class DeadEnds(NamedTuple):
    """Which of the reasons to give up a descent hold."""

    unbounded: bool
    stands_still: bool
    trapped: bool
    """It is infeasible, and gets no nearer."""


class ProgressMonitor:
    """Counts the iterations in which a descent has not moved, or has come no nearer to feasible."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        start: Point,
        units: Floats,
        can_restart: bool,
    ) -> None:
        self._problem, self._controls, self._can_restart = problem, controls, can_restart
        self._floor, self._units = -_ENDLESS * max(1.0, abs(start.objective)), units
        self._milestone, self._far_objectives = FAR, list[float]()
        self._objectives = deque([start.objective], maxlen=int(controls["stallcount"]))
        self._everyone = np.ones(len(units), dtype=np.bool_)
        self._idle = self._trapped = self._crawling = 0
        self._gain = 1.0
        """The share of the violation that the last LP could remove."""
        self._weights, self._least_violation = np.zeros(len(start.rows)), np.inf

    @property
    def recent_fall(self) -> float:
        """Of the objective, over the later half of the last stallcount assumed points."""
        return max(self._objectives[len(self._objectives) // 2] - self._objectives[-1], 0.0)

    def after(
        self, trial: TrialStep, point: Point, infeasibility: Callable[[Point], float]
    ) -> DeadEnds:
        """Count one more iteration, which has led to the assumed point `point`."""
        far = self._falls_for_ever(point)
        self._objectives.append(point.objective)
        length = distance(point.x, trial.assumed.x, trial.linearisation.sizes, self._everyone)
        self._idle = self._idle + 1 if length <= NEGLIGIBLE else 0
        trapped = False
        if trial.lp.least_violation and infeasibility(point) > FEASIBLE:
            trapped = self._is_trapped(trial, point)
        else:
            self._trapped, self._crawling, self._least_violation = 0, 0, np.inf
        return DeadEnds(
            unbounded=far
            and self._is_open(point.x - trial.assumed.x)
            and infeasibility(point) <= FEASIBLE,
            stands_still=self._idle >= self._controls["stallcount"],
            trapped=trapped,
        )

    def _falls_for_ever(self, point: Point) -> bool:
        """Whether the objective is beyond all measure, or its fall has not abated while the
        largest variable, already far out, was squared twice."""
        extent, objectives = largest(point.x / self._units), self._far_objectives
        if extent > FAR and not self._controls["scaling"]:  # such an LP can go no further
            return self._objectives[-1] - point.objective > _NO_GAIN * abs(point.objective)
        if extent > self._milestone:
            self._milestone = extent * extent
            objectives.append(point.objective)
        if len(objectives) >= 3:
            first, second, third = objectives[:3]
            if second - third > _UNABATED * abs(first - second) > 0:
                return True
        return point.objective < self._floor

    def _is_open(self, step: Floats) -> bool:
        """Whether some variable moves to a side on which it has no bound."""
        bounds = self._problem.bounds
        return bool(np.isinf(np.where(step > 0, bounds.upper, bounds.lower)[step != 0]).any())

    def _is_trapped(self, trial: TrialStep, point: Point) -> bool:
        """For trappedcount iterations no LP could reduce the violation; or for crawlcount it has
        not fallen below crawlfactor times its least, with the rows weighed as they were then."""
        lp, controls = trial.lp, self._controls
        gain = 1 - lp.least_violation / lp.violation_before if lp.violation_before else 0.0
        missed = violations(point.rows, self._problem.bounds)
        mended = lp.violation_before - dot(trial.linearisation.row_scales, missed)
        real = gain > NEGLIGIBLE and mended > _REAL * (lp.violation_before - lp.least_violation)
        steady, growing = (real and gain > factor * self._gain for factor in (_STEADY, _GROWING))
        self._trapped = self._trapped + (not steady) if gain <= _NO_GAIN else 0
        self._crawling, self._gain = self._crawling + (not growing), gain
        if dot(self._weights, missed) < controls["crawlfactor"] * self._least_violation:
            self._crawling, self._weights = 0, trial.linearisation.row_scales
            self._least_violation = dot(self._weights, missed)
        # A crawl proves nothing, so it ends a descent only if another can follow.
        crawls = self._can_restart and self._crawling >= controls["crawlcount"]
        return crawls or self._trapped >= controls["trappedcount"]
