"""Solve a small LP as a QP without curvature, since HiGHS takes longer to set one up than that.

A solution stands only if it is optimal by the LP's own numbers. Any other LP goes to HiGHS.
"""

import time
from functools import cached_property

import numpy as np

from engine.model.pattern import Pattern, largest
from engine.path.factors import Basis, Columns, empty_basis, factorise_basis, with_identity
from engine.path.lp.highs import LinearProgram, LpSolution, Simplex
from engine.path.lp.reduced import QuadraticProgram, local_minimum
from engine.path.precision import TOLERANCE
from engine.path.ticks import TickCost
from engine.path.work import Work
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

_SMALL = 2000
"""Columns and entries up to which an LP is small."""


class SmallSimplex:
    """It solves as a `Simplex` does, but a variable with nothing to gain stays at zero."""

    large, tolerance = False, TOLERANCE

    def __init__(self, pattern: Pattern, work: Work) -> None:
        self._pattern, self._work, self._matrix = pattern, work, with_identity(pattern)
        self._basis = empty_basis(pattern.height, len(self._matrix.rows))
        self._basic = np.arange(pattern.width + pattern.height) >= pattern.width

    @cached_property
    def _highs(self) -> Simplex:
        return Simplex(self._pattern, self._work)

    def prefer(self, activities: Flags) -> None:
        """Start from a basis of as many of these as are independent."""
        self._basic = activities

    def solve(self, cost: Floats, program: LinearProgram, aside: bool = False) -> LpSolution:
        work, began, width = self._work, time.perf_counter(), len(cost)
        is_optimal, values, costs, basic, pivots = _solve(
            self._matrix, cost, program, self._basic, self._basis
        )
        work.lp_seconds += time.perf_counter() - began
        work.lp_iterations += pivots
        work.charge(TickCost.PASS, pivots * len(self._matrix.rows))
        if is_optimal:
            work.lp_solves += 1
            solution = LpSolution(values[:width], costs[:width], costs[width:])
        else:
            solution = self._highs.solve(cost, program)
            basic = self._highs.basic()
        if not aside:
            self._basic = basic
        return solution


def simplex_for(pattern: Pattern, work: Work, large: bool = False) -> Simplex | SmallSimplex:
    if large or pattern.width + len(pattern.rows) > _SMALL:
        return Simplex(pattern, work, large)
    return SmallSimplex(pattern, work)


@helper
def _is_optimal(program: QuadraticProgram, values: Floats, duals: Floats) -> bool:
    """Worked out afresh, since the basis may have been ill conditioned."""
    matrix, rows, costs = program.matrix, np.zeros(len(duals)), program.gradient.copy()
    for entry, row in enumerate(matrix.rows):
        rows[row] += matrix.values[entry] * values[matrix.columns[entry]]
        costs[matrix.columns[entry]] += matrix.values[entry] * duals[row]
    holds = largest(rows) <= TOLERANCE
    for index, cost in enumerate(costs):
        below, above = values[index] - program.lower[index], program.upper[index] - values[index]
        holds &= below >= -TOLERANCE and above >= -TOLERANCE
        holds &= abs(cost) <= TOLERANCE or (below if cost > 0 else above) <= TOLERANCE
    return holds


@kernel
def _solve(
    matrix: Columns, cost: Floats, lp: LinearProgram, basic: Flags, basis: Basis
) -> tuple[bool, Floats, Floats, Flags, int]:
    """Whether the rest is optimal: the activities, their reduced costs, the basic ones; and the
    number of pivots."""
    size, width = len(basic), len(cost)
    gradient, start = np.zeros(size), np.empty(size)
    lower, upper = np.empty(size), np.empty(size)
    for entry, value in enumerate(lp.matrix):
        matrix.values[entry] = -value
    for column in range(width):
        gradient[column] = cost[column]
        lower[column], upper[column] = lp.lower[column], lp.upper[column]
    for row in range(size - width):
        lower[width + row], upper[width + row] = lp.row_lower[row], lp.row_upper[row]
    for index in range(size):
        start[index] = min(max(0.0, lower[index]), upper[index])
    if not factorise_basis(matrix, basic, basis):
        return False, start, start, basic, 0
    none = np.zeros(size + 1, np.int64)
    program = QuadraticProgram(matrix, none, none[:0], gradient[:0], gradient, lower, upper)
    found = local_minimum(program, start, basis, np.zeros(1, np.bool_))

    values, costs, basic = found.activities, found.reduced_costs, np.zeros(size, np.bool_)
    for column in basis.heads:
        basic[column] = True
    is_optimal = found.is_solved and _is_optimal(program, values, costs[width:])
    return is_optimal, values, costs, basic, found.iterations - 1
