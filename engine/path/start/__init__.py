"""Where a descent starts, and the units in which it works."""

from engine.path.start.plans import (
    FEW,
    Plan,
    about_works,
    has_little_freedom,
    is_blend,
    is_large,
    is_mostly_products,
    product_rows,
    was_solved,
)
from engine.path.start.points import (
    given_start,
    inward,
    random_fractions,
    random_start,
    uneven,
    usable_start,
)
from engine.path.start.scaling import Scaling, equilibrated, is_boxed
from engine.path.start.small_units import with_small_units
from engine.path.start.units import Units, large_units

__all__ = [
    "FEW",
    "Plan",
    "Scaling",
    "Units",
    "about_works",
    "equilibrated",
    "given_start",
    "has_little_freedom",
    "inward",
    "is_blend",
    "is_boxed",
    "is_large",
    "is_mostly_products",
    "large_units",
    "product_rows",
    "random_fractions",
    "random_start",
    "uneven",
    "usable_start",
    "was_solved",
    "with_small_units",
]
