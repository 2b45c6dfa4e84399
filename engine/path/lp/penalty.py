"""Penalty steering, after Byrd, Nocedal and Waltz (2008): cost the slacks just enough."""

from collections.abc import Mapping

from engine.model.pattern import largest
from engine.path.lp.highs import LpUnsolved
from engine.path.lp.subproblem import COST_RANGE, LpStep, Subproblem
from engine.path.precision import FEASIBLE, TOLERANCE

_CEILING = 1e9
"""Relative to the objective's slope. Beyond it the LP is the feasibility LP."""
_ENOUGH, _RISES = 0.5, 3
"""For a large LP: the share of the violation that a step may leave, and the most rises at once."""


class Penalty:
    def __init__(self, controls: Mapping[str, float]) -> None:
        self._first, self._decay = controls["penalty"], controls["penaltydecay"]
        self._rise, self._share = controls["penaltyrise"], controls["penaltyshare"]
        self.value = 0.0
        """ν; zero until the first LP gives it a scale."""

    def steer(self, subproblem: Subproblem, step_bounded: bool) -> LpStep:
        """Solve the LP, and raise ν until the step leaves a violation m(ν) with

            m(ν) = 0                                 if m(∞) = 0,
            m₀ − m(ν) ≥ penaltyshare·(m₀ − m(∞))     otherwise,

        where m₀ is the violation before the step and m(∞) that of the feasibility LP.
        """
        self.value = self.value or self._first * (subproblem.slope or 1.0)
        ceiling = _CEILING * subproblem.slope
        lp = self._solve_bounded(subproblem, ceiling if step_bounded else 0.0)
        if not (lp.violation > TOLERANCE and self.value < ceiling):
            return lp
        if subproblem.large:
            return self._steer_thriftily(subproblem, lp)
        least = subproblem.solve_for_feasibility().violation
        share = self._share * (lp.violation_before - least)
        goal = lp.violation_before - share + lp.tolerance if least else 0.0
        while lp.violation > max(goal, TOLERANCE) and self.value < ceiling:
            self.value *= self._rise
            lp = subproblem.solve(self.value)
        return lp._replace(least_violation=least)

    def _steer_thriftily(self, subproblem: Subproblem, lp: LpStep) -> LpStep:
        """Without the feasibility LP, which has no costs to guide it and so takes the most pivots.

        A step that halves the violation will do. Otherwise ν rises while that helps, and once
        anyway if the step has hardly mended anything. So only a very high ν shows what is least.
        """
        before = lp.violation_before
        for _ in range(_RISES):
            if lp.violation <= max(_ENOUGH * before, FEASIBLE):
                return lp._replace(least_violation=0.0)
            dearer = subproblem.solve(self.value * self._rise)
            helps = dearer.violation <= lp.violation - self._share * before
            if helps or before - lp.violation < self._share * before:
                self.value, lp = self.value * self._rise, dearer
            if not helps:
                break
        return lp if self.value > COST_RANGE * lp.slope else lp._replace(least_violation=0.0)

    def _solve_bounded(self, subproblem: Subproblem, ceiling: float) -> LpStep:
        """An LP that is unbounded only because slacks are cheap gets dearer slacks."""
        penalty = self.value
        while True:
            try:
                lp = subproblem.solve(penalty)
            except LpUnsolved as failure:
                if not failure.unbounded or penalty >= ceiling:
                    raise
                penalty *= self._rise
            else:
                self.value = penalty
                return lp

    def relax(self, lp: LpStep) -> None:
        """Let a penalty fall that is far above every dual, or that a degenerate dual copies."""
        if lp.violation or not self.value > self._rise * lp.slope > 0:
            return
        dual = largest(lp.duals)
        if self.value > self._rise * dual or dual >= (1 - FEASIBLE) * self.value:
            self.value *= self._decay
