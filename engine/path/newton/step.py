"""A damped Newton step on the LP's active set, with second-order corrections.

After Fletcher and Sainz de la Maza (1989), and Byrd, Gould, Nocedal and Waltz (2004).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from engine.model.pattern import Pattern, dot, largest
from engine.model.point import Bounds, Point, excess
from engine.model.problem import Hessian, Problem
from engine.model.template import Template
from engine.path.factors import analyse, fill_reducing_order, operations
from engine.path.globalisation import Merit, NewtonStep, TrialPoint
from engine.path.linearisation import Linearisation, moved
from engine.path.lp import LpStep
from engine.path.newton import kkt
from engine.path.newton.active_set import CandidateStep, best_step
from engine.path.newton.ordering import reordered
from engine.path.newton.quadratic import Quadratic, quadratic_model
from engine.path.precision import NEGLIGIBLE
from engine.path.regularisation import MOST_SHIFT
from engine.path.ticks import TickCost, is_long
from engine.path.work import Work
from engine.support.arrays import Floats
from engine.support.kernel import kernel

FACTOR_LIMIT = 10_000_000
"""Most entries in the factor of the Newton system."""
_MOSTLY = 0.5
"""A step is set by damping, and not by curvature, if that makes up this share of its prediction."""


class NewtonLayout(NamedTuple):
    """What a model's Newton steps have in common."""

    hessian: Hessian
    system: kkt.KktSystem
    operations: float
    """In factorising the whole system."""


_systems: WeakKeyDictionary[Template, tuple[kkt.KktSystem, float] | None] = WeakKeyDictionary()


def layout_of(problem: Problem) -> NewtonLayout | None:
    """Worked out once for models of one structure. None if it is linear, or too dense for Newton
    steps."""
    if not (hessian := problem.hessian):
        return None
    if problem.template not in _systems:
        _systems[problem.template] = _lay_out(problem, hessian)
    found = _systems[problem.template]
    return found and NewtonLayout(
        hessian, found[0]._replace(is_nonlinear=problem.is_nonlinear), found[1]
    )


def _lay_out(problem: Problem, hessian: Hessian) -> tuple[kkt.KktSystem, float] | None:
    jacobian = problem.pattern
    size, below = jacobian.width + jacobian.height, jacobian.width + jacobian.rows
    rows = np.concatenate((hessian.pattern.rows, below, jacobian.columns))
    columns = np.concatenate((hessian.pattern.columns, jacobian.columns, below))
    analysis = analyse(
        rows, columns, np.arange(len(rows)), fill_reducing_order(rows, columns, size)
    )
    if analysis.factor_starts[size] > FACTOR_LIMIT:
        return None
    pattern = Pattern(rows=rows, columns=columns, height=size, width=size)
    system = kkt.KktSystem(
        pattern=pattern,
        analysis=analysis,
        is_nonlinear=problem.is_nonlinear,
        abandoned=np.zeros(1, np.bool_),
        spent=np.zeros(2),
    )
    return system, operations(analysis)


class BasePoint(NamedTuple):
    """What a Newton step starts from."""

    point: Point
    bounds: Bounds
    linearisation: Linearisation
    lp: LpStep
    """The LP's solution; or, after another Newton step, no step and that one's multipliers."""
    working_set: Floats
    """That one's; empty after an LP, whose active set is read from its solution."""


class NewtonMethod:
    def __init__(
        self, problem: Problem, controls: Mapping[str, float], layout: NewtonLayout, work: Work
    ) -> None:
        self._problem, self._controls, self._work = problem, controls, work
        self._hessian = layout.hessian
        self._system = layout.system._replace(abandoned=np.zeros(1, np.bool_), spent=np.zeros(2))
        self._is_dense = layout.operations > controls["denseeffort"]
        self._is_long = is_long(TickCost.OPERATION, layout.operations)
        self._corrections = int(controls["corrections"]) if problem.is_nonlinear_row.any() else 0
        self._damping = controls["newtondamping"]
        """μ. The damping is μ times the reduced gradient, which keeps a step below about 1 / μ
        and vanishes at a solution (Levenberg and Marquardt)."""
        self._regularisation = 0.0
        """The last that was needed."""

    def step(self, base: BasePoint, merit: Merit) -> NewtonStep | None:
        """A Newton step that the merit function accepts, if ever more damping finds one."""
        controls, linearisation, width = self._controls, base.linearisation, len(base.point.x)
        near = controls["activetolerance"] * base.lp.tolerance
        model, weights = self._model(base, near), merit.weights / linearisation.row_scales
        if self._is_dense and not len(base.working_set):
            self._system = reordered(self._system, model)
        for _ in range(int(controls["newtonattempts"]) if model.residual else 1):
            shifts = self._shifts(model)
            found, regularisation = self._best_step(model, shifts, weights, near)
            if found.cost == np.inf:
                return None
            self._regularisation = regularisation or self._regularisation
            step = found.activities[:width]
            predicted = merit.predicted_reduction(step) - found.quadratic_term
            end = merit.at(moved(base.point.x, step, linearisation.sizes, base.bounds))
            if predicted > merit.noise:
                end = self._corrected(end, base, merit, model, found, predicted)
            ratio, curved = merit.ratio(end.merit, predicted), step[self._problem.nonlinear]
            self._adapt_damping(ratio, largest(curved))
            if predicted > -merit.noise and merit.accepts(end.merit, predicted):
                by_damping = shifts.damping * model.scale * dot(curved, curved)
                return NewtonStep(
                    end=end,
                    ratio=ratio,
                    exact=not (regularisation or by_damping > _MOSTLY * predicted + merit.noise),
                    blocked=found.blocked,
                    gap=_gap(
                        linearisation, found.activities, found.working_set, base.point.rows,
                        end.rows, not base.lp.violation,
                    ),
                    working_set=found.working_set,
                    duals=found.multipliers[width:] * -model.scale,
                )  # fmt: skip
        return None

    def _best_step(
        self, model: Quadratic, shifts: kkt.Shifts, weights: Floats, near: float
    ) -> tuple[CandidateStep, float]:
        controls, system = self._controls, self._system
        search = partial(
            best_step, system, model, shifts, weights, near,
            int(controls["activesetrounds"]), controls["activesetbackoff"], not self._is_dense,
        )  # fmt: skip
        if self._is_long:
            found = self._work.watched(search, partial(system.abandoned.fill, True))
        else:
            found = search()
        self._count_work()
        return found

    def _count_work(self) -> None:
        work, entries = self._work, len(self._system.pattern.rows)
        factorisations, arithmetic = self._system.spent.tolist()
        self._system.spent.fill(0)
        work.charge(TickCost.STEP)
        work.charge(TickCost.ENTRY, entries)
        work.charge(TickCost.PASS, factorisations * entries)
        work.charge(TickCost.OPERATION, arithmetic)

    def _model(self, base: BasePoint, near: float) -> Quadratic:
        """With H = ∇²f − Σ λ_i·∇²c_i."""
        lp, linearisation = base.lp, base.linearisation
        hessian = self._hessian.at(base.point.x, lp.duals * linearisation.row_scales)
        return quadratic_model(
            self._hessian.pattern, hessian, self._problem.pattern, linearisation,
            lp.step, lp.duals, lp.reduced_costs, near, base.working_set,
        )  # fmt: skip

    def _shifts(self, model: Quadratic) -> kkt.Shifts:
        controls = self._controls
        return kkt.Shifts(
            damping=self._damping * model.residual,
            linear_share=controls["linearshift"],
            curvature_floor=controls["curvaturefloor"],
            needed=self._regularisation,
            rise=controls["regularisationrise"],
        )

    def _corrected(
        self,
        end: TrialPoint,
        base: BasePoint,
        merit: Merit,
        model: Quadratic,
        found: CandidateStep,
        predicted: float,
    ) -> TrialPoint:
        """Second-order corrections, while the step falls short of its prediction."""
        enough = merit.present - self._controls["correctionratio"] * predicted
        for _ in range(self._corrections):
            if not enough <= end.merit < np.inf:
                break
            correction = _correction(
                self._system, model.matrix, found.factorisation, found.activities,
                base.linearisation.row_scales, base.point.rows, end.rows,
            )  # fmt: skip
            corrected = merit.at(moved(end.x, correction, base.linearisation.sizes, base.bounds))
            if corrected.merit >= end.merit:
                break
            end = corrected
        return end

    def _adapt_damping(self, ratio: float, length: float) -> None:
        """μ falls after a good step. After a poor one it rises, to at least 1 / (2·length)."""
        factor = self._controls["regularisationrise"]
        if ratio > self._controls["goodratio"]:
            self._damping = max(self._damping / factor, NEGLIGIBLE)
        elif ratio < self._controls["poorratio"]:
            binding = 0.5 / max(length, 1 / MOST_SHIFT)
            self._damping = min(max(self._damping * factor, binding), MOST_SHIFT)


@kernel
def _correction(
    system: kkt.KktSystem,
    matrix: Floats,
    factorisation: kkt.Factorisation,
    activities: Floats,
    row_scales: Floats,
    rows_before: Floats,
    rows: Floats,
) -> Floats:
    """The e with A_W·e = A_W·d − R·(c(x) − c(x0)), from the step's own factors."""
    right, width = np.zeros(len(activities)), len(activities) - len(rows)
    for row, value in enumerate(rows):
        right[width + row] = activities[width + row] - (value - rows_before[row]) * row_scales[row]
    return kkt.solve(system, matrix, factorisation, right, np.zeros(len(right)))[:width]


@kernel
def _gap(
    linearisation: Linearisation,
    activities: Floats,
    working_set: Floats,
    rows_before: Floats,
    rows: Floats,
    all_attainable: bool,
) -> float:
    """The most by which a scaled row ends off where it was held, or outside attainable bounds."""
    gap, width = 0.0, len(activities) - len(rows)
    for row, value in enumerate(rows):
        change, index = (value - rows_before[row]) * linearisation.row_scales[row], width + row
        if working_set[index] != 0:
            gap = max(gap, abs(activities[index] - change))
        if all_attainable:
            gap = max(gap, excess(change, linearisation.lower[index], linearisation.upper[index]))
    return gap
