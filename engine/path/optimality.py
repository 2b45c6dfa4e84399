"""kkt: what a first-order model says could still be gained, relative to the objective's size."""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, largest, transposed_times
from engine.model.point import Bounds, Point
from engine.model.problem import Problem
from engine.model.rows import RowStructure
from engine.path.linearisation import distance, linearise
from engine.path.lp import ElasticForm, LpUnsolved, Subproblem
from engine.path.move import Move
from engine.path.precision import NEGLIGIBLE, OPTIMAL
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import helper, kernel

_MARGIN = 100.0
"""A size below 1 rests on evidence that may mislead, so its variable gets this much more room."""
_SHORT, _EXPECTED = 1e-5, 1e3
"""A step shorter than the first should leave a kkt below the second times its length."""
_SMALL = 1e-7
"""A kkt that is not worth another LP, even if only one set of duals has been tried."""
_FURTHEST = 1e8
"""The most room, in sizes, that a reduced cost above the slope over this can give."""
_CREDIBLE, _ROW_ROUNDING = 1e6, 1e-10
"""The largest scaled multiplier, relative to the slope, that counts in full; and a row's error."""
_LEAST_SHARE = 1e-4
"""Of the objective's variation, for a start at which the objective happens to be near zero."""
_STEEP_SHARE = 1e-2
"""Of a variation above 1, which counts only once no step can be resolved."""


class Optimality(NamedTuple):
    duals: Floats
    kkt: float
    size: float = 1.0
    """The objective's, to which kkt is relative."""


def optimality(
    problem: Problem,
    move: Move,
    sizes: Floats,
    form: ElasticForm,
    first_objective: float,
    known: Floats | None,
    fall: float = 0.0,
) -> Optimality:
    """The best multipliers at hand, and kkt with them: the gain over the objective's size.

    The move's duals are those of x0 within the step bounds; those `known` from the step that led
    to x0 may be better. Where the step is so short that the duals look to blame for a large kkt,
    the best are sought, and at last rounding is allowed for. But in a narrow valley rounding
    hides a true slope, so it cannot explain the objective's recent `fall` away.
    """
    point, bounds, pattern = move.actual, move.bounds, problem.pattern
    duals = _unscaled(move.duals, move.scales.rows, bounds)
    rooms, gain, size, length = _first_look(
        problem.rows, problem.is_nonlinear, point, bounds, duals, sizes,
        move.assumed.x, move.reduced_costs, move.scales.sizes, move.slope,
    )  # fmt: skip
    gain += _uncertain(move.duals, move.slope)
    if size < 1:
        variation = min(_variation_within(problem, point, sizes), 1.0)
        size = max(size, min(variation, abs(first_objective)), _LEAST_SHARE * variation) or 1.0
    if not gain:
        return Optimality(duals=duals, kkt=0.0, size=size)

    def uncertain(duals: Floats) -> float:
        return _uncertain(duals / move.scales.rows, move.slope)

    def better(others: Floats) -> tuple[Floats, float]:
        with_others = _gain(pattern, point, point, others, rooms, bounds) + uncertain(others)
        return (others, with_others) if with_others < gain else (duals, gain)

    if known is not None:
        duals, gain = better(_unscaled(known, np.ones(len(known)), bounds))
    small = _SMALL if known is None else OPTIMAL
    if length > _SHORT or gain <= size * max(small, _EXPECTED * length):
        return Optimality(duals=duals, kkt=gain / size, size=size)
    if pattern.height and (best := best_multipliers(problem, move, rooms, form)) is not None:
        duals, gain = better(best)
    # Across a kink that the LP does not hold, slopes differ by more than rounding.
    if length <= NEGLIGIBLE and gain > size * _SMALL and not problem.has_kinks:
        least = min(gain, fall) / size
        inside = np.minimum(point.x - bounds.lower, bounds.upper - point.x)  # it may be a pole
        blur = np.minimum(NEGLIGIBLE * np.maximum(np.abs(point.x), sizes), _SHORT * np.abs(inside))
        if (beside := problem.evaluate(_aside(point.x, blur, bounds))).finite:
            gain = _gain(pattern, point, beside, duals, rooms, bounds) + uncertain(duals)
        variation = min(_variation_within(problem, point, sizes), abs(first_objective))
        size = max(size, _STEEP_SHARE * variation)
        gain = max(gain, least * size)
    return Optimality(duals=duals, kkt=gain / size, size=size)


def best_multipliers(
    problem: Problem, move: Move, rooms: Floats, form: ElasticForm, aside: bool = True
) -> Floats | None:
    """Those with the least gain: the duals of the LP at x1 in which each variable has its room,
    and standing still is allowed."""
    there = linearise(problem.pattern, move.actual, move.bounds, move.scales)
    there = there._replace(lower=np.minimum(there.lower, 0), upper=np.maximum(there.upper, 0))
    try:
        best = Subproblem(form, there, rooms, radius=1.0).multipliers(largest(move.duals), aside)
    except LpUnsolved:
        return None
    return _unscaled(best, move.scales.rows, move.bounds)


def _variation_within(problem: Problem, point: Point, sizes: Floats) -> float:
    """What the objective's terms change by when every variable moves by about its size."""
    there = problem.evaluate(_aside(point.x, sizes, problem.bounds))
    return _variation(problem.term_rows, problem.pattern.height, point.terms, there.terms)


@kernel
def _unscaled(duals: Floats, row_scales: Floats, bounds: Bounds) -> Floats:
    """In the model's units. One for a bound that its row lacks is rounding, and becomes 0."""
    unscaled = np.zeros(len(duals))
    for row, dual in enumerate(duals):
        if np.isfinite((bounds.row_lower if dual > 0 else bounds.row_upper)[row]):
            unscaled[row] = dual * row_scales[row]
    return unscaled


@kernel
def _uncertain(scaled_duals: Floats, slope: float) -> float:
    """What rounding in the rows is worth at multipliers so large that they certify nothing, as at
    a cusp, where there are none."""
    excess = 0.0
    for dual in scaled_duals:
        excess += max(abs(dual) - _CREDIBLE * slope, 0.0)
    return _ROW_ROUNDING * excess if slope else 0.0


@helper
def _residual(pattern: Pattern, point: Point, duals: Floats) -> Floats:
    """r = ∇f − Jᵀλ."""
    residual = transposed_times(pattern, point.jacobian, duals)
    for column, slope in enumerate(point.gradient):
        residual[column] = slope - residual[column]
    return residual


@helper
def _rooms(
    pattern: Pattern,
    point: Point,
    duals: Floats,
    sizes: Floats,
    x0: Floats,
    reduced_costs: Floats,
    scales: Floats,
    slope: float,
) -> Floats:
    """How far each variable may move: its size.

    One whose size is below max(1, abs(x)) gets a margin. It also gets as far as its residual would
    last at the rate at which this step used it up, as does one held by its step bound.
    """
    rooms, residuals = sizes.copy(), _residual(pattern, point, duals)
    for column, size in enumerate(sizes):
        usual, step = max(1.0, abs(point.x[column])), abs(point.x[column] - x0[column])
        before, lasts = reduced_costs[column] / scales[column], 0.0
        if before * residuals[column] > 0 and step > 0:
            lasts = step / max(1 - residuals[column] / before, 0.0)
        if size < usual:
            rooms[column] = max(size, min(_MARGIN * size, 1.0), min(lasts, usual))
        if abs(reduced_costs[column]) > slope / _FURTHEST and step > _SHORT * size:
            rooms[column] = max(rooms[column], min(lasts, _FURTHEST * size))
    return rooms


@kernel
def _gain(
    pattern: Pattern, point: Point, beside: Point, duals: Floats, rooms: Floats, bounds: Bounds
) -> float:
    """Σ abs(r_j)·room_j + Σ abs(λ_i)·gap_i: stationarity and complementarity in one.

    It is what the Lagrangian says could still be gained, if a variable may move by its room, or
    to its bound if that is nearer, and a row to the bound that its dual belongs to. What r and
    the rows differ by at the point `beside` counts as rounding.
    """
    gain, residuals = 0.0, _residual(pattern, point, duals)
    others = _residual(pattern, beside, duals)
    for column, value in enumerate(point.x):
        residual = residuals[column]
        room = value - bounds.lower[column] if residual > 0 else bounds.upper[column] - value
        firm = max(abs(residual) - abs(others[column] - residual), 0.0)
        gain += firm * min(max(room, 0.0), rooms[column])
    for row, dual in enumerate(duals):
        gap = abs(point.rows[row] - (bounds.row_lower if dual > 0 else bounds.row_upper)[row])
        firm = max(gap - abs(beside.rows[row] - point.rows[row]), 0.0)
        gain += abs(dual) * firm if dual else 0.0
    return gain


@helper
def _objective_size(rows: RowStructure, point: Point, rooms: Floats) -> float:
    """abs(f), but no more than Σ abs(term) + L, so that a constant does not count, and no less
    than min(L, 1), where L = Σ abs(coefficient)·room is what its linear part can vary by."""
    terms, linear, objective = 0.0, 0.0, len(point.rows)
    for term, row in enumerate(rows.term_rows):
        if row == objective:
            terms += abs(point.terms[term])
    for entry, row in enumerate(rows.linear.rows):
        if row == objective:
            column = rows.linear.columns[entry]
            width = rows.bounds.upper[column] - rows.bounds.lower[column]
            linear += abs(rows.coefficients[entry]) * min(rooms[column], width)
    return max(min(abs(point.objective), terms + linear), min(linear, 1.0))


@kernel
def _first_look(
    rows: RowStructure,
    is_nonlinear: Flags,
    point: Point,
    bounds: Bounds,
    duals: Floats,
    sizes: Floats,
    x0: Floats,
    reduced_costs: Floats,
    scales: Floats,
    slope: float,
) -> tuple[Floats, float, float, float]:
    """The rooms, the gain, the objective's size and the step's length, in one call."""
    rooms = _rooms(rows.jacobian, point, duals, sizes, x0, reduced_costs, scales, slope)
    size = _objective_size(rows, point, rooms)
    for column, scale in enumerate(scales):
        if not is_nonlinear[column]:  # it must be able to follow the others in its rows
            rooms[column] = max(rooms[column], scale)
    gain = _gain(rows.jacobian, point, point, duals, rooms, bounds)
    return rooms, gain, size, distance(point.x, x0, sizes, is_nonlinear)


@kernel
def _aside(x: Floats, distances: Floats, bounds: Bounds) -> Floats:
    """Each variable moved by a half to all of its distance, unevenly, towards its far bound."""
    aside = np.empty(len(x))
    for column, value in enumerate(x):
        reach = distances[column] * (1 - column % 5 / 8)
        above, below = bounds.upper[column] - value, value - bounds.lower[column]
        aside[column] = value + (min(reach, above) if above >= below else -min(reach, below))
    return aside


@kernel
def _variation(term_rows: Indices, objective: int, terms: Floats, terms_there: Floats) -> float:
    variation = 0.0
    for term, row in enumerate(term_rows):
        if row == objective and np.isfinite(terms_there[term]):
            variation += abs(terms_there[term] - terms[term])
    return variation
