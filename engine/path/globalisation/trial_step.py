"""What the LP proposes, which is measured as it is and may then be improved on or refused."""

from typing import NamedTuple

import numpy as np

from engine.model.point import Bounds, Point
from engine.path.globalisation.step_bounds import sits_on
from engine.path.linearisation import Linearisation, Scales
from engine.path.lp import LpStep
from engine.path.move import Move
from engine.path.precision import OPTIMAL
from engine.support.arrays import Flags, Floats
from engine.support.kernel import kernel


class TrialStep(NamedTuple):
    """From the assumed point x0 to the actual point x1."""

    assumed: Point
    bounds: Bounds
    """Those that the LP was given."""
    linearisation: Linearisation
    lp: LpStep
    actual: Point
    held: Flags
    """The determined variables that cascading left at x0."""
    radius: float
    """Δ, the largest step bound in force over its variable's size; 0 if there is none."""

    def is_held_back(self) -> bool:
        """Whether the reduced costs show a variable that could gain by going further."""
        return _best_gain(self.linearisation, self.lp.reduced_costs) > OPTIMAL * self.lp.slope

    def as_move(self, step_bounds: Floats) -> Move:
        lp, linearisation = self.lp, self.linearisation
        if lp.resting is not None:
            step_bounds = np.where(lp.resting, 0, step_bounds)
        return Move(
            assumed=self.assumed,
            actual=self.actual,
            bounds=self.bounds,
            scales=Scales(sizes=linearisation.sizes, rows=linearisation.row_scales),
            duals=lp.duals,
            reduced_costs=lp.reduced_costs,
            slope=lp.slope,
            held=self.held,
            step_bound_multipliers=_step_bound_multipliers(
                linearisation, lp.step, lp.reduced_costs, step_bounds
            ),
            radius=self.radius,
        )


@kernel
def _best_gain(linearisation: Linearisation, reduced_costs: Floats) -> float:
    """Of one variable that goes to its bound, or as far as its size."""
    gain = 0.0
    for column, cost in enumerate(reduced_costs):
        room = -linearisation.lower[column] if cost > 0 else linearisation.upper[column]
        gain = max(gain, abs(cost * min(room, 1.0)))
    return gain


@kernel
def _step_bound_multipliers(
    linearisation: Linearisation, step: Floats, reduced_costs: Floats, step_bounds: Floats
) -> Floats:
    """abs(reduced cost), in the model's units, of each variable that sits on a step bound that is
    tighter than its own bound; zero for the others."""
    multipliers = np.zeros(len(step))
    for column, bound in enumerate(step_bounds):
        size = linearisation.sizes[column]
        room = linearisation.upper[column] if step[column] > 0 else -linearisation.lower[column]
        if sits_on(step[column] * size, bound) and bound / size < room:
            multipliers[column] = abs(reduced_costs[column]) / size
    return multipliers
