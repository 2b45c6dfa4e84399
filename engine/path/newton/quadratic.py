"""The quadratic model behind a Newton step: g·d + ½·dᵀ·H·d, with H the Lagrangian's Hessian.

A *working set* says which bound each activity (see `Linearisation`) is held at: −1 the lower,
1 the upper, 0 neither.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, largest, times
from engine.path.linearisation import Linearisation
from engine.path.lp import DWARFING
from engine.support.arrays import Floats
from engine.support.kernel import helper, kernel


class Quadratic(NamedTuple):
    """The model, divided by `scale` so that its numbers are about 1 at most."""

    scale: float
    matrix: Floats
    """The values of the KKT matrix: H's, then A's, then A's again."""
    gradient: Floats
    curvature: Floats
    """Per variable, the sum of the sizes of its second derivatives."""
    lower: Floats
    upper: Floats
    origin: Floats
    """The activities of the LP's step."""
    working_set: Floats
    """The LP's active set, without its step bounds."""
    residual: float
    """The largest reduced cost of a variable that the LP did not hold at its own bound."""


@helper
def _activities(jacobian: Pattern, values: Floats, step: Floats) -> Floats:
    activities = np.empty(jacobian.width + jacobian.height)
    for column in range(jacobian.width):
        activities[column] = step[column]
    for row, change in enumerate(times(jacobian, values, step)):
        activities[jacobian.width + row] = change
    return activities


@helper
def _scale(pattern: Pattern, matrix: Floats, gradient: Floats, working_set: Floats) -> float:
    """The largest slope or second derivative of the free variables, but for outliers.

    One variable at or near a singularity must not leave the others' numbers below the shifts.
    """
    slope = curvature = 0.0
    exponents = count = 0
    for column in range(pattern.width):
        slope = max(slope, abs(gradient[column]) if working_set[column] == 0 else 0.0)
    for entry, row in enumerate(pattern.rows):
        if matrix[entry] != 0 and working_set[row] == 0 == working_set[pattern.columns[entry]]:
            curvature = max(curvature, abs(matrix[entry]))
            exponents, count = exponents + math.frexp(matrix[entry])[1], count + 1
    typical = math.ldexp(1.0, exponents // max(count, 1))
    return max(slope, min(curvature, DWARFING * typical)) or largest(gradient) or 1.0


@kernel
def quadratic_model(
    pattern: Pattern,
    hessian: Floats,
    jacobian: Pattern,
    linearisation: Linearisation,
    step: Floats,
    duals: Floats,
    reduced_costs: Floats,
    near: float,
    inherited: Floats,
) -> Quadratic:
    """The model around the LP's step. An activity within `near` of a bound is held there.

    After a Newton step there is no LP. The working set is then `inherited`, which is otherwise
    empty, and joined by whatever lies outside its bounds.
    """
    width, sizes, entries = jacobian.width, linearisation.sizes, linearisation.jacobian
    origin, gradient = _activities(jacobian, entries, step), linearisation.gradient.copy()
    lower, upper = linearisation.lower.copy(), linearisation.upper.copy()
    working_set, missed, residual = np.zeros(len(origin)), np.zeros(len(origin), np.bool_), 0.0
    for index, activity in enumerate(origin):
        if len(inherited):
            outside = 1.0 * (activity > upper[index] + near) - (activity < lower[index] - near)
            working_set[index] = inherited[index] or outside
        # A row that the LP missed is paid for in the gradient, and may improve up to its bound.
        elif activity < lower[index] - near:
            missed[index], lower[index], upper[index] = True, -np.inf, lower[index]
        elif activity > upper[index] + near:
            missed[index], lower[index], upper[index] = True, upper[index], np.inf
        elif activity >= upper[index] - near or activity <= lower[index] + near:
            working_set[index] = 1.0 if upper[index] - activity <= activity - lower[index] else -1.0
        if index < width and working_set[index] == 0 and not missed[index]:
            residual = max(residual, abs(reduced_costs[index]))

    matrix, curvature = np.empty(len(hessian) + 2 * len(entries)), np.zeros(width)
    for entry, value in enumerate(entries):
        row, place = jacobian.rows[entry], len(hessian) + entry
        matrix[place] = matrix[place + len(entries)] = value
        if missed[width + row]:
            gradient[jacobian.columns[entry]] -= duals[row] * value
    for entry, value in enumerate(hessian):
        row, column = pattern.rows[entry], pattern.columns[entry]
        matrix[entry] = value * sizes[row] * sizes[column] if np.isfinite(value) else 0
    scale = _scale(pattern, matrix, gradient, working_set)
    for entry in range(len(hessian)):
        matrix[entry] /= scale
        curvature[pattern.rows[entry]] += abs(matrix[entry])
    for column in range(width):
        gradient[column] /= scale
    return Quadratic(
        scale=scale,
        matrix=matrix,
        gradient=gradient,
        curvature=curvature,
        lower=lower,
        upper=upper,
        origin=origin,
        working_set=working_set,
        residual=residual / scale,
    )
