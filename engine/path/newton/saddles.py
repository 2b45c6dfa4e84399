"""Tell a saddle or a maximum from a minimum, and find the way out of it.

Curvature only suggests a way, since it rests on multipliers that may be inexact or not unique. A
point counts as a saddle once a step along that way, corrected onto the rows, is really better.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, largest, transposed_times
from engine.model.point import Bounds, Point, violations
from engine.model.problem import Problem
from engine.path.globalisation import CLEARLY, STATIONARY, TrialPoint
from engine.path.linearisation import Scales, linearise, moved
from engine.path.lp import ElasticForm, LpUnsolved, Subproblem
from engine.path.move import Move
from engine.path.newton import kkt
from engine.path.newton.curvature import Cone, CurvedStep, Result, directions, room
from engine.path.newton.ordering import reordered
from engine.path.newton.quadratic import Quadratic, quadratic_model
from engine.path.newton.step import NewtonLayout
from engine.path.optimality import Optimality
from engine.path.precision import FEASIBLE
from engine.path.ticks import TickCost
from engine.path.work import Work
from engine.support.arrays import Floats, clip
from engine.support.kernel import kernel


class WayOut(NamedTuple):
    """A better point near a saddle."""

    point: Point
    length: float
    """Of the step to it, relative to the variables' sizes."""
    gain: float
    """What the curvature gains over a length of 1, relative to the objective's size. A bound on the
    way does not lessen it, since the path may go on along that bound."""


class _TestedPoint(NamedTuple):
    """A point to test, with its multipliers and the Hessian of the Lagrangian."""

    point: Point
    bounds: Bounds
    scales: Scales
    duals: Floats
    hessian: Floats
    size: float
    """The objective's."""
    error: float
    """A gain that inexact multipliers could explain."""
    least: float
    """The least gain that counts, which is no less."""


class SaddleTest:
    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        layout: NewtonLayout,
        form: ElasticForm,
        work: Work,
    ) -> None:
        self._problem, self._controls, self._hessian = problem, controls, layout.hessian
        self._form, self._work = form, work
        self._system = layout.system._replace(abandoned=np.zeros(1, np.bool_), spent=np.zeros(2))
        self._is_dense = layout.operations > controls["denseeffort"]
        self._shifts = kkt.Shifts(
            damping=0.0,
            linear_share=controls["linearshift"],
            curvature_floor=controls["curvaturefloor"],
            needed=0.0,
            rise=controls["regularisationrise"],
        )

    def way_out(self, move: Move, found: Optimality) -> WayOut | None:
        """None unless x1 is about stationary, and is shown to be no minimum."""
        if not found.kkt <= STATIONARY:
            return None
        hessian = self._hessian.at(move.actual.x, found.duals)
        share = STATIONARY * found.size / len(self._problem.nonlinear)
        sizes = _widened(
            self._hessian.pattern, hessian, move.scales.sizes, share, self._controls["largeunit"]
        )
        at = _TestedPoint(
            point=move.actual,
            bounds=move.bounds,
            scales=Scales(sizes, move.scales.rows),
            duals=found.duals,
            hessian=hessian,
            size=found.size,
            error=CLEARLY * found.size * found.kkt,
            least=CLEARLY * found.size * max(found.kkt, FEASIBLE),
        )
        patterns, system = (self._hessian.pattern, self._problem.pattern), self._system
        if self._is_dense:
            system = reordered(system, _critical_model(*patterns, at))
        if self._run(partial(_is_convex, system, *patterns, at, self._shifts)):
            return None
        model = _critical_model(*patterns, at)
        least, rounds = at.least / model.scale, int(self._controls["activesetrounds"])
        cone = Cone(system, model, _forgiving(self._shifts, system, least), least, rounds)
        for direction in directions(cone, self._run):
            if way_out := self._search_along(at, cone, direction):
                return way_out
        return None

    def _run(self, call: Callable[[], Result]) -> Result:
        """A kernel that factorises."""
        system, work = self._system, self._work
        if self._is_dense:
            result = work.watched(call, partial(system.abandoned.fill, True))
        else:
            result = call()
            work.pulse()
        factorisations, arithmetic = system.spent.tolist()
        system.spent.fill(0)
        work.charge(TickCost.ENTRY, len(system.pattern.rows))
        work.charge(TickCost.PASS, factorisations * len(system.pattern.rows))
        work.charge(TickCost.OPERATION, arithmetic)
        return result

    def _search_along(self, at: _TestedPoint, cone: Cone, direction: CurvedStep) -> WayOut | None:
        """Ever longer steps while they gain more, so that none leaps to another valley."""
        controls, objective = self._controls, at.point.objective
        furthest = min(room(cone.model, direction), 1 / direction.length)
        gain = at.least / at.size / (direction.length * direction.length)
        # The first step must outweigh a slope against it, and gain more than one in its favour.
        slope = cone.model.scale * dot(cone.model.gradient, direction.activities[: len(at.point.x)])
        best, multiple = None, max(1.0, 2 * slope / at.least)
        enough = objective + min(slope, 0.0) - controls["armijo"] * at.least
        while multiple <= furthest:
            end = self._corrected(at, cone, direction, multiple, enough)
            if not (end.merit < enough and (point := self._problem.evaluate(end.x)).finite):
                break
            best = WayOut(point=point, length=multiple * direction.length, gain=gain)
            if multiple == furthest:
                break
            multiple, enough = min(multiple * controls["radiusgrowth"], furthest), end.merit
        return best

    def _corrected(
        self, at: _TestedPoint, cone: Cone, direction: CurvedStep, multiple: float, enough: float
    ) -> TrialPoint:
        """The step with second-order corrections. If its merit is not below `enough` then, an LP
        corrects it, which also sees the rows that are not held. Where the factor is dense, that LP
        would cost more than an iteration."""
        problem, controls, (sizes, row_scales) = self._problem, self._controls, at.scales
        penalty = controls["penaltyrise"] * max(cone.model.scale, largest(at.duals / row_scales))

        def after(x: Floats, step: Floats) -> TrialPoint:
            x = moved(x, step[: len(x)], sizes, at.bounds)
            objective, rows = problem.values(x)
            merit = objective + penalty * dot(row_scales, violations(rows, problem.bounds))
            return TrialPoint(x=x, rows=rows, merit=merit if math.isfinite(merit) else math.inf)

        self._work.charge(TickCost.STEP)
        end = after(at.point.x, multiple * direction.activities)
        held_at = clip(at.point.rows, at.bounds.row_lower, at.bounds.row_upper)
        predicted, zeros = at.least * multiple * multiple, np.zeros(len(direction.activities))
        for _ in range(cone.rounds):
            self._work.pulse()
            if end.merit < at.point.objective - controls["correctionratio"] * predicted:
                break
            right = np.append(zeros[: len(sizes)], (held_at - end.rows) * row_scales)
            step = kkt.solve(cone.system, cone.model.matrix, direction.factorisation, right, zeros)
            if not (corrected := after(end.x, step)).merit < end.merit:
                break
            end = corrected
        if end.merit < enough or not len(end.rows) or self._is_dense:
            return end
        if not (point := problem.evaluate(end.x)).finite:
            return end
        missed = largest(violations(end.rows, problem.bounds) * row_scales)
        length = multiple * direction.length
        radius = controls["radiusreach"] * max(missed, length * length)
        linearisation = linearise(problem.pattern, point, at.bounds, at.scales)
        step_bounds = np.where(problem.is_nonlinear, radius * sizes, np.inf)
        subproblem = Subproblem(self._form, linearisation, step_bounds, radius)
        try:
            lp = subproblem.solve(penalty, aside=True)
        except LpUnsolved:
            return end
        return after(point.x, lp.step)


@kernel
def _widened(pattern: Pattern, hessian: Floats, sizes: Floats, gain: float, most: float) -> Floats:
    """A variable at 0 has a size of 1 even in a model of thousands, where its curvature would go
    unseen. So a size grows, by the factor `most` at most, until its curvature is worth `gain`."""
    widened = np.zeros(len(sizes))
    for entry, row in enumerate(pattern.rows):
        widened[row] += abs(hessian[entry]) * sizes[row] * sizes[pattern.columns[entry]]
    for column, curvature in enumerate(widened):
        factor = min(math.sqrt(gain / curvature), most) if 0 < curvature < gain else 1.0
        widened[column] = sizes[column] * factor
    return widened


@kernel
def _critical_model(hessian: Pattern, jacobian: Pattern, at: _TestedPoint) -> Quadratic:
    """Its working set has the equalities, and the bounds with a clear multiplier: one that exceeds
    its gap, as in an interior method, and what the point's error could cause."""
    linearisation = linearise(jacobian, at.point, at.bounds, at.scales)
    width, pull = jacobian.width, transposed_times(jacobian, at.point.jacobian, at.duals)
    held, zeros = np.zeros(width + jacobian.height), np.zeros(width)
    curvature, sizes = np.zeros(len(held)), at.scales.sizes
    for entry, row in enumerate(hessian.rows):
        if np.isfinite(at.hessian[entry]):
            curvature[row] += abs(at.hessian[entry]) * sizes[row] * sizes[hessian.columns[entry]]
    for entry, row in enumerate(jacobian.rows):
        curvature[width + row] = max(curvature[width + row], curvature[jacobian.columns[entry]])
    for index, lower in enumerate(linearisation.lower):
        if index < width:
            price = (at.point.gradient[index] - pull[index]) * sizes[index]
        else:
            price = at.duals[index - width] / at.scales.rows[index - width]
        upper = linearisation.upper[index]
        gap = -lower if price > 0 else upper
        clear = max(at.least, gap * at.size, np.sqrt(at.error * curvature[index]))
        if lower == upper or abs(price) > clear:
            held[index] = -1.0 if price > 0 else 1.0
    return quadratic_model(
        hessian, at.hessian, jacobian, linearisation, zeros, at.duals, zeros, np.inf, held
    )


@kernel
def _forgiving(shifts: kkt.Shifts, system: kkt.KktSystem, least: float) -> kkt.Shifts:
    """With damping that hides only curvature by which no step of length 1 gains the `least`."""
    count = 0
    for nonlinear in system.is_nonlinear:
        count += nonlinear
    return kkt.Shifts(
        2 * least / count, shifts.linear_share, shifts.curvature_floor, shifts.needed, shifts.rise
    )


@kernel
def _is_convex(
    system: kkt.KktSystem, hessian: Pattern, jacobian: Pattern, at: _TestedPoint, shifts: kkt.Shifts
) -> bool:
    """On the null space of what is strongly active. This one call clears most points."""
    if not largest(at.hessian):
        return True
    model = _critical_model(hessian, jacobian, at)
    shifts = _forgiving(shifts, system, at.least / model.scale)
    return kkt.factorised(system, model, model.working_set, shifts, 0.0).convex
