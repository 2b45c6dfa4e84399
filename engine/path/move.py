"""An iteration as it is measured, whichever solver made it."""

from typing import NamedTuple

from engine.model.point import Bounds, Point
from engine.path.linearisation import Scales
from engine.support.arrays import Flags, Floats


class Move(NamedTuple):
    """From the assumed point x0 to the actual point x1."""

    assumed: Point
    actual: Point
    bounds: Bounds
    scales: Scales

    # At x0 and in those scales, for the objective that is minimised.
    duals: Floats
    reduced_costs: Floats
    slope: float
    """‖g‖∞."""

    held: Flags
    """The determined variables that cascading left at x0."""
    step_bound_multipliers: Floats
    """Per variable, in the model's units."""
    radius: float
    """The largest step bound in force over its variable's size; 0 if there is none, and NaN if
    that is not known."""
