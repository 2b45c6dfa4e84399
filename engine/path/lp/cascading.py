"""Cascading: recompute determined variables from their rows, in dependency order."""

import numpy as np

from engine.model.determining import NO_COLUMN
from engine.model.problem import Problem
from engine.path.precision import NEGLIGIBLE
from engine.support.arrays import Flags, Floats, clip

_NEWTON_STEPS = 20
"""Most steps on a row that is nonlinear in its variable. The next LP mends what is left."""


def cascade(problem: Problem, assumed: Floats, x: Floats, drcoltol: float) -> tuple[Floats, Flags]:
    """The point after cascading, and which variables were held at their assumed values."""
    x, held = x.copy(), np.zeros(len(x), dtype=np.bool_)
    for stage in problem.determining_stages:
        variables, point = stage.variables, problem.evaluate(x)
        coefficients = point.jacobian[stage.entries] / stage.weights
        column = np.where(stage.columns == NO_COLUMN, coefficients, x[stage.columns])
        lower, upper = problem.bounds.lower[variables], problem.bounds.upper[variables]
        held[variables] = hold = np.abs(column) < drcoltol
        x[variables[hold]] = assumed[variables[hold]]
        # One step is exact where the row is linear in its variable, as it is for a pool.
        for _ in range(_NEWTON_STEPS):
            residual = problem.bounds.row_lower[stage.rows] - point.rows[stage.rows]
            change = residual / point.jacobian[stage.entries]
            change[hold | ~np.isfinite(change)] = 0.0
            before = x[variables]
            x[variables] = clip(before + change, lower, upper)
            if (np.abs(x[variables] - before) <= NEGLIGIBLE * np.maximum(1, np.abs(before))).all():
                break
            point = problem.evaluate(x)
    return x, held
