"""Where a descent starts, and the units in which it works."""

from engine.path.start.points import given_start, inward, random_start, uneven, usable_start
from engine.path.start.scaling import Scaling
from engine.path.start.small_units import with_small_units
from engine.path.start.units import Units, large_units

__all__ = [
    "Scaling",
    "Units",
    "given_start",
    "inward",
    "large_units",
    "random_start",
    "uneven",
    "usable_start",
    "with_small_units",
]
