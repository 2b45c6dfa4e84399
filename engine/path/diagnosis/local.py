"""Conflicts that need a nonlinear row. They are those of a linearisation, and so only local."""

from contextlib import suppress

import numpy as np

from engine.incumbent import FEASIBLE
from engine.model.lifted import LiftedProblem, lifted_of
from engine.model.pattern import dot, largest
from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.diagnosis.conflict import Conflict, members_of
from engine.path.diagnosis.farkas import ElasticLp, LinearSystem, isolated
from engine.path.diagnosis.systems import (
    amounts_of,
    misses,
    prices_of,
    scales_of,
    shortfalls,
    system_of,
)
from engine.path.linearisation import moved
from engine.path.lp import LpUnsolved, Pieces
from engine.path.precision import NEARBY
from engine.path.work import Work
from engine.support.arrays import Floats

_STEPS, _MOVE_PRICE = 24, 1e-4
"""The LPs that seek the least violation, and what keeps variables that are of no help in place."""
_RADII = (1e4, 1e2, 1.0)
"""Slopes cancel only roughly at such a point. So steps are bounded, by as many sizes as still leave
a conflict."""


def local_conflict(
    model: Problem, x: Floats, sizes: Floats, target: float, work: Work
) -> Conflict | None:
    """None if the rows can be met near x after all, or no linearisation there shows why not."""
    problem = (lifted_of(model) if model.has_kinks else None) or model
    if not (ended := problem.evaluate(x)).finite:
        return None
    search, width = _LocalSearch(model, problem, ended, sizes, work), len(x)
    least = search.least_violation(ended)
    missed = misses(model, model.evaluate(least.x[:width]), sizes)
    if not largest(missed) > target:
        return None
    relaxed = shortfalls(least.rows[: len(missed)], model.bounds)
    relaxed[missed <= min(target, FEASIBLE)] = 0.0
    for point in (least, ended):
        if (amounts := search.conflict_at(point)) is not None and amounts[width:].any():
            is_member = amounts[width:] != 0
            return Conflict(
                members=members_of(model, amounts),
                certain=False,
                local=bool(model.is_nonlinear_row[is_member].any()),
                relaxation=members_of(model, np.append(np.zeros(width), relaxed)),
                further=bool(relaxed[~is_member].any()),
            )
    return None


class _LocalSearch:
    """On the model with its kinks lifted, each of which is tied to its largest piece."""

    def __init__(
        self, model: Problem, problem: Problem, point: Point, sizes: Floats, work: Work
    ) -> None:
        self._model, self._problem, self._work = model, problem, work
        self._every = np.ones(problem.pattern.height, np.bool_)
        sizes = np.maximum(np.abs(point.x), np.append(sizes, np.ones(len(point.x) - len(sizes))))
        self._scales = scales_of(problem, point, self._every, sizes)
        self._is_piece = np.arange(problem.pattern.height) >= model.pattern.height

    def least_violation(self, start: Point) -> Point:
        """A descent leaves its violation in the nonlinear rows, which are often balances. This
        shifts it to limits. Every step is taken, in half the last one's bounds, so each can undo
        the last one's error, which is of second order."""
        problem, scales, point = self._problem, self._scales, start
        prices = prices_of(problem.bounds)
        lp = ElasticLp(problem.pattern, np.where(self._is_piece, np.inf, prices), self._work)
        radii = np.where(problem.is_nonlinear, 1.0, np.inf)

        def cost(point: Point) -> float:
            return dot(prices * scales.rows, np.abs(shortfalls(point.rows, problem.bounds)))

        with suppress(LpUnsolved):
            for _ in range(_STEPS):
                self._work.pulse()
                radii /= 2
                step = lp.solve(self._system(point).within(radii), _MOVE_PRICE).step
                if not step.any():
                    break
                there = problem.evaluate(moved(point.x, step, scales.sizes, problem.bounds))
                point = there if there.finite else point
        return min(start, point, key=cost)

    def conflict_at(self, point: Point) -> Floats | None:
        """The members' amounts, for the model's own variables and rows."""
        system, width = self._system(point), self._problem.pattern.width
        near = system._replace(  # a bound that is far off has no part in a conflict here
            lower=np.where(system.lower < -NEARBY, -np.inf, system.lower),
            upper=np.where(system.upper > NEARBY, np.inf, system.upper),
        )
        prices = np.where(self._is_piece, np.inf, 1.0)
        for radius in _RADII:
            if found := isolated(near.within(np.full(width, radius)), prices, self._work):
                _, certificate = found
                certificate[np.isinf(np.where(certificate > 0, near.lower, near.upper))] = 0.0
                amounts, own = amounts_of(certificate, self._scales), self._model.pattern
                return np.append(amounts[: own.width], amounts[width:][: own.height])
        return None

    def _system(self, point: Point) -> LinearSystem:
        problem, bounds = self._problem, self._problem.bounds
        if isinstance(problem, LiftedProblem):
            tied = Pieces(problem, point).bounds(bounds)
            bounds = bounds._replace(upper=tied.upper, row_upper=tied.row_upper)
        return system_of(problem, point, bounds, self._every, self._scales)
