"""Where a path begins, and the units that the model shows there."""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.model.start import Start
from engine.path.measure import iterate_at
from engine.path.start import (
    FEW,
    Plan,
    Units,
    about_works,
    given_start,
    has_little_freedom,
    is_blend,
    is_large,
    large_units,
    random_start,
    was_solved,
    with_small_units,
)
from engine.support.arrays import Floats, clip

_CHOSEN = 0.9
"""A start is the user's own if it gives this share of the nonlinear variables a value but 0. Zeros
may stand for no start at all, so a few will do only if it about works."""
_KNOWN = 0.5
"""The share of the variables that an earlier solve must have had, for its point to be a plan."""


class InitialState:
    """The starting point, the variables' sizes there, and random points from which to restart."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        x: Floats | None = None,
        start: Start | None = None,
        is_engine: bool = True,
    ) -> None:
        """`x` is a start that another solver has chosen for itself, and `start` one from an earlier
        solve, which takes the place of a seed's."""
        self._problem, self.seed = problem, int(controls["startseed"])
        given, fallback = problem.step_bounds, controls["initialstepbound"] or np.nan
        self.given_bounds = np.where(np.isnan(given), fallback, given)
        self.plan: Plan | None = None
        self.is_chosen = False
        """Whether a phase should stay near the start."""
        with np.errstate(all="ignore"):
            point = given_start(problem, offset := controls["startoffset"])
            self.natural_units = large_units(problem, point, controls["largeunit"])
            if controls["scaling"]:
                self.natural_units = with_small_units(problem, point, self.natural_units)
            if largest(self.natural_units - 1):
                point = given_start(problem, offset, self.natural_units)
            units = Units(problem, controls, point, self.natural_units)
            self._centre, self.reach = point.x, units.sizes(point.x)
            self.is_seeded = x is None and bool(self.seed) and not start
            if self.is_seeded:
                x = self.random_start(f"{self.seed}")
            elif x is None and is_engine:
                x = self._from_what_is_given(controls, start and start.matched_to(problem))
            if x is not None:
                point = problem.evaluate(x)
            duals = np.zeros(problem.pattern.height)
            self.start = iterate_at(problem, point, units.sizes(point.x), duals, kkt=np.inf)

    def random_start(self, seed: str, even: bool = False) -> Floats:
        return random_start(self._problem.bounds, self._centre, self.reach, seed, even)

    def _from_what_is_given(
        self, controls: Mapping[str, float], earlier: Start | None
    ) -> Floats | None:
        """Find out whether it is a plan. None leaves the start as the model has it.

        The start of a small model that is no blend is never taken for one unasked, since it costs
        little to look further, and nor is any start without `acceleration`.
        """
        problem, bounds = self._problem, self._problem.bounds
        values = problem.start
        if earlier:
            values = np.where(np.isnan(earlier.x), values, earlier.x)
        blend = bool(controls["acceleration"]) and is_blend(problem)
        large = bool(controls["acceleration"]) and is_large(problem, controls)
        if not (earlier or blend or large):
            return None
        known = clip(np.nan_to_num(values), bounds.lower, bounds.upper)
        point, is_known = problem.evaluate(known), ~np.isnan(values)
        share = float(np.count_nonzero(np.abs(values[problem.nonlinear]) > 0))
        share /= max(len(problem.nonlinear), 1)
        works = about_works(problem, point, self.reach)
        self.is_chosen = share >= _CHOSEN or (share >= FEW and (works or bool(earlier)))
        is_whole = bool(np.mean(is_known) >= _CHOSEN)
        is_plan = (
            (works and bool(earlier or (blend and self.is_chosen)))
            or bool(earlier and is_whole and point.terms.any())
            or (
                is_whole
                and was_solved(problem, point, self.reach)
                and (blend or has_little_freedom(problem, point, self.reach))
            )
        )
        if not earlier:
            self.plan = Plan(point) if is_plan else None
            return known if is_plan else None
        if not works:  # new variables need the offsets of a cold start
            point = problem.evaluate(np.where(is_known, known, self._centre))
        if earlier.duals is not None and np.mean(~np.isnan(earlier.x)) >= _KNOWN and point.finite:
            duals = problem.sense * np.nan_to_num(earlier.duals)
            self.plan = Plan(point, duals, earlier.step_bounds)
        elif is_plan and point.finite:
            self.plan = Plan(point)
        return point.x
