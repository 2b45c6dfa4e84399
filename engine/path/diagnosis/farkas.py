"""The LPs that show a linear system to be infeasible, and the check of what they show.

The system is lower ≤ (d, A·d) ≤ upper, on the activities of a step. A *certificate* has a
multiplier per activity: positive for its lower bound, and negative for its upper. By Farkas's lemma
there is no solution if the activities, so weighted, cancel, while their bounds add up to a gap > 0.
"""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, largest, merged, times, transposed_times
from engine.path.lp import LinearProgram, LpUnsolved, Simplex
from engine.path.precision import NEGLIGIBLE, TOLERANCE
from engine.path.work import Work
from engine.support.arrays import Floats


class LinearSystem(NamedTuple):
    pattern: Pattern
    matrix: Floats
    lower: Floats
    upper: Floats

    def within(self, radii: Floats) -> "LinearSystem":
        """With bounds on the step as well."""
        reach = np.append(radii, np.full(self.pattern.height, np.inf))
        lower, upper = np.maximum(self.lower, -reach), np.minimum(self.upper, reach)
        return self._replace(lower=lower, upper=upper)


class ElasticSolution(NamedTuple):
    step: Floats
    missed: Floats
    """Per row, what it lacks of its lower bound, or minus its excess over the upper."""
    duals: Floats


class ElasticLp:
    """Minimises Σ price·violation over the rows, for one system after another of this pattern."""

    def __init__(self, pattern: Pattern, prices: Floats, work: Work) -> None:
        """A row whose price is infinite must hold."""
        rows, columns, height, width = pattern
        self._slacks = slacks = np.tile(np.flatnonzero(np.isfinite(prices)), 2)
        self._signs, self._prices = np.repeat([1.0, -1.0], len(slacks) // 2), prices[slacks]
        # A column for each move up and one for each move down, so that a variable can stay put.
        with_slacks = Pattern(
            rows=np.concatenate((rows, rows, slacks)),
            columns=np.concatenate((columns, width + columns, 2 * width + np.arange(len(slacks)))),
            height=height,
            width=2 * width + len(slacks),
        )
        self._simplex = Simplex(with_slacks, work, primal=False)

    def solve(self, system: LinearSystem, move_price: float = 0.0) -> ElasticSolution:
        _, _, height, width = system.pattern
        rooms = system.upper[:width], -system.lower[:width], np.full(len(self._slacks), np.inf)
        program = LinearProgram(
            lower=np.zeros(2 * width + len(self._slacks)),
            upper=np.maximum(np.concatenate(rooms), 0.0),
            row_lower=system.lower[width:],
            row_upper=system.upper[width:],
            matrix=np.concatenate((system.matrix, -system.matrix, self._signs)),
        )
        cost = np.append(np.full(2 * width, move_price), self._prices)
        solution = self._simplex.solve(cost, program)
        up, down, slack = np.split(solution.values, [width, 2 * width])
        missed = np.bincount(self._slacks, self._signs * slack * (slack > TOLERANCE), height)
        return ElasticSolution(step=up - down, missed=missed.astype(float), duals=solution.duals)


def isolated(
    system: LinearSystem, prices: Floats, work: Work
) -> tuple[ElasticSolution, Floats] | None:
    """The least violation and an irreducible certificate, if the system has no solution."""
    try:
        elastic = ElasticLp(system.pattern, prices, work).solve(system)
        if not elastic.missed.any():
            return None
        multipliers = _certificate(system, _irreducible(system, elastic, work))
    except LpUnsolved:
        return None
    return None if multipliers is None else (elastic, multipliers)


def _irreducible(system: LinearSystem, elastic: ElasticSolution, work: Work) -> Floats:
    """The rows' multipliers in a certificate from which no member can be left out.

    The elastic LP's duals are a certificate, but of all conflicts at once (Chinneck's sensitivity
    filter). Among those on the same members, each vertex is irreducible (Gleeson and Ryan, 1990),
    and the one with the least sum tends to be small.
    """
    pattern, width = system.pattern, system.pattern.width
    activities = np.append(elastic.step, times(pattern, system.matrix, elastic.step))
    multipliers = _with_bounds(system, elastic.duals)
    signs = np.sign(multipliers)
    gaps = signs * (np.where(signs > 0, system.lower, system.upper) - activities)
    signs[~np.isfinite(gaps)] = 0.0  # a multiplier for a bound that is missing is rounding
    members, kept = np.flatnonzero(signs), signs[width + pattern.rows] != 0
    bounds, row_of = members[members < width], width + pattern.rows[kept]

    # A column per member. Each variable's entries cancel in a row, and a last one fixes the gap.
    alternative, places = merged(
        np.concatenate((bounds, pattern.columns[kept], np.full(len(members), width))),
        np.searchsorted(members, np.concatenate((bounds, row_of, members))),
        height=width + 1,
        width=len(members),
    )
    gaps = gaps[members] / largest(elastic.missed)
    gaps[np.abs(gaps) <= NEGLIGIBLE] = 0.0
    matrix = np.empty(len(places))
    matrix[places] = np.concatenate((signs[bounds], system.matrix[kept] * signs[row_of], gaps))
    sides, ones = np.append(np.zeros(width), 1.0), np.ones(len(members))
    program = LinearProgram(0 * ones, np.inf * ones, sides, sides, matrix)
    simplex = Simplex(alternative, work, primal=False)
    simplex.crash(matrix, np.zeros(width + 1, np.bool_))
    simplex.solve(ones, program)
    vertex = simplex.solve(ones, program).values  # fresh factors, without the pivots' rounding
    multipliers[:] = 0.0
    multipliers[members] = signs[members] * vertex * (vertex > NEGLIGIBLE * largest(vertex))
    return multipliers[width:]


def _certificate(system: LinearSystem, duals: Floats) -> Floats | None:
    """These multipliers of the rows, with those of the bounds, scaled to a gap of 1. None if they
    prove nothing. No tolerance of the LP's enters here."""
    multipliers = _with_bounds(system, duals)
    members = np.flatnonzero(multipliers)
    bounds = np.where(multipliers > 0, system.lower, system.upper)[members]
    gap = dot(multipliers[members], bounds)
    if not gap > NEGLIGIBLE * dot(np.abs(multipliers[members]), np.abs(bounds)):
        return None
    return multipliers / gap


def _with_bounds(system: LinearSystem, duals: Floats) -> Floats:
    """What the rows leave of a variable falls to its bound."""
    left = transposed_times(system.pattern, system.matrix, duals)
    terms = transposed_times(system.pattern, np.abs(system.matrix), np.abs(duals))
    return np.append(np.where(np.abs(left) > NEGLIGIBLE * terms, -left, 0.0), duals)
