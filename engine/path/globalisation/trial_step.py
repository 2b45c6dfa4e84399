"""What the LP proposes, which is measured as it is and may then be improved on or refused."""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import largest
from engine.model.point import Bounds, Point
from engine.path.linearisation import Linearisation
from engine.path.lp import LpStep
from engine.support.arrays import Flags

_WORTHWHILE = 1e-6
"""A gain, relative to the objective's slope."""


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
        costs, width = self.lp.reduced_costs, len(self.lp.step)
        room = np.where(
            costs > 0, -self.linearisation.lower[:width], self.linearisation.upper[:width]
        )
        return largest(costs * np.minimum(room, 1.0)) > _WORTHWHILE * self.lp.slope
