"""Units for linear variables that dwarf all their rows, as a polynomial's coefficients do.

With a unit of 1 they would set those rows' scales, and the LP would lose sight of the nonlinear
variables there.
"""

import numpy as np

from engine.model.pattern import largest, largest_by
from engine.model.point import Point
from engine.model.problem import Problem
from engine.support.arrays import Floats

_DWARFING = 1e4
"""The least ratio of entries, in some row, that calls for a unit."""


def with_small_units(problem: Problem, start: Point, units: Floats) -> Floats:
    """Such a variable has only linear rows, and in each a larger entry than any nonlinear one.
    Its unit makes the largest of those ratios 1."""
    pattern = problem.pattern
    if largest(start.jacobian) < _DWARFING:
        return units
    entries = np.abs(start.jacobian) * np.maximum(units, np.abs(start.x))[pattern.columns]
    peaks = largest_by(
        pattern.rows, entries * problem.is_nonlinear[pattern.columns], pattern.height
    )
    peaks[problem.is_nonlinear_row | (peaks == 0)] = np.inf
    ratios = np.abs(start.jacobian) / peaks[pattern.rows]
    most = largest_by(pattern.columns, ratios, pattern.width)
    always = np.bincount(pattern.columns, ratios < 1, pattern.width) == 0
    return np.where(always & (most >= _DWARFING) & np.isinf(problem.widths), 1 / most, units)
