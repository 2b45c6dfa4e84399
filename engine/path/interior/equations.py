"""The primal-dual Newton equations of a stage, in its scales, with the rows' activities eliminated:

    | H + Σ + shift   Aᵀ         | |  d  |
    | A               −(D + Σ⁻¹) | | −Δy |

Σ is price / gap, summed over an activity's sides. The matrix is quasi-definite where the model
is convex.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, largest, times
from engine.path.factors import SupernodalFactor, Supernodes, factorise_blocks, substitute_blocks
from engine.path.interior.sides import gaps_of
from engine.path.interior.stage import BarrierStage, PrimalDualPoint, gradient_of
from engine.path.precision import TOLERANCE
from engine.path.regularisation import SHIFT
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

_REFINEMENTS, _STALLED = 20, 0.99
"""Refinement ends after so many rounds, or when a round leaves this share of the residual."""


class Equations(NamedTuple):
    pattern: Pattern
    nodes: Supernodes
    matrix: Floats
    diagonal: Floats
    dominating: Floats
    """The shift under which H is diagonally dominant when each variable is measured by how far
    the barrier lets it move. It spares a variable whose partners are held at their bounds."""
    gradient: Floats
    slack: Floats
    """Σ⁻¹ of each row."""


class Factorised(NamedTuple):
    diagonal: Floats
    """With the regularisation."""
    blocks: SupernodalFactor


class Direction(NamedTuple):
    """In the model's units."""

    activities: Floats
    duals: Floats


@kernel
def values_at(
    stage: BarrierStage, state: PrimalDualPoint, second: Pattern, hessian: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Those of the `Equations`."""
    sides, scales, first, width = stage.sides, stage.scales, stage.pattern, stage.pattern.width
    diagonal, central = np.zeros(len(scales)), gaps_of(sides, state.activities)
    for side, owner in enumerate(sides.owners):
        diagonal[owner] += state.prices[side] / central[side] * scales[owner] ** 2 / stage.slope
        central[side] = stage.level * stage.slope / central[side]
    slack, sizes, reach = np.zeros(first.height), np.empty(len(scales)), np.empty(width)
    for column in range(width):
        sizes[column] = scales[column] * sides.used[column]
        reach[column] = 1 / math.sqrt(diagonal[column] + stage.level)
    for row, give in enumerate(stage.give):
        sizes[width + row] = sides.used[width + row] / scales[width + row]
        slack[row] = 1 / diagonal[width + row] if diagonal[width + row] > 0 else 0.0
        diagonal[width + row] = -slack[row] - give

    matrix, dominating = np.empty(len(hessian) + 2 * len(first.rows)), np.zeros(width)
    for entry, row in enumerate(second.rows):
        column = second.columns[entry]
        value = hessian[entry] / stage.slope * (sizes[row] * sizes[column])
        matrix[entry] = value if np.isfinite(value) else 0.0
        dominating[row] += abs(matrix[entry]) * reach[column] / reach[row]
    for entry, row in enumerate(first.rows):
        value = state.point.jacobian[entry] * sizes[width + row] * sizes[first.columns[entry]]
        matrix[len(hessian) + entry] = matrix[len(hessian) + len(first.rows) + entry] = value
    return matrix, diagonal, dominating, gradient_of(stage, state, central), slack


@kernel
def factorised(
    equations: Equations, used: Flags, regularisation: float, abandoned: Flags
) -> Factorised:
    """An unknown that is not used has no other entry, and just a pivot of its sign."""
    diagonal, width = equations.diagonal.copy(), len(equations.dominating)
    for column, shift in enumerate(equations.dominating):
        diagonal[column] += regularisation * shift
    shifted = diagonal.copy()
    for index, is_used in enumerate(used):
        if index < width:
            shifted[index] += SHIFT if is_used else 1.0
        else:
            shifted[index] -= SHIFT if is_used else 1.0
    blocks = factorise_blocks(equations.nodes, equations.matrix, shifted, width, abandoned)
    return Factorised(diagonal, blocks)


@helper
def _add(vector: Floats, factor: float, other: Floats) -> None:
    for index in range(len(vector)):
        vector[index] += factor * other[index]


@helper
def _refined(equations: Equations, factor: Factorised, right: Floats) -> Floats:
    """By generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983). Plain refinement
    stalls where a few singular values are below the shifts, as those of a fine grid are."""
    solution, left, enough = np.zeros(len(right)), right.copy(), TOLERANCE * largest(right)
    changes, effects = np.empty((_REFINEMENTS, len(right))), np.empty((_REFINEMENTS, len(right)))
    for count in range(-1, _REFINEMENTS):
        change = substitute_blocks(equations.nodes, factor.blocks, left)
        effect, before = times(equations.pattern, equations.matrix, change), dot(left, left)
        for index, value in enumerate(change):
            effect[index] += factor.diagonal[index] * value
        share = 1.0  # of the first, which is no refinement yet
        if count >= 0:
            for earlier in range(count):
                overlap = dot(effect, effects[earlier])
                _add(change, -overlap, changes[earlier])
                _add(effect, -overlap, effects[earlier])
            norm = math.sqrt(dot(effect, effect))
            if not norm > 0:
                break
            for index in range(len(right)):
                changes[count, index] = change[index] / norm
                effects[count, index] = effect[index] / norm
            share = dot(left, effect) / (norm * norm)
        _add(solution, share, change)
        _add(left, -share, effect)
        has_stalled = dot(left, left) > _STALLED * before
        if largest(left) <= enough or has_stalled & (count >= 0):
            break
    return solution


@kernel
def direction_of(
    stage: BarrierStage, equations: Equations, factor: Factorised, residual: Floats
) -> Direction:
    """The step that removes this residual of the rows."""
    gradient, slack, width = equations.gradient, equations.slack, stage.pattern.width
    right, duals = np.zeros(len(gradient)), np.empty(len(residual))
    for column in range(width):
        right[column] = -gradient[column]
    for row, missed in enumerate(residual):
        right[width + row] = -missed - gradient[width + row] * slack[row]
    solution = _refined(equations, factor, right)
    for row in range(len(residual)):
        duals[row] = -solution[width + row] * stage.slope / stage.scales[width + row]
        solution[width + row] = (solution[width + row] - gradient[width + row]) * slack[row]
    for index, scale in enumerate(stage.scales):
        solution[index] *= scale
    return Direction(activities=solution, duals=duals)
