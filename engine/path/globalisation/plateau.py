"""Look for a way off a plateau, where slopes are small because variables have lost their effect.

A decay's time constant may have run off to infinity, or its height may be so small that nothing
else counts. Derivatives cannot tell that from an optimum, so such variables are tried at every
order of magnitude. Only a point that is feasible and better counts as evidence.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from engine.incumbent import FEASIBLE, SIGNIFICANT
from engine.model.pattern import Pattern, dot, largest, largest_by
from engine.model.point import Bounds, Point
from engine.model.problem import Hessian, Problem
from engine.model.rows import RowStructure
from engine.path.move import Move
from engine.path.precision import NEGLIGIBLE, TOLERANCE
from engine.path.ticks import TickCost
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, Indices, clip
from engine.support.kernel import kernel

FLAT = 1e-3
"""A kkt that may pass for a solution's. And a variable is flat if a move by its size changes the
objective by less than this times its share of the objective's size."""
_MOST_TRIED = 10
"""Each flat variable costs a few evaluations for every rung. More than this many are flat by the
model's structure, and one stands for all."""
_RUNGS = np.array([sign * math.ldexp(1, power) for power in range(-40, 102, 2) for sign in (1, -1)])
"""The powers of 4 from 1e-12 to 1e30, with either sign."""


class PlateauSearch:
    """Follows one descent. It looks where kkt is small, and every crawlcount iterations."""

    def __init__(
        self, problem: Problem, controls: Mapping[str, float], start: Floats, work: Work
    ) -> None:
        self._problem, self._start, self._work = problem, start, work
        self._period, self._iterations = controls["crawlcount"], 0

    def better_point(
        self, move: Move, sizes: Floats, duals: Floats, kkt: float, size: float, fall: float
    ) -> Point | None:
        """One that is feasible, and beats x1 significantly. While kkt is large, it must gain more
        than the descent's recent `fall`. `size` is the objective's."""
        problem, self._iterations = self._problem, self._iterations + 1
        # Where the residuals are tiny, the LP's step can be far too long for them.
        point = move.assumed if move.assumed.objective < move.actual.objective else move.actual
        if kkt <= FLAT:
            bar = move.actual.objective
        elif self._iterations % self._period == 0:
            bar = point.objective - fall
        else:
            return None

        share = 1 / max(len(problem.nonlinear), 1)
        least = FLAT * size * share
        level, residuals = _level(
            problem.rows, problem.is_elastic, problem.widths, point, duals, sizes, least
        )
        if not (len(level) and (hessian := problem.hessian)):
            return None
        second = hessian.pattern, hessian.at(point.x, duals)
        curvatures = _diagonal(*second)
        if curvatures[problem.pattern.columns[residuals]].any():
            second = _condensed(problem.pattern, point, residuals, level, *second)
        flat = _flat(*second, level, sizes, least)
        if not len(flat) or problem.infeasibility(point, sizes) > FEASIBLE:
            return None
        data = self._data_size(point, curvatures, residuals)
        margin = SIGNIFICANT * min(max(abs(point.objective), FLAT * data), size)
        rounded = abs(point.objective) + dot(np.abs(point.gradient), sizes) + NEGLIGIBLE * size
        margin += NEGLIGIBLE * rounded
        ceiling = max(bar, point.objective) + margin + min(abs(point.objective), size) * share

        def beats(there: Point, objective: float) -> bool:
            return there.objective < objective and problem.infeasibility(there, sizes) <= FEASIBLE

        best, bar = None, bar - margin
        for column in flat[: 1 if len(flat) > _MOST_TRIED else None].tolist():
            trials = partial(self._trials, point, column, residuals, hessian)
            beside = point.x[column] + sizes[column] * np.array([-0.25, 0.25])
            if not any(beats(there, ceiling) for there in trials(beside)):
                continue  # a minimum of higher order, or a row holds it
            for there in trials(self._ladder(column, point.x[column], sizes[column])):
                # Far out, a periodic function is good only by chance, and cannot be resolved.
                is_steep = abs(there.gradient[column] * there.x[column]) > max(size, data) / FLAT
                if not is_steep and beats(there, bar):
                    # A further one must double the gain, lest it be on the next plateau.
                    best, bar = there, there.objective - max(point.objective - there.objective, 0)
        return best

    def _data_size(self, point: Point, curvatures: Floats, residuals: Indices) -> float:
        """The largest H_jj·x_j², which for a fit is about the data's sum of squares. A residual
        counts as the largest J·x of its row."""
        pattern, extents = self._problem.pattern, point.x.copy()
        by_row = largest_by(pattern.rows, point.jacobian * point.x[pattern.columns], pattern.height)
        extents[pattern.columns[residuals]] = (by_row[pattern.rows] / point.jacobian)[residuals]
        return largest(curvatures * extents * extents)

    def _trials(
        self, point: Point, column: int, residuals: Indices, hessian: Hessian, values: Floats
    ) -> Iterator[Point]:
        """With one variable at each of these values, and the `residuals` making up for that in
        their rows; and the same after another variable has followed it."""
        problem, bounds, no_duals = self._problem, self._problem.bounds, np.zeros(len(point.rows))
        entries = len(point.jacobian) + len(point.term_slopes) + len(hessian.pattern.rows)

        def balanced(x: Floats) -> Point:
            if len(residuals):
                own = problem.pattern.columns[residuals]
                x[own] = point.x[own]
                change = (problem.values(x)[1] - point.rows)[problem.pattern.rows[residuals]]
                x[own] -= change / point.jacobian[residuals]
            return problem.evaluate(clip(x, bounds.lower, bounds.upper))

        for value in dict.fromkeys(values.clip(bounds.lower[column], bounds.upper[column])):
            self._work.charge(TickCost.ENTRY, entries)
            self._work.pulse()
            x = point.x.copy()
            x[column] = value
            is_fitted = False
            while (there := balanced(x)).finite:
                yield there
                if is_fitted:
                    break
                curvatures = _diagonal(hessian.pattern, hessian.at(there.x, no_duals))
                x = _refitted(problem.pattern, residuals, curvatures, there, bounds, column)
                if np.array_equal(x, there.x):
                    break
                # A step back from far out cancels all digits, and leaves rounding for another.
                is_fitted = not (np.abs(x) < TOLERANCE * (np.abs(there.x) - 1)).any()

    def _ladder(self, column: int, value: float, size: float) -> Floats:
        """The start, every rung, and some values around the present one: from the start out."""
        start = self._start[column]
        near = _RUNGS[(np.abs(_RUNGS) > FLAT) & (np.abs(_RUNGS) < 1 / FLAT)]
        values = np.concatenate(([start], _RUNGS, value + size * near))
        return values[np.argsort(np.abs(values - start), kind="stable")]


@kernel
def _level(
    rows: RowStructure,
    is_elastic: Flags,
    widths: Floats,
    point: Point,
    duals: Floats,
    sizes: Floats,
    least: float,
) -> tuple[Indices, Indices]:
    """The variables that neither the objective nor a row pulls at; and the Jacobian's entries for
    *residuals*, which are variables of the objective that are in one row alone, and linear there.

    A variable that moves by itself can gain only in the objective, through a residual or in a kink.
    """
    jacobian, terms, height = rows.jacobian, rows.terms, len(duals)
    counts, residual_of = np.zeros(len(sizes)), np.full(height, -1)
    for column in jacobian.columns:
        counts[column] += 1
    for entry, term in enumerate(terms.rows):
        counts[terms.columns[entry]] += rows.term_rows[term] < height
    pulls, slopes = np.zeros(len(sizes)), point.gradient.copy()
    for entry, row in enumerate(jacobian.rows):
        column = jacobian.columns[entry]
        if counts[column] == 1 and point.gradient[column] != 0 and point.jacobian[entry] != 0:
            residual_of[row] = entry
    for entry, row in enumerate(jacobian.rows):
        column, pull = jacobian.columns[entry], duals[row] * point.jacobian[entry]
        is_equation = rows.bounds.row_lower[row] == rows.bounds.row_upper[row]
        if residual_of[row] not in (-1, entry):  # the row is part of the objective
            slopes[column] -= pull
        else:
            pulls[column] += np.inf if is_equation else abs(pull)  # or it cannot move by itself
    level = np.zeros(len(sizes), np.bool_)
    for entry, term in enumerate(terms.rows):
        row, column = rows.term_rows[term], terms.columns[entry]
        if widths[column] > 0 and (row == height or residual_of[row] >= 0 or not is_elastic[row]):
            level[column] = (abs(slopes[column]) + pulls[column]) * sizes[column] <= least
    return np.flatnonzero(level), residual_of[residual_of >= 0]


@kernel
def _diagonal(pattern: Pattern, hessian: Floats) -> Floats:
    diagonal = np.zeros(pattern.width)
    for entry, row in enumerate(pattern.rows):
        diagonal[row] += hessian[entry] if row == pattern.columns[entry] else 0.0
    return diagonal


def _condensed(
    jacobian: Pattern,
    point: Point,
    residuals: Indices,
    level: Indices,
    pattern: Pattern,
    hessian: Floats,
) -> tuple[Pattern, Floats]:
    """The Hessian with what the `level` variables owe to the residuals that follow them. A row
    that has many of them is left out, since it would be dense."""
    rows, columns, height, width = jacobian
    weights = np.zeros(height)
    weights[rows[residuals]] = (
        _diagonal(pattern, hessian)[columns[residuals]] / point.jacobian[residuals] ** 2
    )
    kept = np.isin(columns, level)
    kept &= (np.bincount(rows, kept, height) <= _MOST_TRIED)[rows]
    places, slopes = (rows[kept], columns[kept]), point.jacobian[kept]
    left = csr_array((slopes * weights[rows[kept]], places), shape=(height, width))
    whole = left.T @ csr_array((slopes, places), shape=(height, width))
    whole = (whole + csr_array((hessian, pattern[:2]), shape=(width, width))).tocoo()
    return Pattern(whole.row.astype(np.int64), whole.col.astype(np.int64), width, width), whole.data


@kernel
def _flat(
    pattern: Pattern, hessian: Floats, level: Indices, sizes: Floats, least: float
) -> Indices:
    """The `level` variables that have no curvature, or none once another of them follows."""
    diagonal, is_level = _diagonal(pattern, hessian), np.zeros(len(sizes), np.bool_)
    curvatures = diagonal.copy()
    for column in level:
        is_level[column] = True
    for entry, row in enumerate(pattern.rows):
        other = pattern.columns[entry]
        if other != row and is_level[other] and diagonal[other] > 0:
            left = diagonal[row] - hessian[entry] * hessian[entry] / diagonal[other]
            curvatures[row] = min(curvatures[row], left)
    for column in level:
        is_level[column] = not curvatures[column] * sizes[column] * sizes[column] > least
    return np.flatnonzero(is_level)


@kernel
def _refitted(
    jacobian: Pattern, residuals: Indices, diagonal: Floats, point: Point, bounds: Bounds, held: int
) -> Floats:
    """After a Newton step in the one variable, other than `held`, that gains most by it. The
    `residuals` are taken to follow, as in Gauss and Newton's method."""
    x, ends, gains = point.x.copy(), point.x.copy(), np.zeros(len(point.x))
    slopes, curvatures, residual_of = (
        point.gradient.copy(),
        diagonal.copy(),
        np.full(jacobian.height, -1),
    )
    for entry in residuals:
        residual_of[jacobian.rows[entry]] = entry
    for entry, row in enumerate(jacobian.rows):
        own = residual_of[row]
        if own >= 0:
            column, follows = jacobian.columns[entry], -point.jacobian[entry] / point.jacobian[own]
            slopes[column] += follows * point.gradient[jacobian.columns[own]]
            curvatures[column] += follows * follows * diagonal[jacobian.columns[own]]
    for column, curvature in enumerate(curvatures):
        if column != held and curvature > 0:
            slope, lower, upper = slopes[column], bounds.lower[column], bounds.upper[column]
            ends[column] = min(max(x[column] - slope / curvature, lower), upper)
            step = ends[column] - x[column]
            gains[column] = -step * (slope + curvature * step / 2)
    chosen = np.argmax(gains)
    x[chosen] = ends[chosen]
    return x
