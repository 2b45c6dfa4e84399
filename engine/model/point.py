"""A model at one point, and how far that point is from feasible."""

from typing import NamedTuple

import numpy as np

from engine.support.arrays import Floats
from engine.support.kernel import helper, kernel


class Point(NamedTuple):
    """Values and first derivatives at `x`."""

    x: Floats
    objective: float
    rows: Floats
    gradient: Floats
    jacobian: Floats
    terms: Floats
    term_slopes: Floats
    finite: bool


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def contradict(self) -> bool:
        """Whether some variable or row has no value to take."""
        return _cross(self.lower, self.upper) or _cross(self.row_lower, self.row_upper)


@kernel
def _cross(lower: Floats, upper: Floats) -> bool:
    cross = False
    for index, least in enumerate(lower):
        cross |= least > upper[index] or least == np.inf or upper[index] == -np.inf
    return cross


@helper
def excess(value: float, lower: float, upper: float) -> float:
    """How far a value lies outside an interval. NaN is infinitely far."""
    return max(lower - value, value - upper, 0.0) if np.isfinite(value) else np.inf


@kernel
def all_finite(values: Floats) -> bool:
    finite = True
    for value in values:
        finite &= np.isfinite(value)
    return finite


@kernel
def violations(rows: Floats, bounds: Bounds) -> Floats:
    missed = np.empty(len(rows))
    for row in range(len(rows)):
        missed[row] = excess(rows[row], bounds.row_lower[row], bounds.row_upper[row])
    return missed
