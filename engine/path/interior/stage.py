"""The penalty-barrier problem of one stage (Fiacco and McCormick, 1968):

minimise    f(x) + ½·Σ D_i·y_i² − μ·Σ log(gap)
subject to  c(x) − s + D·y = 0,

where the *activities* v = (x, s) stay strictly within the model's bounds. A row gives way by D·y,
so every stage is feasible, and the duals y are bounded even where the rows are dependent.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.model.pattern import dot, largest, transposed_times
from engine.model.point import Point
from engine.path.interior.phase_setup import PhaseSetup
from engine.support.arrays import Floats
from engine.support.kernel import kernel

_STIFFEST, _LEAST_GIVE = 1e3, 1e-16
"""How far a row's stiffness grows as μ falls, and the least D of a scaled row."""


class PrimalDualPoint(NamedTuple):
    point: Point
    activities: Floats
    duals: Floats
    prices: Floats
    """The multiplier of each side."""


class BarrierStage:
    """The problem for μ = level·slope. It reports in its `scales`, and relative to that slope."""

    def __init__(
        self, setup: PhaseSetup, level: float, scales: Floats, slope: float, drag: Floats
    ) -> None:
        """`drag` is a cost per unit of μ, which keeps an activity with one bound near it."""
        self.problem, self.sides = setup.problem, setup.sides
        self.level, self.scales, self.slope = level, scales, slope
        self.weight, self.width = level * slope, setup.problem.pattern.width
        self._drag, rows = self.weight * drag, scales[self.width :]
        self._row_scales = self.sides.used[self.width :] / rows
        # D falls faster than μ, so that a quality that is just missed shows while flows can move.
        grown = np.minimum(setup.stiffness / math.sqrt(math.sqrt(level)), _STIFFEST)
        stiffness = np.maximum(setup.stiffness, grown)
        self.give = np.maximum(level / (stiffness * stiffness), _LEAST_GIVE)
        """D, as it is scaled."""
        self._give = self.give * rows * rows / slope

    def scaled(self, duals: Floats) -> Floats:
        scaled: Floats = duals * self.scales[self.width :] / self.slope
        return scaled

    def missed(self, rows: Floats, activities: Floats) -> Floats:
        """c(x) − s."""
        missed: Floats = (rows - activities[self.width :]) * self._row_scales
        return missed

    def residual(self, rows: Floats, activities: Floats, duals: Floats) -> Floats:
        return self.missed(rows + self._give * duals, activities)

    def cost(self, objective: float, activities: Floats, duals: Floats) -> float:
        barrier = self.weight * _sum_of_logs(self.sides.gaps(activities))
        penalty = dot(duals, self._give * duals) / 2
        return (objective + penalty + dot(self._drag, activities) - barrier) / self.slope

    def gradient(self, state: PrimalDualPoint, prices: Floats) -> Floats:
        """Of the Lagrangian in the activities, at these prices for the sides."""
        point, sides = state.point, self.sides
        pull = transposed_times(self.problem.pattern, point.jacobian, state.duals)
        gradient = np.concatenate((point.gradient - pull, state.duals)) + self._drag
        gradient -= sides.total(prices * sides.signs)
        scaled: Floats = gradient * sides.movable * self.scales / self.slope
        return scaled

    def error(self, state: PrimalDualPoint) -> float:
        """How far the stage is from solved. Large multipliers excuse a dual error."""
        sides, scales = self.sides, self.scales
        multipliers = dot(np.abs(state.duals), scales[self.width :])
        multipliers += dot(state.prices, scales[sides.owners])
        usual = max(1.0, multipliers / self.slope / max(len(state.duals) + len(state.prices), 1))
        off_centre = largest(sides.gaps(state.activities) * state.prices - self.weight) / self.slope
        dual = max(largest(self.gradient(state, state.prices)), off_centre) / usual
        return max(dual, largest(self.residual(state.point.rows, state.activities, state.duals)))

    def freedom(self, state: PrimalDualPoint) -> Floats:
        """Per activity, its least gap over price: above 1 if no bound holds it."""
        sides, scales = self.sides, self.scales[self.sides.owners]
        ratios = sides.gaps(state.activities) / state.prices * self.slope / (scales * scales)
        freedom = np.where(sides.movable, np.inf, 0.0)
        np.minimum.at(freedom, sides.owners, ratios)
        return freedom


@kernel
def _sum_of_logs(values: Floats) -> float:
    """As the logarithm of their product, which is kept in range by powers of two."""
    product, exponent = 1.0, 0
    for value in values:
        product *= max(value, 0.0)
        if not 1e-100 < product < 1e100:
            product, more = math.frexp(product)
            exponent += more
    return math.log(product) + exponent * math.log(2.0) if product > 0 else -np.inf
