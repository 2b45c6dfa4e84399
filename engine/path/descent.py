"""One descent: SLP from one start until it has nowhere to go."""

import itertools
from collections.abc import Generator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from engine.measurement import Measurement
from engine.model.lifted import LiftedProblem, lifted_of
from engine.model.pattern import dot, largest
from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.globalisation import (
    STATIONARY,
    AcceptedStep,
    BestPoints,
    Domain,
    Merit,
    PlateauSearch,
    ProgressMonitor,
    SearchedPoint,
    StepBounds,
    TrialStep,
    choose,
    reopened,
    while_open,
)
from engine.path.infeasibility import minimises_violation
from engine.path.initial_state import InitialState
from engine.path.linearisation import Linearisation, Scales, distance, linearise, moved
from engine.path.lp import ElasticForm, LpStep, LpUnsolved, Penalty, Pieces, Subproblem, cascade
from engine.path.measure import measure
from engine.path.move import Move
from engine.path.newton import (
    NewtonMethod,
    SaddleTest,
    Sqp,
    WayOut,
    first_base_point,
    further_steps,
    layout_of,
)
from engine.path.optimality import Optimality, optimality
from engine.path.precision import FEASIBLE, NEARBY
from engine.path.start import Plan, Scaling, Units, is_large, large_units
from engine.path.ticks import TickCost
from engine.path.warm_start import WarmStart
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, clip

Ending = Literal["infeasible", "unbounded", "stalled", "lp_failure", "evaluation_error"]


class DescentEnd(NamedTuple):
    reason: Ending | Literal["stuck"]
    """A descent is *stuck* where another could do better. If none follows, the path has stalled."""
    x: Floats
    """Where it ended, which may be where the model is undefined."""


_LP_ATTEMPTS = 5
"""At one point: enough to bring the step bounds in, find a ray, and cut the bounds three times."""
_WARM_RADIUS = 0.1
"""After an interior phase, any more would throw its point away."""
_SOFTER = 0.1
"""Multiplies the first penalty after a phase that ended early, so that the rows stay soft."""
_DOMAIN_ATTEMPTS = 50
"""Cutting a step this often, to half or less, leaves nothing of it in double precision."""
_SELECTIVE_ATTEMPTS = 5
"""So many of those cut only the bounds of variables in undefined terms; the rest cut all."""


class Descent:
    def __init__(
        self,
        model: Problem,
        controls: Mapping[str, float],
        start: Point,
        initial: InitialState,
        work: Work,
        best: BestPoints,
        *,
        care: float,
        can_restart: bool,
        can_return: bool,
        warm_start: WarmStart | Plan | None,
    ) -> None:
        natural_units, given_bounds = initial.natural_units, initial.given_bounds
        problem, lifted = model, lifted_of(model) if controls["kinkrounds"] else None
        if lifted and (lifted_start := lifted.evaluate(start.x)).finite:
            problem, start = lifted, lifted_start
            natural_units = large_units(lifted, start, controls["largeunit"])
            given_bounds = np.append(given_bounds, np.full(len(start.x) - lifted.width, np.nan))
        self._model, self._problem = model, problem
        """What is measured, and what is stepped on: the same, or that with its kinks lifted."""
        self._controls, self._start, self._work = controls, start, work
        self._best, self._can_return = best, can_return
        self._units = Units(problem, controls, start, natural_units)
        sizes = self._units.sizes(start.x)
        self._domain = Domain(problem, sizes)
        self._scaling = Scaling(problem, controls)
        if care > 1:
            given_bounds = np.fmin(given_bounds, sizes / care)
        self._step_bounds = StepBounds(controls, given_bounds, problem.is_nonlinear)
        many = problem.pattern.height >= controls["largerows"]
        self._is_large = many and bool(controls["acceleration"])
        self._form = ElasticForm(problem, work, self._is_large)
        self._penalty = Penalty(controls)
        layout = layout_of(problem) if controls["acceleration"] else None
        self._newton = NewtonMethod(problem, controls, layout, work) if layout else None
        self._saddles = SaddleTest(problem, controls, layout, self._form, work) if layout else None
        self._progress = ProgressMonitor(problem, controls, start, self._units.natural, can_restart)
        self._plateaus = PlateauSearch(problem, controls, start.x, work)
        self._searched: SearchedPoint | None = None
        """On a large model, the last point that was found to be no saddle and on no plateau."""
        self._has_ray = False
        """The LP is unbounded in linear variables, so any feasible point proves the model so."""
        self._known_duals: Floats | None = None
        self._sqp: Sqp | None = None
        self._convex: Flags | None = None
        if isinstance(warm_start, Plan):
            self._step_bounds.resume(sizes, warm_start.step_bounds, NEARBY, _WARM_RADIUS)
            if layout and problem is model and controls["sqpsteps"]:
                self._sqp = Sqp(
                    problem, controls, layout.hessian, self._units.sizes, warm_start.duals, work
                )
            warm_start = self._sqp_steps(start)
        if warm_start:
            self._start, self._convex = warm_start.point, warm_start.convex
            self._follow(warm_start)

    def _sqp_steps(self, point: Point) -> WarmStart | None:
        """From a plan, they take the place of Newton steps for as long as they get on."""
        box = self._step_bounds.within_given(point.x, self._domain.bounds)
        return self._sqp.steps(point, self._domain, box) if self._sqp else None

    def _follow(self, warm_start: WarmStart) -> float:
        """Take over the basis, the radius and the duals, and return that radius."""
        problem, controls = self._problem, self._controls
        sizes = self._units.sizes(warm_start.point.x)
        scales = self._scaling.scales(warm_start.point, sizes)
        linearisation = linearise(problem.pattern, warm_start.point, problem.bounds, scales)
        rest = controls["restgain"] if warm_start.distance <= NEARBY else 0.0
        self._form.suggest(linearisation, warm_start.freedom, rest, warm_start.basic)
        radius = min(max(warm_start.distance, controls["interiorradius"]), _WARM_RADIUS)
        self._step_bounds.cut(sizes, problem.is_nonlinear, radius)
        self._known_duals = warm_start.duals
        if warm_start.finished:
            duals = (warm_start.duals / scales.rows)[problem.is_elastic]
            least = controls["meritfloor"] * largest(linearisation.gradient)
            self._penalty.value = max(controls["meritmargin"] * largest(duals), least)
        elif warm_start.distance > _WARM_RADIUS and not self._sqp:
            self._penalty = Penalty({**controls, "penalty": _SOFTER * controls["penalty"]})
        return radius

    def iterations(self) -> Generator[Measurement, None, DescentEnd]:
        """The method. It yields each iteration's measurement, and returns why there is no more."""
        problem, controls, work, units = self._problem, self._controls, self._work, self._units
        step_bounds = self._step_bounds
        assumed, merit, pieces = self._start, None, None
        while True:
            # Scale at the assumed point x0.
            scales = self._scaling.scales(assumed, units.sizes(assumed.x))
            step_bounds.bring_in_those_due(work.iterations + 1, scales.sizes)
            if isinstance(problem, LiftedProblem):
                convex: Flags | None = pieces.convex if pieces else self._convex
                pieces = Pieces(problem, assumed, convex, controls["activetolerance"])

            # Solve the LP and cascade, in ever smaller bounds while the model is undefined at x1.
            attempt = 0
            while True:
                attempt += 1
                if (trial := self._lp_step(assumed, scales, pieces)) is None:
                    return DescentEnd(reason="lp_failure", x=assumed.x)
                if trial.actual.finite:
                    break
                if attempt == _DOMAIN_ATTEMPTS:
                    return DescentEnd(reason="evaluation_error", x=trial.actual.x)
                self._retreat(trial, selectively=attempt <= _SELECTIVE_ATTEMPTS)
            if self._has_ray and self._infeasibility(trial.actual) <= FEASIBLE:
                return DescentEnd(reason="unbounded", x=trial.actual.x)

            # Measure. Here the judge may stop a run, but nothing comes back from it.
            work.iterations += 1
            work.charge(TickCost.STEP)
            work.charge(TickCost.ENTRY, len(assumed.jacobian) + len(assumed.term_slopes))
            move, sizes = trial.as_move(step_bounds.values), units.sizes(trial.actual.x)
            found, way_out, off_plateau = self._optimality(move, sizes)
            measured = measure(self._model, move, sizes, found, self._penalty.value, work)
            measured.actual.step_bounds = step_bounds.values[: len(measured.actual.x)]
            yield measured
            self._best.offer(measured.actual, off_plateau)

            # Choose the next x0: Newton's point, the LP's, or one on the way to the LP's.
            choice = AcceptedStep(point=trial.actual)
            if not self._has_ray:
                merit = Merit(
                    problem, controls, assumed, trial.linearisation, trial.lp.duals, merit
                )
                choice = self._choose(trial, merit)
                if way_out and merit.of(way_out.point) < merit.of(choice.point):
                    # The safeguard forgets the higher merits, which would allow a way back.
                    choice, merit = self._leave_saddle(trial, way_out), None
            assumed = self._damped(assumed, choice.point)

            # Adapt the step bounds, the penalty and the units.
            step = taken = trial.lp.step
            radius, smooth = choice.radius, not problem.has_kinks
            if self._newton:
                radius = reopened(trial.radius, radius, found.kkt)
            if choice.newton:
                taken = (choice.point.x - trial.assumed.x) / scales.sizes
                if self._is_large and radius and trial.is_held_back():
                    radius = while_open(controls, trial.radius, radius, found.kkt)
                if self._known_duals is not None:
                    self._known_duals = choice.newton.duals * scales.rows
            step_bounds.adapt(step, taken, scales.sizes, radius, choice.refused, smooth)
            self._penalty.relax(trial.lp)
            if (factors := units.follow(assumed)) is not None:
                step_bounds.follow(factors)

            # Give up where the descent leads nowhere.
            outlook = self._progress.after(trial, assumed, self._infeasibility)
            if outlook.unbounded:
                return DescentEnd(reason="unbounded", x=assumed.x)
            if self._can_return and self._best.is_beaten(settled=outlook.stands_still):
                return DescentEnd(reason="stuck", x=assumed.x)
            if outlook.stands_still and self._infeasibility(assumed) <= FEASIBLE:
                return DescentEnd(reason="stalled", x=assumed.x)
            if outlook.stands_still or outlook.trapped:
                proven = minimises_violation(
                    problem,
                    controls,
                    self._form,
                    self._domain.bounds,
                    assumed,
                    units.sizes(assumed.x),
                )
                return DescentEnd(reason="infeasible" if proven else "stuck", x=assumed.x)

    def _optimality(
        self, move: Move, sizes: Floats
    ) -> tuple[Optimality, WayOut | None, Point | None]:
        """With any way out of a saddle, or else off a plateau. At either, more can be gained than
        the slopes show."""
        first, fall = self._start.objective, self._progress.recent_fall
        found = optimality(self._problem, move, sizes, self._form, first, self._known_duals, fall)
        here = None
        if found.kkt <= STATIONARY and is_large(self._problem, self._controls):
            feasible = self._problem.infeasibility(move.actual, sizes) <= FEASIBLE
            here = SearchedPoint(move.actual.objective, found.size, found.kkt, feasible)
            if self._searched and self._searched.stands_for(here):
                return found, None, None
        if way_out := self._saddles.way_out(move, found) if self._saddles else None:
            return found._replace(kkt=found.kkt + way_out.gain), way_out, None
        better = self._plateaus.better_point(move, sizes, found.duals, found.kkt, found.size, fall)
        if better:
            return found._replace(kkt=max(found.kkt, 1.0)), None, better
        self._searched = here or self._searched
        return found, None, None

    def _infeasibility(self, point: Point) -> float:
        return self._problem.infeasibility(point, self._units.sizes(point.x))

    def _lp_step(self, assumed: Point, scales: Scales, pieces: Pieces | None) -> TrialStep | None:
        """x1 = x0 + S·d, after cascading, for the LP in which each kink is rightly held."""
        problem, model, controls = self._problem, self._model, self._controls
        for rounds in itertools.count():
            bounds = pieces.bounds(self._domain.bounds) if pieces else self._domain.bounds
            linearisation = linearise(problem.pattern, assumed, bounds, scales)
            if (lp := self._solve_lp(linearisation, pieces)) is None:
                if not (pieces and pieces.tie_all()):
                    return None
            elif not (pieces and pieces.revise(linearisation, lp, rounds < controls["kinkrounds"])):
                break
        assert lp is not None
        if pieces and pieces.swap_ties(linearisation, lp):
            other_bounds = pieces.bounds(self._domain.bounds)
            other = linearise(problem.pattern, assumed, other_bounds, scales)
            rival = self._solve_lp(other, pieces)
            if rival and self._cost(other, rival) < self._cost(linearisation, lp):
                bounds, linearisation, lp = other_bounds, other, rival
        x, held = moved(assumed.x, lp.step, scales.sizes, bounds), np.zeros(len(assumed.x), bool)
        if model.determining_stages and controls["cascade"]:
            width = model.pattern.width
            x[:width], held[:width] = cascade(
                model, assumed.x[:width], x[:width], controls["drcoltol"]
            )
        return TrialStep(
            assumed=assumed,
            bounds=bounds,
            linearisation=linearisation,
            lp=lp,
            actual=self._domain.evaluate(x),
            held=held,
            radius=self._step_bounds.radius(scales.sizes),
        )

    def _cost(self, linearisation: Linearisation, lp: LpStep) -> float:
        """g·d + ν·Σ s."""
        return dot(linearisation.gradient, lp.step) + self._penalty.value * lp.violation

    def _solve_lp(self, linearisation: Linearisation, pieces: Pieces | None) -> LpStep | None:
        """An LP that is unbounded or fails gets step bounds, and then smaller ones."""
        step_bounds, sizes = self._step_bounds, linearisation.sizes
        for _ in range(_LP_ATTEMPTS):
            radius = step_bounds.radius(sizes) if step_bounds.complete else 0.0
            subproblem = Subproblem(self._form, linearisation, step_bounds.values, radius or 1.0)
            try:
                if self._has_ray:
                    return subproblem.solve_for_feasibility()
                return self._penalty.steer(subproblem, step_bounded=step_bounds.complete)
            except LpUnsolved as failure:
                if not step_bounds.complete:
                    step_bounds.bring_in(sizes)
                elif failure.unbounded and pieces and pieces.convex.any():
                    break  # the ray may be that of a kink that floats
                elif failure.unbounded and not self._has_ray:
                    self._has_ray = True
                else:
                    step_bounds.cut(
                        sizes, self._problem.is_nonlinear, self._controls["radiusfloor"] * radius
                    )
        return None

    def _retreat(self, trial: TrialStep, selectively: bool) -> None:
        """Cut the step bounds so that a step out of the model's domain cannot recur."""
        which, sizes = self._domain.culprits(trial.actual), trial.linearisation.sizes
        if not (selectively and which.any()):
            which = self._problem.is_nonlinear
        length = distance(trial.actual.x, trial.assumed.x, sizes, which)
        self._step_bounds.cut(sizes, which, self._controls["radiuscut"] * length)

    def _choose(self, trial: TrialStep, merit: Merit) -> AcceptedStep:
        problem, controls, domain, newton = (
            self._problem,
            self._controls,
            self._domain,
            self._newton,
        )
        if newton is None:
            return choose(problem, controls, domain, merit, trial, None, takes_newton_steps=False)
        if reached := self._sqp_steps(trial.assumed):
            return AcceptedStep(point=reached.point, radius=self._follow(reached))
        box = self._step_bounds.within_given(trial.assumed.x, trial.bounds)
        step = newton.step(first_base_point(problem, trial, box), merit)
        choice = choose(problem, controls, domain, merit, trial, step, takes_newton_steps=True)
        return further_steps(problem, controls, newton, domain, merit, trial, box, choice)

    def _leave_saddle(self, trial: TrialStep, way_out: WayOut) -> AcceptedStep:
        """As far as the user's step bounds allow."""
        box = self._step_bounds.within_given(trial.assumed.x, self._domain.bounds)
        capped = self._problem.evaluate(clip(way_out.point.x, box.lower, box.upper))
        radius = self._controls["radiuscut"] * way_out.length
        return AcceptedStep(point=capped if capped.finite else trial.actual, radius=radius)

    def _damped(self, assumed: Point, chosen: Point) -> Point:
        """x0 + damp·δ, unless the model is undefined there."""
        if (damp := self._controls["damp"]) == 1:
            return chosen
        damped = self._problem.evaluate(assumed.x + damp * (chosen.x - assumed.x))
        return damped if damped.finite else chosen
