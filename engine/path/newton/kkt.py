"""The KKT equations of the quadratic model on one working set W:

    | H + diag(shift)  A_Wᵀ | | d |   | −g            |
    | A_W              0    | | y | = | W's own bounds |

The shift is damping, plus as much regularisation as makes the model convex on W (inertia
correction, as in Wächter and Biegler, 2006).
"""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, largest, times
from engine.path.factors import Factor, SymbolicFactor, factorise, substitute
from engine.path.newton.quadratic import Quadratic
from engine.path.precision import NEGLIGIBLE, ROUNDING, TOLERANCE
from engine.path.regularisation import MOST_SHIFT, SHIFT, raised
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

_REFINEMENTS = 3
"""Most rounds of iterative refinement."""


class KktSystem(NamedTuple):
    """What a model's KKT matrices have in common."""

    pattern: Pattern
    analysis: SymbolicFactor
    is_nonlinear: Flags
    abandoned: Flags
    """One flag, which ends a factorisation in another thread."""
    spent: Floats
    """Two running totals: of factorisations, and of the operations in them."""


class Shifts(NamedTuple):
    """shift_j = share_j·damping + regularisation·(curvature_j + share_j·curvature_floor)."""

    damping: float
    linear_share: float
    """share_j of a linear variable, which needs a shift only where it is degenerate; else 1."""
    curvature_floor: float
    needed: float
    """The last regularisation that was."""
    rise: float
    """Multiplies a regularisation that is too small."""


class Factorisation(NamedTuple):
    factor: Factor
    used: Flags
    """The unknowns of the equations: the free variables, and the rows in W."""
    shift: Floats
    regularisation: float
    convex: bool


@helper
def factorised(
    system: KktSystem, model: Quadratic, working_set: Floats, shifts: Shifts, regularisation: float
) -> Factorisation:
    """The model is convex on W if there are just as many negative pivots as rows in W."""
    size, width, rows_held = len(working_set), len(system.is_nonlinear), 0
    shift, diagonal, used = np.zeros(size), np.full(size, -SHIFT), np.empty(size, np.bool_)
    for column, nonlinear in enumerate(system.is_nonlinear):
        share = 1.0 if nonlinear else shifts.linear_share
        curvature = model.curvature[column] + shifts.curvature_floor * share
        shift[column] = shifts.damping * share + regularisation * curvature
        shift[column] += ROUNDING * model.curvature[column] or SHIFT
        diagonal[column], used[column] = shift[column], working_set[column] == 0
    for row in range(width, size):
        used[row] = working_set[row] != 0
        rows_held += used[row]
    factor = factorise(system.analysis, model.matrix, diagonal, used, system.abandoned)
    system.spent[0] += 1
    for column, end in enumerate(factor.ends):
        system.spent[1] += (end - system.analysis.factor_starts[column]) ** 2
    return Factorisation(
        factor=factor,
        used=used,
        shift=shift,
        regularisation=regularisation,
        convex=factor.negative_pivots == rows_held,
    )


@helper
def convexified(
    system: KktSystem, model: Quadratic, working_set: Floats, shifts: Shifts, least: float
) -> Factorisation:
    """With the first regularisation from `least` up that makes the model convex, if any does."""
    regularisation = least
    while True:
        factorisation = factorised(system, model, working_set, shifts, regularisation)
        regularisation = raised(regularisation, shifts.needed, shifts.rise, shifts.damping)
        if factorisation.convex or not regularisation <= MOST_SHIFT:
            return factorisation


@helper
def barely_convex(
    system: KktSystem, model: Quadratic, working_set: Floats, shifts: Shifts
) -> Factorisation:
    """With at most twice the regularisation that is needed, by bisection. 1 is always enough, since
    it makes H diagonally dominant."""
    too_little, enough = TOLERANCE, factorised(system, model, working_set, shifts, 1.0)
    while enough.regularisation > 2 * too_little:
        middle = np.sqrt(too_little * enough.regularisation)
        factorisation = factorised(system, model, working_set, shifts, middle)
        if factorisation.convex:
            enough = factorisation
        else:
            too_little = middle
    return enough


@helper
def product(system: KktSystem, matrix: Floats, shift: Floats, vector: Floats) -> Floats:
    """The whole shifted KKT matrix times a vector."""
    result = times(system.pattern, matrix, vector)
    for index, value in enumerate(vector):
        result[index] += shift[index] * value
    return result


@kernel
def solve(
    system: KktSystem, matrix: Floats, factorisation: Factorisation, right: Floats, start: Floats
) -> Floats:
    """Solve the equations for the used unknowns, and leave the others as they are in `start`."""
    solution, first = start.copy(), 0.0
    for refinement in range(1 + _REFINEMENTS):
        residual = product(system, matrix, factorisation.shift, solution)
        for index, used in enumerate(factorisation.used):
            residual[index] = right[index] - residual[index] if used else 0.0
        if refinement == 0:
            first = largest(residual)
        elif largest(residual) <= NEGLIGIBLE * first:
            break
        for index, change in enumerate(substitute(system.analysis, factorisation.factor, residual)):
            solution[index] += change
    return solution
