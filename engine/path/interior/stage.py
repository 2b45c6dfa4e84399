"""The penalty-barrier problem of one stage (Fiacco and McCormick, 1968):

minimise    f(x) + ½·Σ D_i·y_i² − μ·Σ log(gap)
subject to  c(x) − s + D·y = 0,

where the *activities* v = (x, s) stay strictly within the model's bounds. A row gives way by D·y,
so every stage is feasible, and the duals y are bounded even where the rows are dependent.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, largest, transposed_times
from engine.model.point import Point
from engine.path.interior.sides import Sides, gaps_of
from engine.path.precision import ROUNDING
from engine.support.arrays import Floats
from engine.support.kernel import helper, kernel

_STIFFEST = 1e3
"""How far a row's stiffness grows as μ falls."""


class PrimalDualPoint(NamedTuple):
    point: Point
    activities: Floats
    duals: Floats
    prices: Floats
    """The multiplier of each side."""


class BarrierStage(NamedTuple):
    """The problem for μ = level·slope. It reports in its `scales`, and relative to that slope."""

    sides: Sides
    pattern: Pattern
    level: float
    scales: Floats
    slope: float
    drag: Floats
    """A cost per unit of μ, which keeps a variable with one bound near it."""
    give: Floats
    """D, as it is scaled."""


@kernel
def give_at(level: float, stiffness: Floats) -> Floats:
    """D falls faster than μ, so that a quality that is just missed shows while flows can move."""
    give = np.empty(len(stiffness))
    for row, least in enumerate(stiffness):
        grown = max(least, min(least / math.sqrt(math.sqrt(level)), _STIFFEST))
        give[row] = max(level / (grown * grown), ROUNDING * ROUNDING)
    return give


@kernel
def residual_of(stage: BarrierStage, rows: Floats, activities: Floats, duals: Floats) -> Floats:
    """c(x) − s + D·y."""
    width, residual = stage.pattern.width, np.zeros(len(rows))
    for row, value in enumerate(rows):
        if stage.sides.used[width + row]:
            scale = stage.scales[width + row]
            residual[row] = (value - activities[width + row]) / scale
            residual[row] += stage.give[row] * duals[row] * scale / stage.slope
    return residual


@helper
def _sum_of_logs(values: Floats) -> float:
    """As the logarithm of their product, which is kept in range by powers of two."""
    product, exponent = 1.0, 0
    for value in values:
        product *= max(value, 0.0)
        if not 1e-100 < product < 1e100:
            product, more = math.frexp(product)
            exponent += more
    return math.log(product) + exponent * math.log(2.0) if product > 0 else -np.inf


@helper
def cost_of(stage: BarrierStage, objective: float, activities: Floats, duals: Floats) -> float:
    penalty, barrier = 0.0, _sum_of_logs(gaps_of(stage.sides, activities))
    for row, dual in enumerate(duals):
        scaled = dual * stage.scales[stage.pattern.width + row] / stage.slope
        penalty += stage.give[row] * scaled * scaled / 2
    return objective / stage.slope + penalty + stage.level * (dot(stage.drag, activities) - barrier)


@helper
def gradient_of(stage: BarrierStage, state: PrimalDualPoint, prices: Floats) -> Floats:
    """Of the Lagrangian in the activities, at these prices for the sides."""
    point, sides, gradient = state.point, stage.sides, np.empty(len(state.activities))
    for column, pull in enumerate(transposed_times(stage.pattern, point.jacobian, state.duals)):
        gradient[column] = point.gradient[column] - pull
    for row, dual in enumerate(state.duals):
        gradient[stage.pattern.width + row] = dual
    for side, owner in enumerate(sides.owners):
        gradient[owner] -= prices[side] * sides.signs[side]
    for index, scale in enumerate(stage.scales):
        slope = gradient[index] / stage.slope + stage.level * stage.drag[index]
        gradient[index] = slope * scale if sides.movable[index] else 0.0
    return gradient


@kernel
def error_of(stage: BarrierStage, state: PrimalDualPoint) -> float:
    """How far the stage is from solved. Large multipliers excuse a dual error."""
    dual, multipliers = largest(gradient_of(stage, state, state.prices)), 0.0
    for row, value in enumerate(state.duals):
        multipliers += abs(value) * stage.scales[stage.pattern.width + row]
    for side, gap in enumerate(gaps_of(stage.sides, state.activities)):
        multipliers += state.prices[side] * stage.scales[stage.sides.owners[side]]
        dual = max(dual, abs(gap * state.prices[side] / stage.slope - stage.level))
    usual = max(1.0, multipliers / stage.slope / max(len(state.duals) + len(state.prices), 1))
    residual = residual_of(stage, state.point.rows, state.activities, state.duals)
    return max(dual / usual, largest(residual))


def freedom_of(stage: BarrierStage, state: PrimalDualPoint) -> Floats:
    """Per activity, its least gap over price: above 1 if no bound holds it."""
    sides, scales = stage.sides, stage.scales[stage.sides.owners]
    ratios = gaps_of(sides, state.activities) / state.prices * stage.slope / (scales * scales)
    freedom = np.where(sides.movable, np.inf, 0.0)
    np.minimum.at(freedom, sides.owners, ratios)
    return freedom
