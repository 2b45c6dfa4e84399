"""What the stages of one interior phase share: the bounds, the scales and the rows' stiffness."""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import largest, largest_by
from engine.model.point import Point
from engine.model.problem import Hessian, Problem
from engine.path.interior.sides import sides_of
from engine.path.start import equilibrated, inward, is_boxed, product_rows, uneven
from engine.support.arrays import Flags, Floats, clip

_DRAG = 1e-2
"""A variable with one bound goes about the inverse of this from it, in its scale."""
_TILT = 1e-2
"""An uneven drag. Without it, identical units would share their load equally all the way, even
where that is the worst that they can do."""
_NEARBY, _FADED = 10.0, 1e-8
"""A variable fades if, beyond the first multiple of its size, its slopes fall to this share."""


def _fades(problem: Problem, x: Floats, sizes: Floats, reach: Floats) -> Flags:
    """The variables that lose their slopes within the barrier's `reach`, as k does in exp(−k·t).
    Nothing would bring them back from there."""
    far = problem.is_nonlinear & (reach > _NEARBY * sizes)
    if not far.any():
        return far
    slopes = (
        problem.evaluate(inward(problem.bounds, x, np.where(far, distance, 0.0))).term_slopes
        for distance in (sizes, reach)
    )
    here, there = (largest_by(problem.term_pattern.columns, each, len(x)) for each in slopes)
    return far & (there < _FADED * here)


class PhaseSetup:
    def __init__(
        self,
        problem: Problem,
        hessian: Hessian,
        controls: Mapping[str, float],
        x: Floats,
        sizes: Floats,
        preferences: Floats | float,
    ) -> None:
        """`preferences` add to the drag of the variables that have a range."""
        self.problem, self.sides, self._origin = problem, sides_of(problem.bounds), x
        widths, bounds = problem.widths, problem.bounds
        boxed = is_boxed(widths, sizes)
        sidedness = np.bincount(self.sides.owners, self.sides.signs, len(self.sides.used))[: len(x)]
        rows, self._floor = np.zeros(problem.pattern.height), controls["rowscalefloor"]
        one_sided, two_sided = sidedness != 0, np.isfinite(bounds.upper - bounds.lower)
        reach = np.where(two_sided, widths / 2, np.where(one_sided, sizes / _DRAG, 0.0))
        fades = _fades(problem, x, sizes, reach)
        self._boxed = boxed & ~fades
        self._keeps_its_size = self._boxed | problem.is_nonlinear
        upwards = np.where(bounds.upper - x >= x - bounds.lower, 1.0, -1.0)
        tilt = _TILT * upwards * uneven(len(x)) * (problem.is_nonlinear & (one_sided | boxed))
        tilt += preferences * boxed
        self.drag = np.append(_DRAG * sidedness + np.where(fades, upwards, tilt), rows)
        """A cost per unit of μ and of scale."""
        products = product_rows(problem, hessian)
        self._sizes, self._push = np.where(self._boxed, widths, sizes), controls["interiorpush"]
        self.x = self._inside(x, bounds.lower, bounds.upper, self._sizes)
        self.stiffness = np.where(products, controls["productstiffness"], controls["rowstiffness"])

    def _inside(self, values: Floats, lower: Floats, upper: Floats, sizes: Floats) -> Floats:
        margin = self._push * np.minimum(sizes, upper - lower)
        return clip(values, lower + margin, upper - margin)

    def first_activities(self, point: Point, scales: Floats) -> Floats:
        """A row that is missed starts as far inside as it is outside, which balances the two."""
        bounds, rows = self.problem.bounds, point.rows
        missed = np.abs(rows - clip(rows, bounds.row_lower, bounds.row_upper))
        sizes = np.maximum(scales[len(point.x) :], missed / self._push)
        return np.append(point.x, self._inside(rows, bounds.row_lower, bounds.row_upper, sizes))

    def scales(self, point: Point) -> tuple[Floats, float]:
        """The size of each activity, and the objective's slope in those sizes."""
        pattern, movable = self.problem.pattern, self.sides.movable[: len(point.x)]
        moved = np.maximum(self._sizes, np.abs(point.x - self._origin))
        sizes, row_scales = equilibrated(
            pattern, point.jacobian, np.where(self._boxed, self._sizes, moved), movable,
            self._keeps_its_size, self._floor,
        )  # fmt: skip
        slope = largest(point.gradient * sizes * movable) or 1.0
        return np.concatenate((sizes, 1 / row_scales)), slope
