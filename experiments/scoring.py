"""Score a returned point. What the solver said about it counts for nothing.

feasible  Every bound holds to 1e-6 of max(1, |x_j|), and every row to 1e-6 of max(1, Σ|J_ij·x_j|).
best      Feasible, and within 1e-4·max(1, |reference|) of the reference, or better.
solved    Best; or feasible, and no move of up to 0.01·max(1, |x_j|) per variable that keeps the
          linearised rows and bounds gains 1e-5·max(1, |f|) in the linearised objective.
"""

from dataclasses import dataclass

import numpy as np
from stationarity import is_stationary

from engine.model.pattern import times
from engine.model.point import violations
from engine.model.problem import Problem
from engine.support.arrays import Floats


@dataclass(frozen=True)
class Score:
    feasible: bool = False
    solved: bool = False
    best: bool = False
    undecided: bool = False
    """The LP failed however it was tried, so the point does not count as solved."""
    objective: float = np.nan
    cost: float = np.nan
    """The objective, negated if it is maximised."""
    gap: float = np.nan
    """How much worse than the reference, over max(1, |reference|)."""
    share: float = 0.0
    """Of the reference: 1 at it, less if worse, and 0 if infeasible."""

    @property
    def grade(self) -> str:
        grades = ("best", "solved", "undecided", "feasible")
        return next((grade for grade in grades if getattr(self, grade)), "failed")


def score(problem: Problem, x: Floats, reference: float | None) -> Score:
    point, sizes = problem.evaluate(x), np.maximum(1, np.abs(x))
    bounds = problem.bounds
    with np.errstate(all="ignore"):
        row_sizes = np.fmax(1, times(problem.pattern, np.abs(point.jacobian), np.abs(x)))
        feasible = (
            np.isfinite(point.objective)
            and (np.maximum(bounds.lower - x, x - bounds.upper) <= 1e-6 * sizes).all()
            and (violations(point.rows, bounds) <= 1e-6 * row_sizes).all()
        )
    objective = problem.sense * point.objective + 0.0
    gap = np.nan
    if reference is not None:
        gap = (point.objective - problem.sense * reference) / max(1, abs(reference))
    if not feasible:
        return Score(objective=objective, gap=gap)
    solved = best = bool(gap <= 1e-4)
    if not best and point.finite:
        solved = is_stationary(problem, point, 0.01 * sizes, 1e-5 * max(1, abs(point.objective)))
    return Score(
        feasible=True,
        solved=bool(solved),
        best=best,
        undecided=solved is None,
        objective=objective,
        cost=point.objective,
        gap=gap,
        share=_share(point.objective, problem.sense * reference) if reference else np.nan,
    )


def _share(cost: float, least: float) -> float:
    """Of a profit, the part that is made; of a cost, the part that is needed."""
    if least < 0:
        return max(cost / least, 0.0)
    return least / cost if cost > 0 else 1.0
