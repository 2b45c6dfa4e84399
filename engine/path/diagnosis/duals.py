"""The least duals at a point, and which of them are unique."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.incumbent import FEASIBLE
from engine.model.lifted import LiftedProblem, lifted_of
from engine.model.pattern import largest, largest_by, times
from engine.model.problem import Problem
from engine.path.diagnosis.multipliers import MultiplierSet
from engine.path.lp import LpUnsolved
from engine.path.start import inward
from engine.support.arrays import Flags, Floats
from engine.support.interrupts import interruptible

_NEARLY = 1e-4
"""An interior phase leaves an activity this far, in scaled terms, from a bound with no price."""
_FAR = 1e-3
"""The share of a value by which nearness to a bound is judged, since its origin may be far."""


class LeastDuals(NamedTuple):
    duals: Floats
    unique_duals: Flags


class Duals:
    """It copies the slopes at a feasible x, and works out `least` when that is first read. So it
    costs a solve little, can be pickled, and keeps no compiled model alive."""

    def __init__(self, model: Problem, x: Floats, duals: Floats, optimal: bool) -> None:
        """The duals are in the model's own sense. Unless x is `optimal`, none is unique."""
        problem = (lifted_of(model) if model.has_kinks else None) or model
        self._given, self._sense, self._optimal = duals, model.sense, optimal
        self._pattern, self._bounds, self._widths = problem.pattern, problem.bounds, problem.widths
        self._constants, self._width = problem.rows.constants[:-1], len(x)
        lifted = problem if isinstance(problem, LiftedProblem) else None
        self._owners = lifted.owners if lifted else np.zeros(0, np.int64)
        self._point = problem.evaluate(x := np.array(x, dtype=float))
        aside = inward(model.bounds, x, FEASIBLE * np.minimum(model.widths, 1.0))
        self._slopes_aside = problem.evaluate(aside).jacobian

    @cached_property
    @interruptible
    def least(self) -> LeastDuals:
        given = self._given
        if len(given) and self._point.finite and np.isfinite(given).all():
            with np.errstate(all="ignore"), suppress(LpUnsolved):
                return self._least()
        return LeastDuals(given, np.zeros(len(given), np.bool_))

    def _least(self) -> LeastDuals:
        point, pattern, height = self._point, self._pattern, len(self._given)
        sizes, below, above = self._sizes_and_gaps()
        matrix = point.jacobian * sizes[pattern.columns]
        # A slope that a move within the tolerance can cancel, as an empty pool's, counts as 0.
        is_firm = np.abs(point.jacobian) > np.abs(self._slopes_aside - point.jacobian)
        norms = largest_by(pattern.rows, matrix * is_firm, pattern.height)
        norms[norms == 0] = 1.0
        duals = np.append(self._sense * self._given, np.zeros(len(self._owners))) * norms
        slope = largest(point.gradient * sizes) or largest(duals) or 1.0
        multipliers = MultiplierSet(
            pattern=pattern,
            matrix=matrix / norms[pattern.rows],
            gradient=point.gradient * sizes / slope,
            duals=duals / slope,
            may_be_positive=below <= FEASIBLE,
            may_be_negative=above <= FEASIBLE,
        )
        loose = multipliers
        if len(point.x) > self._width:
            loose, multipliers = self._with_kinks(multipliers, np.append(sizes, 1 / norms))
        # To be safe, a bound that is nearly active counts, as does one whose multiplier is
        # larger than the way to it.
        values = loose.values()
        loose = loose._replace(
            may_be_positive=loose.may_be_positive | (below <= np.maximum(values, _NEARLY)),
            may_be_negative=loose.may_be_negative | (above <= np.maximum(-values, _NEARLY)),
        )
        varies = loose._replace(matrix=loose.matrix * is_firm).varying()
        least = multipliers.least(varies, np.arange(pattern.height) < height, is_firm)
        changed = (least != multipliers.duals)[:height]
        unscaled = self._sense * (least * slope / norms)[:height] + 0.0  # −0 becomes 0
        return LeastDuals(
            np.where(changed, unscaled, self._given), ~varies[:height] & self._optimal
        )

    def _sizes_and_gaps(self) -> tuple[Floats, Floats, Floats]:
        """The variables' sizes, and each activity's scaled distance from its lower bound and from
        its upper. They come from the point alone, so that stored duals give the same answer."""
        point, pattern, bounds = self._point, self._pattern, self._bounds
        slopes, lower, upper = np.abs(point.jacobian), bounds.row_lower, bounds.row_upper
        extents = times(pattern, slopes, np.abs(point.x))
        nearest = np.where(point.rows - lower <= upper - point.rows, lower, upper)
        sides = np.abs(nearest - self._constants)
        sides = np.where(sides > 0, np.minimum(sides, 1.0), 1.0)
        # A variable's unit is 1, or less if so much would dwarf its range or one of its rows.
        dwarfing = slopes / np.maximum(extents, sides)[pattern.rows]
        units = 1 / np.maximum(largest_by(pattern.columns, dwarfing, pattern.width), 1.0)
        units = np.where(self._widths > 0, np.minimum(units, self._widths), units)
        sizes = np.maximum(units, np.abs(point.x))
        changes = times(pattern, slopes, sizes)
        row_units = np.where(changes > 0, np.minimum(changes, sides), sides)
        scales = np.maximum(np.append(units, row_units), _FAR * np.append(np.abs(point.x), extents))
        values = np.append(point.x, point.rows)
        below, above = (
            values - np.append(bounds.lower, lower),
            np.append(bounds.upper, upper) - values,
        )
        return sizes, below / scales, above / scales

    def _with_kinks(
        self, multipliers: MultiplierSet, scales: Floats
    ) -> tuple[MultiplierSet, MultiplierSet]:
        """With the duals of the kinks' pieces, which no result holds: at any sign, and at the right
        one. Pieces that meet share what their kink is worth, so they all have its sign."""
        width, height = self._pattern.width, len(self._given)
        kinks = np.arange(self._width, width)
        pieces = np.append(kinks, width + height + np.arange(len(self._owners)))
        owners = np.append(kinks - self._width, self._owners)
        unknown, tight = (
            np.arange(self._pattern.height) >= height,
            multipliers.may_be_positive[pieces],
        )
        positive, negative = multipliers.may_be_positive.copy(), multipliers.may_be_negative.copy()
        negative[pieces] = tight
        loose = multipliers._replace(may_be_negative=negative.copy()).fitted(unknown)
        units = np.append(1 / scales[:width], scales[width:])
        is_convex = (np.bincount(owners, (loose.values() * units)[pieces]) >= 0)[owners]
        alone = (np.bincount(owners, tight) == 1)[owners]
        positive[pieces], negative[pieces] = (
            tight & (alone | is_convex),
            tight & (alone | ~is_convex),
        )
        signed = multipliers._replace(may_be_positive=positive, may_be_negative=negative)
        return loose, signed.fitted(unknown)
