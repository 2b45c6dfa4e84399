"""Steps from a plan, by sequential quadratic programming in a trust region (Fletcher, 1987).

A change in prices moves a plan along its rows, past hundreds of bounds. A Newton step would need
an LP to pass more than a few. A QP passes as many as it must, by pivots from the last one's basis.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from engine.model.pattern import Pattern, largest
from engine.model.point import Bounds, Point, violations
from engine.model.problem import Hessian, Problem
from engine.path.factors import (
    Basis,
    Columns,
    best_columns,
    empty_basis,
    factorise_basis,
    forward,
    with_identity,
)
from engine.path.globalisation import Domain, Merit, TrialPoint
from engine.path.linearisation import Linearisation, linearise, moved
from engine.path.lp import MOST_SUPERBASICS, QpSolution, QuadraticProgram, local_minimum
from engine.path.precision import FEASIBLE, NEARBY, TOLERANCE
from engine.path.start import Scaling, is_boxed
from engine.path.ticks import TickCost, is_long
from engine.path.warm_start import WarmStart
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, Indices, clip
from engine.support.kernel import kernel

_LEAST_SHARE, _MOST_SHARE = 0.1, 0.3
"""A variable's size is between these shares of its range. So a flow at zero can grow, and a quality
cannot cross its whole range at once."""
_SHORT = 1e-3
"""After a step of this length, the next would be lost in the LP's tolerance."""
_ATTEMPTS = 4
"""QPs at one point, in a larger radius if one misses its bounds, and else in a smaller."""
_HELD, _INACTIVE = 1e-4, 100.0
"""What an activity on a bound weighs in choosing a basis, and what a row that is off its bounds."""


class Sqp:
    """Remembers the basis, the duals and the radius from one step to the next."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        hessian: Hessian,
        sizes: Callable[[Floats], Floats],
        duals: Floats | None,
        work: Work,
    ) -> None:
        self._problem, self._hessian, self._sizes, self._work = problem, hessian, sizes, work
        self._controls = {**controls, "meritmargin": 1.0}  # these duals need no margin for error
        self._scaling, self._matrix = Scaling(problem, controls), with_identity(problem.pattern)
        size, room = len(self._matrix.starts) - 1, len(self._matrix.rows)
        self._hessian_starts = np.searchsorted(hessian.pattern.columns, np.arange(size + 1))
        self._basis, self._scratch = (
            empty_basis(problem.pattern.height, room),
            empty_basis(size, room),
        )
        self._radius, self._steps, self._duals = 1.0, int(controls["sqpsteps"]), duals
        self._merit: Merit | None = None
        self._basic: Flags | None = None

    def steps(self, point: Point, domain: Domain, bounds: Bounds) -> WarmStart | None:
        """Up to `newtonsteps`, within the bounds. None once they have converged or failed."""
        reached = None
        for _ in range(min(int(self._controls["newtonsteps"]), self._steps)):
            step = self._step(reached.point if reached else point, domain, bounds)
            self._steps = self._steps - 1 if step and not step.finished else 0
            reached = step or reached
            if not self._steps:
                break
        return reached

    def _step(self, point: Point, domain: Domain, bounds: Bounds) -> WarmStart | None:
        problem, controls, width = self._problem, self._controls, len(point.x)
        sizes, widths = self._sizes(point.x), problem.widths
        within = clip(sizes, _LEAST_SHARE * widths, _MOST_SHARE * widths)
        scales = self._scaling.scales(point, np.where(is_boxed(widths, sizes), within, sizes))
        linearisation = linearise(problem.pattern, point, bounds, scales)
        if self._duals is None:  # take those of the QP without the rows' curvature
            first = self._solve(point, np.zeros(len(point.rows)), linearisation, NEARBY)
            if first is None:
                return None
            self._duals = first.reduced_costs[width:] * scales.rows
        for _ in range(_ATTEMPTS):
            if not (qp := self._solve(point, self._duals, linearisation, self._radius)):
                return None
            if qp.missed > NEARBY:
                self._radius *= controls["leangrowth"]
                continue
            duals = qp.reduced_costs[width:]
            merit = Merit(problem, controls, point, linearisation, duals, self._merit)
            for share in (1.0, controls["radiuscut"]):
                step, curvature = share * qp.activities, share * share * qp.quadratic_term
                predicted = merit.predicted_reduction(step[:width]) - curvature
                end = self._corrected(point, step, linearisation, bounds, merit, predicted)
                length = largest(step[problem.nonlinear])
                is_accepted = predicted > -merit.noise and merit.accepts(end.merit, predicted)
                ratio = merit.ratio(end.merit, predicted)
                if not self._merit:  # the first radius is a guess, and may reach another valley
                    is_accepted &= ratio > controls["poorratio"]
                if is_accepted and (reached := domain.evaluate(end.x)).finite:
                    self._adapt_radius(length, ratio, share < 1)
                    self._merit, self._duals = merit, duals * scales.rows
                    is_last = share == 1 and (
                        length < min(_SHORT, self._radius / 2)
                        or predicted < FEASIBLE * largest(linearisation.gradient)
                    )
                    return self._warm_start(reached, step, linearisation, bounds, is_last)
            self._radius = controls["radiuscut"] * length
        return None

    def _adapt_radius(self, length: float, ratio: float, was_cut: bool) -> None:
        controls = self._controls
        if ratio < controls["poorratio"]:
            self._radius = controls["radiuscut"] * length
        elif was_cut:
            self._radius = length
        elif ratio > controls["goodratio"]:
            self._radius = max(self._radius, controls["radiusgrowth"] * length)

    def _warm_start(
        self,
        point: Point,
        step: Floats,
        linearisation: Linearisation,
        bounds: Bounds,
        is_last: bool,
    ) -> WarmStart:
        """The next LP must reach the rows, and need go hardly further."""
        assert self._duals is not None
        missed = largest(violations(point.rows, bounds) * linearisation.row_scales)
        finished, length = is_last and missed < FEASIBLE, largest(step[self._problem.nonlinear])
        rooms = np.minimum(linearisation.upper - step, step - linearisation.lower)
        return WarmStart(
            point=point,
            duals=self._duals,
            freedom=np.where(rooms > TOLERANCE, np.inf, 0.0),
            finished=finished,
            distance=max(missed / NEARBY, 0.0 if finished else NEARBY * length),
            basic=self._basic,
        )

    def _solve(
        self, point: Point, duals: Floats, linearisation: Linearisation, radius: float
    ) -> QpSolution | None:
        """In the objective's units. None if it has too many degrees of freedom, or fails."""
        problem, work, second = self._problem, self._work, self._hessian.pattern
        program, start, slope = _program(
            self._matrix, second, self._hessian_starts, self._hessian.at(point.x, duals),
            linearisation, problem.is_nonlinear, radius, duals,
        )  # fmt: skip
        is_free = np.minimum(linearisation.upper, -linearisation.lower) > FEASIBLE
        if np.count_nonzero(is_free) > len(duals) + MOST_SUPERBASICS:
            return None
        # Pivots and long steps spoil a basis, so it is chosen again, with the freedom of the last.
        may_hold = linearisation.lower < linearisation.upper if self._basic is None else self._basic
        weights = np.where(is_free, 1.0, _HELD * may_hold)
        weights[len(point.x) :][is_free[len(point.x) :]] = _INACTIVE
        work.charge(TickCost.STEP)
        work.charge(TickCost.BASIS_ENTRY, len(self._matrix.rows) + len(second.rows))
        basic = best_columns(program.matrix, weights, self._scratch)
        work.pulse()
        if not factorise_basis(program.matrix, basic, self._basis):
            return None
        long = is_long(TickCost.BASIS_ENTRY, len(self._matrix.rows))
        qp = work.call(partial(local_minimum, program, start, self._basis), long)
        work.charge(TickCost.PASS, qp.iterations * len(self._matrix.rows))
        if not qp.is_solved:
            return None
        self._basic = np.zeros(len(start), np.bool_)
        self._basic[self._basis.heads] = True
        return qp._replace(
            reduced_costs=qp.reduced_costs * slope, quadratic_term=qp.quadratic_term * slope
        )

    def _corrected(
        self,
        point: Point,
        step: Floats,
        linearisation: Linearisation,
        bounds: Bounds,
        merit: Merit,
        predicted: float,
    ) -> TrialPoint:
        """The step's end, with the basic variables moved so that the held rows are where the step
        was to put them, while it falls short of its prediction."""
        controls, width, sizes = self._controls, len(point.x), linearisation.sizes
        end = merit.at(moved(point.x, step[:width], sizes, bounds))
        enough = merit.present - controls["correctionratio"] * predicted
        for _ in range(int(controls["corrections"]) if predicted > merit.noise else 0):
            if not enough <= end.merit < np.inf:
                break
            errors = (end.rows - point.rows) * linearisation.row_scales - step[width:]
            corrected = merit.at(
                moved(end.x, _correction(self._basis, errors, width), sizes, bounds)
            )
            if corrected.merit >= end.merit:
                break
            end = corrected
        return end


@kernel
def _program(
    matrix: Columns,
    second: Pattern,
    hessian_starts: Indices,
    hessian: Floats,
    linearisation: Linearisation,
    is_nonlinear: Flags,
    radius: float,
    duals: Floats,
) -> tuple[QuadraticProgram, Floats, float]:
    """The QP over the objective's slope; where its held activities start; and that slope. A row
    with a dual starts at its bound, and all else where it is."""
    sizes, slope = linearisation.sizes, largest(linearisation.gradient) or 1.0
    lower, upper = linearisation.lower.copy(), linearisation.upper.copy()
    gradient, start, scaled = np.zeros(len(lower)), np.zeros(len(lower)), np.zeros(len(hessian))
    for entry, value in enumerate(linearisation.jacobian):
        matrix.values[entry] = -value
    for entry, value in enumerate(hessian):
        if np.isfinite(value):
            scaled[entry] = value * sizes[second.rows[entry]] * sizes[second.columns[entry]] / slope
    for index in range(len(lower)):
        if index < len(sizes):
            gradient[index] = linearisation.gradient[index] / slope
            if is_nonlinear[index]:
                lower[index], upper[index] = max(lower[index], -radius), min(upper[index], radius)
        elif duals[index - len(sizes)]:
            bound = lower[index] if duals[index - len(sizes)] > 0 else upper[index]
            start[index] = bound if abs(bound) <= radius else 0.0
        start[index] = min(max(start[index], lower[index]), upper[index])
    program = QuadraticProgram(matrix, hessian_starts, second.rows, scaled, gradient, lower, upper)
    return program, start, slope


@kernel
def _correction(basis: Basis, errors: Floats, width: int) -> Floats:
    solved, correction = errors.copy(), np.zeros(width)
    forward(basis, solved)
    for row, column in enumerate(basis.heads):
        if column < width:
            correction[column] = solved[row]
    return correction
