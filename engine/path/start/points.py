"""Starting points: inside the bounds, on the linear rows, and where the model is defined."""

import itertools
import random
from collections.abc import Iterator

import numpy as np

from engine.model.pattern import Pattern, largest, largest_by
from engine.model.point import Bounds, Point, violations
from engine.model.problem import Problem
from engine.path.lp import LinearProgram, LpUnsolved, simplex_for
from engine.path.precision import TOLERANCE
from engine.path.start.scaling import WIDEST
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, clip
from engine.support.kernel import kernel

_GOLDEN = 0.6180339887498949
"""Its multiples, modulo 1, spread more evenly than those of any other number."""
FINEST = 1e-6
"""The least that a variable's unit is of its value, which may be far from its origin."""
_VIOLENT, _SHORTER, _SHORTER_OFFSETS = 1e3, 1e-2, 7
"""An offset that multiplies a term by more than this is cut to this share, at most so often."""
_DEPTHS = (1e-4, 1e-2, 1e-1, 1.0, 10.0)
"""How far inwards, relative to its size, an undefined start is moved in turn."""
_RANDOM_TRIES, _WIDENING = 40, 4
"""Then so many random points are tried, each pair from a box this much wider than the last."""


@kernel
def uneven(count: int) -> Floats:
    """Numbers from a half to 1, which break a model's symmetries."""
    numbers = np.empty(count)
    for index in range(count):
        numbers[index] = 0.5 + (index + 1) * _GOLDEN % 1 / 2
    return numbers


@kernel
def inward(bounds: Bounds, x: Floats, distance: Floats) -> Floats:
    """Move each value to the side with more room, by an uneven half to all of `distance`."""
    moved = uneven(len(x))
    for column, value in enumerate(x):
        above, below = bounds.upper[column] - value, value - bounds.lower[column]
        reach = min(distance[column], max(above, below) / 2)
        moved[column] = value + (reach if above >= below else -reach) * moved[column]
    return moved


@kernel
def _without_slopes(terms: Pattern, slopes: Floats) -> Flags:
    """The variables that have no slope in any term, and are in a term that has none at all."""
    sloped, term_sloped = np.zeros(terms.width, np.bool_), np.zeros(terms.height, np.bool_)
    for entry, slope in enumerate(slopes):
        sloped[terms.columns[entry]] |= slope != 0
        term_sloped[terms.rows[entry]] |= slope != 0
    flat = np.zeros(terms.width, np.bool_)
    for entry, column in enumerate(terms.columns):
        flat[column] |= not (sloped[column] or term_sloped[terms.rows[entry]])
    return flat


def given_start(problem: Problem, offset: float, units: Floats | float = 1.0) -> Point:
    """The model's start, with zero for a value that is not given.

    Zero is a stationary point of x·y. So such a value is moved `offset` inwards, and so is a
    given one that has no slope.
    """
    missing, bounds, terms = np.isnan(problem.start), problem.bounds, problem.term_pattern
    point = problem.evaluate(
        clip(np.where(missing, 0.0, problem.start), bounds.lower, bounds.upper)
    )
    flat = _without_slopes(terms, point.term_slopes) & ~missing & (bounds.lower < bounds.upper)
    if not (missing.any() or flat.any()):
        return point
    sizes = np.maximum(1, np.abs(point.x) * np.where(missing, 1.0, FINEST))
    distances = np.where(missing | flat, offset * np.minimum(sizes * units, problem.widths), 0.0)
    for _ in range(_SHORTER_OFFSETS):
        x = inward(bounds, point.x, distances)
        back = 2 * point.x - x
        downhill = (
            (point.gradient * (x - point.x) > 0) & (bounds.lower < back) & (back < bounds.upper)
        )
        moved = problem.evaluate(np.where(downhill & flat, back, x))
        tame = np.abs(moved.terms) <= _VIOLENT * np.maximum(1, np.abs(point.terms))
        wild = terms.columns[(np.isfinite(point.terms) & ~tame)[terms.rows]]
        if not distances[wild].any():
            break
        distances[wild] *= _SHORTER
    return moved


def random_fractions(seed: str, count: int) -> Floats:
    generator = random.Random(seed)  # Python promises that this stream never changes
    return np.array([generator.random() for _ in range(count)])


def random_start(
    bounds: Bounds, centre: Floats, reach: Floats, seed: str, even: bool = False
) -> Floats:
    """Between a variable's bounds; where one is missing, within `reach` of the centre.

    Unless it is `even`, low values are favoured, as most flows of a good network design are zero.
    """
    fractions = random_fractions(seed, len(centre))
    boxed = bounds.upper - bounds.lower < WIDEST * reach
    lower = np.where(boxed, bounds.lower, np.maximum(bounds.lower, centre - reach))
    upper = np.where(boxed, bounds.upper, np.minimum(bounds.upper, centre + reach))
    start: Floats = lower + (fractions if even else fractions * fractions) * (upper - lower)
    return start


def usable_start(problem: Problem, x: Floats, work: Work) -> Point:
    """The nearest point on the linear rows, or one further in if the model is undefined there.

    If it is undefined wherever it is tried, that nearest point all the same.
    """
    nearest = _projected(problem, x, work)
    candidates = itertools.chain([nearest], _further_in(problem, nearest, work))
    return next((point for point in candidates if point.finite), nearest)


def _further_in(problem: Problem, first: Point, work: Work) -> Iterator[Point]:
    for depth in _DEPTHS:
        inside = inward(problem.bounds, first.x, depth * np.maximum(1, np.abs(first.x)))
        yield _projected(problem, inside, work)
        yield problem.evaluate(inside)  # off the linear rows, which the first LPs then repair
    for attempt in range(_RANDOM_TRIES):
        reach = float(_WIDENING ** (attempt // 2)) * np.maximum(1, np.abs(first.x))
        yield _projected(problem, random_start(problem.bounds, first.x, reach, str(attempt)), work)


def _projected(problem: Problem, x: Floats, work: Work) -> Point:
    """The y within the bounds and linear rows with the least Σ abs(y − x) / max(1, abs(x))."""
    point, pattern, bounds = problem.evaluate(x), problem.pattern, problem.bounds
    linear = ~problem.is_nonlinear_row
    if not TOLERANCE < largest(violations(point.rows, bounds)[linear]) < np.inf:
        return point

    # A column for each variable's move up, then one for its move down.
    kept, width = linear[pattern.rows], len(x)
    rows, columns, values = pattern.rows[kept], pattern.columns[kept], point.jacobian[kept]
    scales = np.minimum(largest_by(rows, values, pattern.height), 1.0)
    scales[scales == 0] = 1.0
    values = values / scales[rows]
    moves = Pattern(
        rows=np.tile(rows, 2),
        columns=np.append(columns, columns + width),
        height=len(linear),
        width=2 * width,
    )
    program = LinearProgram(
        lower=np.zeros(2 * width),
        upper=np.append(bounds.upper - x, x - bounds.lower),
        row_lower=np.where(linear, (bounds.row_lower - point.rows) / scales, -np.inf),
        row_upper=np.where(linear, (bounds.row_upper - point.rows) / scales, np.inf),
        matrix=np.append(values, -values),
    )
    try:
        move = (
            simplex_for(moves, work).solve(np.tile(1 / np.maximum(1, np.abs(x)), 2), program).values
        )
    except LpUnsolved:
        return point  # the LPs' slacks will tell whether the rows miss by a hair or by a mile
    return problem.evaluate(clip(x + move[:width] - move[width:], bounds.lower, bounds.upper))
