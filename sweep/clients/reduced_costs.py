"""The objective's change per unit of the bound that holds a variable."""

import numpy as np

from engine.model.lifted import lifted_of
from engine.model.problem import Problem
from engine.result import Result
from engine.support.arrays import Flags, Floats

_NEAR = 1e-6
"""Relative distance within which a variable is on its bound, or a piece on its kink."""


def reduced_costs(problem: Problem, result: Result) -> tuple[Floats, Floats]:
    """Those of the lower and of the upper bounds, in the model's own sense."""
    lifted = lifted_of(problem) if problem.has_kinks else None
    model, width = lifted or problem, len(result.x)
    point = model.evaluate(result.x)
    if not point.finite:
        return np.zeros(width), np.zeros(width)
    pattern, height = model.pattern, len(result.duals)
    on_lower, on_upper = _near(point.x, model.bounds.lower), _near(point.x, model.bounds.upper)

    def residual(duals: Floats) -> Floats:
        products = point.jacobian * duals[pattern.rows]
        return point.gradient - np.bincount(pattern.columns, products, pattern.width)

    duals = np.append(problem.sense * result.duals, np.zeros(pattern.height - height))
    if lifted:
        # A kink has no slope of its own: its pieces' duals are those that leave the free
        # variables without a reduced cost.
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import lsqr

        kinks = point.x[width + lifted.owners]
        pieces = height + np.flatnonzero(_near(kinks - point.rows[height:], kinks))
        free = np.flatnonzero(~on_lower & ~on_upper)
        entries = (point.jacobian, (pattern.columns, pattern.rows))
        slopes = csr_array(entries, shape=(pattern.width, pattern.height))[free][:, pieces]
        duals[pieces] = lsqr(slopes, residual(duals)[free], atol=1e-12, btol=1e-12)[0]

    costs = residual(duals)
    lower = problem.sense * np.where(on_lower & (costs > 0), costs, 0.0) + 0.0  # −0 becomes 0
    upper = problem.sense * np.where(on_upper & (costs < 0), costs, 0.0) + 0.0
    return lower[:width], upper[:width]


def _near(values: Floats, targets: Floats) -> Flags:
    return np.abs(values - targets) <= _NEAR * np.maximum(1, np.abs(values))
