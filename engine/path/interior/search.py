"""One step of a stage: a projected search (after Gill and Zhang, 2024), with corrections.

An activity or price that would cross its bound stops short of it alone. Cutting the whole step
for its sake, as is usual, makes a nonconvex model crawl.
"""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import dot, largest
from engine.path.interior.equations import Direction, PrimalDualEquations
from engine.path.interior.stage import BarrierStage, PrimalDualPoint
from engine.support.arrays import Floats, clip

_TO_THE_BOUNDARY = 0.9
"""The most of a gap or a price that one step may use up."""
_OVERSHOOT = 100.0
"""A step is at most this many times as long as to the first bound."""
_CUTS, _CORRECTIONS = 12, 2
"""Most halvings of a step, and most second-order corrections before them."""
_MARGIN, _LEAST_WEIGHT, _SQUARE = 1.5, 0.03, 10.0
"""In the merit function a residual r weighs max(level, the second) + the first times abs(dual)
+ the third times abs(r)."""
_GAIN, _ROUNDING = 1e-5, 1e-14
"""A relative change in the residual that counts, and one in the cost that does not."""
_SPREAD = 1e10
"""A price stays within this factor of μ / gap."""


class SearchStep(NamedTuple):
    state: PrimalDualPoint | None
    """None if no step was accepted."""
    length: float
    cuts: int


class ProjectedSearch:
    def __init__(
        self,
        stage: BarrierStage,
        equations: PrimalDualEquations,
        state: PrimalDualPoint,
        convex: bool,
    ) -> None:
        self._stage, self._equations, self._state, self._convex = stage, equations, state, convex
        self._gaps = stage.sides.gaps(state.activities)
        self._box = stage.sides.towards(state.activities, _TO_THE_BOUNDARY)
        self._residual = stage.residual(state.point.rows, state.activities, state.duals)
        self._cost = stage.cost(state.point.objective, state.activities, state.duals)

    def step(self) -> SearchStep:
        residual = target = self._residual
        direction, length = corrected, reach = self._towards(residual)
        before = np.inf
        for correction in range(1 + _CORRECTIONS):
            reached, left = self._attempt(corrected, reach)
            if reached:
                return SearchStep(state=reached, length=reach, cuts=0)
            if correction == _CORRECTIONS or not _norm(residual) <= _norm(left) < before:
                break
            target, before = target + (left - (1 - reach) * residual) / reach, _norm(left)
            corrected, reach = self._towards(target)
        for cuts in range(1, _CUTS):
            length /= 2
            if reached := self._attempt(direction, length)[0]:
                return SearchStep(state=reached, length=length, cuts=cuts)
        return SearchStep(state=None, length=0.0, cuts=_CUTS)

    def _towards(self, residual: Floats) -> tuple[Direction, float]:
        direction = self._equations.solve(residual)
        narrowing = np.maximum(-self._stage.sides.widening(direction.activities) / self._gaps, 0)
        return direction, _OVERSHOOT / max(largest(narrowing), _OVERSHOOT)

    def _attempt(
        self, direction: Direction, length: float
    ) -> tuple[PrimalDualPoint | None, Floats]:
        """The state this far along, if it is accepted; and its residual."""
        stage, state, sides = self._stage, self._state, self._stage.sides
        activities = clip(state.activities + length * direction.activities, *self._box)
        duals, x = state.duals + length * direction.duals, activities[: stage.width]
        objective, rows = stage.problem.values(x)
        residual = stage.residual(rows, activities, duals)
        accepted = self._accepts(stage.cost(objective, activities, duals), residual, direction)
        if not (accepted and (point := stage.problem.evaluate(x)).finite):
            return None, residual
        pressed = state.prices * sides.widening(direction.activities)
        change = (stage.weight - pressed) / self._gaps - state.prices
        prices = np.maximum(state.prices + length * change, (1 - _TO_THE_BOUNDARY) * state.prices)
        central = stage.weight / sides.gaps(activities)
        prices = clip(prices, central / _SPREAD, central * _SPREAD)
        return PrimalDualPoint(
            point=point, activities=activities, duals=duals, prices=prices
        ), residual

    def _accepts(self, cost: float, residual: Floats, direction: Direction) -> bool:
        """A step must lower the merit function. Where the stage is convex, Newton is trusted with
        a gain in either cost or residual. No row may come to miss by more than its own scale."""
        stage, before = self._stage, self._residual
        if not (np.isfinite(cost) and largest(residual) <= max(1.0, largest(before))):
            return False
        gain = self._cost + _ROUNDING * abs(self._cost) - cost
        if self._convex and (gain >= 0 or _norm(residual) <= (1 - _GAIN) * _norm(before)):
            return True
        duals = np.abs(stage.scaled(self._state.duals + direction.duals))
        weights = _MARGIN * duals + max(stage.level, _LEAST_WEIGHT)

        def penalty(residual: Floats) -> float:
            return dot(weights, np.abs(residual)) + _SQUARE * dot(residual, residual)

        return penalty(residual) - penalty(before) <= gain


def _norm(values: Floats) -> float:
    return dot(values, np.sign(values))
