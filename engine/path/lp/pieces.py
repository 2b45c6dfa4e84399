"""Kinks in the LP. A kink t = max(a_i) has the rows t ≥ a_i, of which one must be tight.

Where the LP pushes t down, these rows are exact: the kink is *convex*, and a step may cross it or
run along it. Elsewhere t would float, so it is tied to the piece that is largest at x0.
"""

import numpy as np

from engine.model.lifted import LiftedProblem
from engine.model.pattern import times
from engine.model.point import Bounds, Point
from engine.path.linearisation import Linearisation
from engine.path.lp.subproblem import LpStep
from engine.support.arrays import Flags


class Pieces:
    """Which kinks are convex, at one assumed point. A kink that floats there stays tied."""

    def __init__(
        self,
        problem: LiftedProblem,
        assumed: Point,
        convex: Flags | None = None,
        tight: float = 0.0,
    ) -> None:
        """A piece's row is `tight` within so many LP tolerances."""
        self._tight = tight
        self._problem, self._owners = problem, problem.owners
        width, count = problem.width, problem.pattern.width - problem.width
        self.convex: Flags = np.zeros(count, np.bool_) if convex is None else convex
        self._floated = np.zeros(count, np.bool_)
        self._firsts = np.searchsorted(self._owners, np.arange(count))
        self._gaps = assumed.rows[problem.height :]
        self._above_constant = assumed.x[width:] - problem.bounds.lower[width:]
        largest = np.lexsort((self._gaps, self._owners))[self._firsts]
        self._constant_is_largest = self._above_constant < self._gaps[largest]
        self._is_largest = np.zeros(len(self._owners), np.bool_)
        self._is_largest[largest] = ~self._constant_is_largest

    def bounds(self, bounds: Bounds) -> Bounds:
        """A tied kink equals its largest piece, and is free of the others."""
        width, height, tied = self._problem.width, self._problem.height, ~self.convex[self._owners]
        constants = self._problem.bounds.lower[width:]
        lower = np.where(self.convex | self._constant_is_largest, constants, -np.inf)
        upper = np.where(~self.convex & self._constant_is_largest, constants, np.inf)
        row_lower = np.where(tied & ~self._is_largest, -np.inf, 0.0)
        row_upper = np.where(tied & self._is_largest, 0.0, np.inf)
        return Bounds(
            lower=np.append(bounds.lower[:width], lower),
            upper=np.append(bounds.upper[:width], upper),
            row_lower=np.append(bounds.row_lower[:height], row_lower),
            row_upper=np.append(bounds.row_upper[:height], row_upper),
        )

    def revise(self, linearisation: Linearisation, lp: LpStep, may_free: bool) -> bool:
        """Tie the kinks that float. If the step crosses a tied one that the LP does not pull up,
        free it, and those that it pushes down. Return whether the LP must be solved again."""
        width, height, near = self._problem.width, self._problem.height, self._tight * lp.tolerance
        change = times(self._problem.pattern, linearisation.jacobian, lp.step)[height:]
        gaps = self._gaps * linearisation.row_scales[height:] + change
        above = self._above_constant / linearisation.sizes[width:] + lp.step[width:]
        least = np.minimum(np.minimum.reduceat(gaps, self._firsts), above)
        push = np.add.reduceat(lp.duals[height:], self._firsts) + lp.reduced_costs[width:]
        floats, may = self.convex & (least > near), ~self.convex & ~self._floated & may_free
        freed = may & (least < -near) & (push >= 0)
        if freed.any():
            freed |= may & (push > 0)
        self.convex, self._floated = self.convex & ~floats | freed, self._floated | floats
        return bool(floats.any() or freed.any())

    def swap_ties(self, linearisation: Linearisation, lp: LpStep) -> bool:
        """Tie to another piece each kink at which two are largest. Return whether there was one.

        Such a kink has two sides, and an LP that is tied to one cannot see a way down the other.
        """
        width, height, near = self._problem.width, self._problem.height, self._tight * lp.tolerance
        gaps = np.where(self._is_largest, np.inf, self._gaps * linearisation.row_scales[height:])
        above = self._above_constant / linearisation.sizes[width:]
        other = np.lexsort((gaps, self._owners))[self._firsts]
        to_row = ~self.convex & (gaps[other] <= near)
        to_constant = ~self.convex & ~to_row & ~self._constant_is_largest & (above <= near)
        swapped = to_row | to_constant
        is_largest = self._is_largest & ~swapped[self._owners]
        is_largest[other[to_row]] = True
        self._is_largest = is_largest
        self._constant_is_largest = np.where(swapped, to_constant, self._constant_is_largest)
        return bool(swapped.any())

    def tie_all(self) -> bool:
        """A floating kink may make an LP unbounded. Return whether any was free."""
        any_free = bool(self.convex.any())
        self.convex, self._floated = np.zeros_like(self.convex), self._floated | self.convex
        return any_free
