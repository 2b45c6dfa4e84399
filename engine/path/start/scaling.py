"""Scaling: the LP's variables in their sizes, and each row's largest entry near 1."""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import Pattern, largest_by
from engine.model.point import Point
from engine.model.problem import Problem
from engine.model.rows import RowStructure, parts_of
from engine.path.linearisation import Scales
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

_SMALLEST_COLUMN = 1e-8
"""A linear variable's size grows by at most the inverse of this."""
WIDEST = 1e5
"""A range says nothing of a variable's scale if it is this many times its size, or the inverse."""


def is_boxed(widths: Floats, sizes: Floats) -> Flags:
    return (widths < WIDEST * sizes) & (widths > sizes / WIDEST)


class Scaling:
    def __init__(self, problem: Problem, controls: Mapping[str, float]) -> None:
        self._problem, self._enabled = problem, bool(controls["scaling"])
        self._floor, self._drift = controls["rowscalefloor"], controls["rowscaledrift"]
        pattern = problem.pattern
        self.last = Scales(sizes=np.ones(pattern.width), rows=np.ones(pattern.height))
        self._peaks = np.zeros(pattern.height)

    def scales(self, point: Point, sizes: Floats) -> Scales:
        """Without `scaling`, every one is 1."""
        if self._enabled:
            self.last, self._peaks = _equilibrate(
                self._problem.rows, self._problem.is_nonlinear, point, sizes,
                self.last.rows, self._peaks, self._floor, self._drift,
            )  # fmt: skip
        return self.last


@helper
def _raise_sizes(
    pattern: Pattern, scaled: Floats, row_scales: Floats, keeps: Flags, sizes: Floats
) -> None:
    """Bring each column's largest entry up to 1, unless its variable `keeps` its size."""
    for entry, row in enumerate(pattern.rows):
        scaled[entry] *= row_scales[row]
    for column, size in enumerate(largest_by(pattern.columns, scaled, pattern.width)):
        if 0 < size < 1 and not keeps[column]:
            sizes[column] /= max(size, _SMALLEST_COLUMN)


@kernel
def equilibrated(
    pattern: Pattern, jacobian: Floats, sizes: Floats, movable: Flags, keeps: Flags, floor: float
) -> Scales:
    """As `Scaling` has them, but with no memory, and by the `movable` variables alone."""
    scaled, sizes = np.empty(len(jacobian)), sizes.copy()
    for entry, column in enumerate(pattern.columns):
        scaled[entry] = jacobian[entry] * sizes[column] * movable[column]
    row_scales = largest_by(pattern.rows, scaled, pattern.height)
    for row, size in enumerate(row_scales):
        row_scales[row] = 1 / max(size, floor) if size > 0 else 1.0
    _raise_sizes(pattern, scaled, row_scales, keeps, sizes)
    return Scales(sizes=sizes, rows=row_scales)


@kernel
def _equilibrate(
    rows: RowStructure,
    is_nonlinear: Flags,
    point: Point,
    sizes: Floats,
    row_scales: Floats,
    peaks: Floats,
    floor: float,
    drift: float,
) -> tuple[Scales, Floats]:
    """Scales that bring each row's largest entry near 1, and then each linear column's.

    A row is not magnified just because it is flat or vanishes here: its largest entry counts as at
    least floor·min(1, peak), where its *peak* is the most that it has been, or its side. Its scale
    changes only when it is off by `drift`, so that the merit function settles.
    """
    pattern, parts = rows.jacobian, parts_of(rows, point)
    sizes, row_scales, peaks = sizes.copy(), row_scales.copy(), peaks.copy()
    scaled = np.empty(len(point.jacobian))
    for entry, column in enumerate(pattern.columns):
        scaled[entry] = point.jacobian[entry] * sizes[column]
    for row, size in enumerate(largest_by(pattern.rows, scaled, pattern.height)):
        peaks[row] = max(peaks[row], size, parts.magnitude[row])
        peak, side = peaks[row] or 1.0, parts.side[row] or 1.0
        size = max(size, floor * min(1.0, peak, side))
        if not 1 / drift <= size * row_scales[row] <= drift:
            row_scales[row] = 1 / size
    _raise_sizes(pattern, scaled, row_scales, is_nonlinear, sizes)
    return Scales(sizes=sizes, rows=row_scales), peaks
