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
    if not feasible:
        return Score()
    best = reference is not None and bool(
        point.objective - problem.sense * reference <= 1e-4 * max(1, abs(reference))
    )
    if best or not point.finite:
        return Score(feasible=True, solved=best, best=best)
    stationary = is_stationary(problem, point, 0.01 * sizes, 1e-5 * max(1, abs(point.objective)))
    return Score(feasible=True, solved=bool(stationary), undecided=stationary is None)
