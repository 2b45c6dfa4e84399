"""The bounds that a barrier keeps the activities from."""

from typing import NamedTuple

import numpy as np

from engine.model.point import Bounds
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import kernel


class Sides(NamedTuple):
    """A *side* is a finite bound of an activity that can move."""

    owners: Indices
    signs: Floats
    """1 for a lower bound, and −1 for an upper."""
    bounds: Floats
    movable: Flags
    """Per activity."""
    used: Flags
    """The unknowns of the Newton equations: variables that can move, and rows with a bound."""


def sides_of(bounds: Bounds) -> Sides:
    ends = np.concatenate((bounds.lower, bounds.row_lower, bounds.upper, bounds.row_upper))
    lower, upper = ends = ends.reshape(2, -1)
    movable, is_finite = lower < upper, np.isfinite(ends)
    is_upper, owners = np.nonzero(movable & is_finite)
    used = is_finite[0] | is_finite[1]
    used[: len(bounds.lower)] = movable[: len(bounds.lower)]
    return Sides(
        owners.copy(), np.where(is_upper, -1.0, 1.0), ends[is_upper, owners], movable, used
    )


@kernel
def gaps_of(sides: Sides, activities: Floats) -> Floats:
    gaps = np.empty(len(sides.owners))
    for side, owner in enumerate(sides.owners):
        gaps[side] = (activities[owner] - sides.bounds[side]) * sides.signs[side]
    return gaps
