"""Contradictions among the linear rows and the bounds, which no start can get round."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.incumbent import FEASIBLE
from engine.model.pattern import largest
from engine.model.point import Bounds
from engine.model.problem import Problem
from engine.path.diagnosis.conflict import Conflict, Member, members_of
from engine.path.diagnosis.farkas import isolated
from engine.path.diagnosis.systems import amounts_of, misses, prices_of, scales_of, system_of
from engine.path.linearisation import moved
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, clip


class Contradiction(NamedTuple):
    conflict: Conflict
    """Not yet `certain`, since that depends on a run's target."""
    margin: float
    """The `infeasibility` that is left when its rows share the violation in the best way."""


class LinearCheck:
    """Looks for a contradiction, once for a path at most."""

    def __init__(self, problem: Problem, sizes: Floats) -> None:
        self._problem, self._sizes = problem, sizes
        self._has_looked = False
        self.found: Contradiction | None = None

    def exceeds(self, margin: float, x: Floats, work: Work) -> bool:
        """Whether there is one of more than this margin. It takes no LP if x shows otherwise."""
        problem, linear = self._problem, ~self._problem.is_nonlinear_row
        if not self._has_looked:
            if problem.bounds.contradict():
                self.found, self._has_looked = self._of_bounds(x, work), True
            elif linear.any() and self._missed(x, linear) > margin:
                self.found, self._has_looked = self._of_rows(x, problem.bounds, work), True
        return self.found is not None and self.found.margin > margin

    def _missed(self, x: Floats, rows: Flags) -> float:
        return largest(misses(self._problem, self._problem.evaluate(x), self._sizes)[rows])

    def _of_rows(self, x: Floats, bounds: Bounds, work: Work) -> Contradiction | None:
        problem, width = self._problem, len(x)
        point = problem.evaluate(clip(x, bounds.lower, bounds.upper))
        linear = ~problem.is_nonlinear_row & np.isfinite(point.rows)
        scales = scales_of(problem, point, linear, self._sizes)
        system = system_of(problem, point, bounds, linear, scales)
        if not (found := isolated(system, prices_of(bounds), work)):
            return None
        elastic, certificate = found
        amounts, missed = amounts_of(certificate, scales), elastic.missed / scales.rows
        of_rows = amounts[width:]
        rows = np.flatnonzero(of_rows)
        spent = math.fsum(np.abs(missed[rows] / of_rows[rows]))
        conflict = Conflict(
            members=members_of(problem, amounts),
            certain=False,
            local=False,
            relaxation=members_of(problem, np.append(np.zeros(width), missed)),
            further=bool(missed[of_rows == 0].any() or spent > 1 + FEASIBLE),
        )
        # Rows that would each miss by r_i alone can share that, down to 1 / Σ (1 / r_i).
        there = problem.evaluate(moved(point.x, elastic.step, scales.sizes, bounds))
        values = np.where(of_rows > 0, bounds.row_lower, bounds.row_upper) - of_rows
        alone = misses(problem, there._replace(rows=values), self._sizes)[rows]
        return Contradiction(conflict, margin=1 / math.fsum(1 / alone))

    def _of_bounds(self, x: Floats, work: Work) -> Contradiction:
        """The pair that crosses most. The relaxation ends any other contradiction too."""
        problem, bounds, width = self._problem, self._problem.bounds, len(x)
        lower = np.append(bounds.lower, bounds.row_lower)
        upper = np.append(bounds.upper, bounds.row_upper)
        excess = np.where((lower == np.inf) | (upper == -np.inf), np.inf, np.fmax(lower - upper, 0))
        sizes = np.maximum(1, np.maximum(np.abs(lower), np.abs(upper)))
        margins = np.where(np.isinf(excess), np.inf, excess / sizes / 2)
        widest = np.where(np.arange(len(excess)) == np.argmax(margins), excess, 0.0)
        by_lower, by_upper = upper > -np.inf, lower < np.inf  # an infinite one is wrong by itself
        members = members_of(problem, np.where(by_lower | ~by_upper, widest, 0.0))
        members += members_of(problem, np.where(by_upper | ~by_lower, -widest, 0.0))
        relaxation = members_of(problem, np.where(by_lower, excess, -excess))
        if np.isfinite(excess).all():
            lower = np.minimum(lower, upper)
            uncrossed = Bounds(lower[:width], upper[:width], lower[width:], upper[width:])
            if other := self._of_rows(x, uncrossed, work):
                relaxation = _added_up(relaxation + other.conflict.relaxation)
        conflict = Conflict(
            members=members,
            certain=False,
            local=False,
            relaxation=relaxation,
            further=len(relaxation) > 1 or relaxation[0] not in members,
        )
        return Contradiction(conflict, margin=largest(margins))


def _added_up(members: tuple[Member, ...]) -> tuple[Member, ...]:
    totals: dict[Member, float] = {}
    for member in members:
        bound = replace(member, amount=0.0)
        totals[bound] = totals.get(bound, 0.0) + member.amount
    return tuple(replace(bound, amount=amount) for bound, amount in totals.items())
