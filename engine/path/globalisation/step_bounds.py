"""Step bounds: one per variable, infinite for a linear one and until it comes into force."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.controls.table import ALGORITHM
from engine.model.point import Bounds
from engine.path.precision import ROUNDING, TOLERANCE
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

NEARLY = 0.9
"""A step of this share of a bound was ended by it. A correction may have taken it a little off."""


class _History(NamedTuple):
    """What each variable has done so far. `_shrink_or_expand` keeps it up to date, in place."""

    direction: Floats
    streak: Floats
    longest: Floats
    oscillated: Flags


def _no_history(width: int) -> _History:
    return _History(
        direction=np.zeros(width),
        streak=np.zeros(width),
        longest=np.zeros(width),
        oscillated=np.zeros(width, np.bool_),
    )


class StepBounds:
    def __init__(self, controls: Mapping[str, float], given: Floats, is_nonlinear: Flags) -> None:
        self._controls, self._given, self._is_nonlinear = controls, given, is_nonlinear
        mask, width = int(controls["algorithm"]), len(given)
        self._never = bool(mask & ALGORITHM.flag("nobounds"))
        self._on_oscillation = bool(mask & ALGORITHM.flag("oscillation"))
        self._estimate = bool(mask & ALGORITHM.flag("estimate"))
        self.values = np.full(width, np.inf)
        """In the model's units. The array is replaced, and never changed."""
        self.complete = not is_nonlinear.any()
        """Whether every bound is in force."""
        self._has_given = not np.isnan(given).all()
        self._caps = self.values
        """The user's bounds in force, which cap every step. They never shrink below what was given:
        Newton steps turn round too often for them to recover."""
        self._history, self._given_history = _no_history(width), _no_history(width)

    def bring_in_those_due(self, iteration: int, sizes: Floats) -> None:
        """Bring into force the bounds that `algorithm` and `sbstart` call for by now."""
        if not (self.complete or self._never) and iteration > self._controls["sbstart"]:
            self.bring_in(sizes, self._history.oscillated if self._on_oscillation else True)

    def bring_in(self, sizes: Floats, which: Flags | bool = True) -> None:
        """A first bound is the user's; else defaultstepbound times the variable's size; or, with
        `estimate`, its longest step so far and at least defaultstepbound."""
        default, longest = self._controls["defaultstepbound"], self._history.longest
        first = default * sizes
        if self._estimate:
            first = np.where(longest > 0, np.maximum(default, longest), first)
        first = np.where(np.isnan(self._given), first, self._given)
        waiting = self._is_nonlinear & np.isinf(self.values)
        self.values = np.where(waiting & which, first, self.values)
        self._caps = np.where(waiting & which & ~np.isnan(self._given), first, self._caps)
        self.complete = not (waiting & np.logical_not(which)).any()

    def resume(self, sizes: Floats, earlier: Floats | None, least: float, most: float) -> None:
        """Bring in those of an earlier solve, within these multiples of the sizes."""
        self.cut(sizes, self._is_nonlinear, most)
        if earlier is not None:  # it has none for a lifted kink
            earlier = np.append(earlier, np.full(len(sizes) - len(earlier), np.nan))
            kept = np.fmin(self.values, np.maximum(earlier, least * sizes))
            self.values = np.where(self._is_nonlinear, kept, self.values)

    def radius(self, sizes: Floats) -> float:
        return _radius(self.values, sizes)

    def adapt(
        self, step: Floats, taken: Floats, sizes: Floats, radius: float, refused: bool, smooth: bool
    ) -> None:
        """Apply the published rule to each bound, for the LP's `step`; then scale all to `radius`,
        if that is above 0. The caps follow that rule alone, for the step `taken`.

        A step that the safeguard `refused` counts as an oscillation of every variable. On a
        `smooth` model the bounds stay alike, while at a kink one must be able to shrink alone.
        """
        controls = self._controls
        if refused:
            self._history.oscillated.fill(True)
        values = self._by_the_rule(self.values, self._history, step, sizes)
        spread = controls["smoothboundspread" if smooth and radius else "boundspread"]
        self.values = _rescaled(values, step, sizes, radius, spread)
        if self._has_given:
            caps = self._by_the_rule(self._caps, self._given_history, taken / NEARLY, sizes)
            self._caps = np.fmax(caps, self._given)
            self.values = np.minimum(self.values, self._caps)

    def _by_the_rule(
        self, bounds: Floats, history: _History, step: Floats, sizes: Floats
    ) -> Floats:
        controls = self._controls
        return _shrink_or_expand(
            bounds,
            history,
            step,
            sizes,
            controls["shrink"],
            controls["expand"],
            controls["samecount"],
        )

    def follow(self, factors: Floats) -> None:
        """Keep each bound's share of its variable's size, where that has changed by a factor."""
        if self._controls["scaling"]:
            self.values = np.minimum(self.values * factors, self._caps)

    def within_given(self, x: Floats, bounds: Bounds) -> Bounds:
        """The bounds, drawn in so that no step from x is longer than the user's bounds allow."""
        if not self._has_given:
            return bounds
        return bounds._replace(
            lower=np.maximum(bounds.lower, x - self._caps),
            upper=np.minimum(bounds.upper, x + self._caps),
        )

    def cut(self, sizes: Floats, which: Flags, radius: float) -> None:
        """Rule out a step that could not be taken, whatever the controls say."""
        self.bring_in(sizes)
        self.values = np.where(which, np.minimum(self.values, radius * sizes), self.values)


@helper
def sits_on(step: float, bound: float) -> bool:
    return abs(step) >= (1 - TOLERANCE) * bound


@kernel
def _radius(bounds: Floats, sizes: Floats) -> float:
    """The largest bound in force, relative to its variable's size; 0 if there is none."""
    radius = 0.0
    for column, bound in enumerate(bounds):
        if bound < np.inf:
            radius = max(radius, bound / sizes[column])
    return radius


@kernel
def _shrink_or_expand(
    bounds: Floats,
    history: _History,
    step: Floats,
    sizes: Floats,
    shrink: float,
    expand: float,
    samecount: float,
) -> Floats:
    """A reversal multiplies a bound by shrink; samecount moves onto one side of it, by expand."""
    bounds = bounds.copy()
    for column in range(len(bounds)):
        change = step[column] * sizes[column]
        on_the_bound = sits_on(change, bounds[column])
        if change * history.direction[column] < 0:
            bounds[column] *= shrink
            history.streak[column] = 0
            history.oscillated[column] = True
        history.streak[column] = history.streak[column] + 1 if on_the_bound else 0
        if history.streak[column] >= samecount:
            bounds[column] *= expand
            history.streak[column] = 0
        if change != 0:
            history.direction[column] = 1.0 if change > 0 else -1.0
        history.longest[column] = max(history.longest[column], abs(change))
    return bounds


@kernel
def _rescaled(bounds: Floats, step: Floats, sizes: Floats, radius: float, spread: float) -> Floats:
    """The bounds scaled to `radius`, none below `spread` times it; without a radius, none below
    `spread` times the longest step. All are relative to the sizes."""
    factor, floor = 1.0, ROUNDING  # a bound of zero could never expand
    if radius > 0 and _radius(bounds, sizes) > 0:
        factor = radius / _radius(bounds, sizes)
        floor = max(floor, spread * radius)
    else:
        for column, bound in enumerate(bounds):
            if bound < np.inf:
                floor = max(floor, spread * abs(step[column]))
    rescaled = np.empty(len(bounds))
    for column, bound in enumerate(bounds):
        rescaled[column] = max(bound * factor, floor * sizes[column])
    return rescaled
