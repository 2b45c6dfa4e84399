"""One step of a stage: a projected search (after Gill and Zhang, 2024), with corrections.

An activity or price that would cross its bound stops short of it alone. Cutting the whole step
for its sake, as is usual, makes a nonconvex model crawl.
"""

from collections.abc import Callable, Mapping

import numpy as np

from engine.model.pattern import largest
from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.globalisation import weight_of
from engine.path.interior.equations import Direction
from engine.path.interior.sides import Sides, gaps_of
from engine.path.interior.stage import BarrierStage, PrimalDualPoint, cost_of, residual_of
from engine.path.precision import NEARBY, ROUNDING
from engine.support.arrays import Floats
from engine.support.kernel import kernel

_TO_THE_BOUNDARY = 0.9
"""The most of a gap or a price that one step may use up."""


def projected_search(
    problem: Problem,
    controls: Mapping[str, float],
    stage: BarrierStage,
    state: PrimalDualPoint,
    towards: Callable[[Floats], Direction],
    is_convex: bool,
) -> tuple[PrimalDualPoint | None, float]:
    """The state that is accepted, if any, and the share of the step that leads there. `towards`
    gives the direction that removes a residual."""
    margin, floor, armijo = controls["meritmargin"], controls["meritfloor"], controls["armijo"]

    def attempt(direction: Direction, length: float) -> tuple[PrimalDualPoint | None, Floats]:
        activities, duals = _projected(
            stage.sides, state.activities, state.duals, direction, length
        )
        point = problem.evaluate(activities[: stage.pattern.width])
        left = residual_of(stage, point.rows, activities, duals)
        if not _accepts(
            stage, state, direction, point, activities, duals, residual, left,
            is_convex, margin, floor, armijo,
        ):  # fmt: skip
            return None, left
        prices = _prices(stage, state, direction, length)
        return PrimalDualPoint(point, activities, duals, prices), left

    residual = target = residual_of(stage, state.point.rows, state.activities, state.duals)
    direction, length, before = towards(residual), 1.0, np.inf
    reached, left = attempt(direction, length)
    for _ in range(int(controls["corrections"])):
        if reached or not _norm(residual) <= _norm(left) < before:
            break
        target, before = target + left, _norm(left)
        reached, left = attempt(towards(target), length)
    while not reached and (length := length * controls["radiuscut"]) >= NEARBY:
        reached, _ = attempt(direction, length)
    return reached, length


@kernel
def _projected(
    sides: Sides, activities: Floats, duals: Floats, direction: Direction, length: float
) -> tuple[Floats, Floats]:
    """The activities and the duals this far along."""
    reached, duals = activities.copy(), duals.copy()
    for index, change in enumerate(direction.activities):
        reached[index] += length * change
    for row, change in enumerate(direction.duals):
        duals[row] += length * change
    for side, owner in enumerate(sides.owners):
        limit = activities[owner] + _TO_THE_BOUNDARY * (sides.bounds[side] - activities[owner])
        if (reached[owner] - limit) * sides.signs[side] < 0:
            reached[owner] = limit
    return reached, duals


@kernel
def _prices(
    stage: BarrierStage, state: PrimalDualPoint, direction: Direction, length: float
) -> Floats:
    sides, prices = stage.sides, gaps_of(stage.sides, state.activities)
    for side, price in enumerate(state.prices):
        pressed = price * direction.activities[sides.owners[side]] * sides.signs[side]
        change = (stage.level * stage.slope - pressed) / prices[side] - price
        prices[side] = max(price + length * change, (1 - _TO_THE_BOUNDARY) * price)
    return prices


@kernel
def _norm(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += abs(value)
    return total


@kernel
def _accepts(
    stage: BarrierStage,
    state: PrimalDualPoint,
    direction: Direction,
    point: Point,
    activities: Floats,
    duals: Floats,
    before: Floats,
    residual: Floats,
    is_convex: bool,
    margin: float,
    floor: float,
    armijo: float,
) -> bool:
    """A step must lower the merit function. Where the stage is convex, Newton is trusted with a
    gain in either cost or residual. No row may come to miss by more than its own scale."""
    present = cost_of(stage, state.point.objective, state.activities, state.duals)
    gain = present + ROUNDING * abs(present) - cost_of(stage, point.objective, activities, duals)
    if not (point.finite and np.isfinite(gain) and largest(residual) <= max(1.0, largest(before))):
        return False
    if is_convex and (gain >= 0 or _norm(residual) <= (1 - armijo) * _norm(before)):
        return True
    for row, missed in enumerate(residual):
        dual = (state.duals[row] + direction.duals[row]) * stage.scales[stage.pattern.width + row]
        weight = weight_of(dual / stage.slope, margin, max(stage.level, floor))
        gain += weight * (abs(before[row]) - abs(missed))
    return gain >= 0
