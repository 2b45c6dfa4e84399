"""Measure iterates that the engine did not make: supply what its LP would have told."""

from collections.abc import Mapping

import numpy as np

from engine.incumbent import FEASIBLE
from engine.measurement import Iterate, Measurement
from engine.model.pattern import transposed_times
from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.path.initial_state import InitialState
from engine.path.linearisation import linearise
from engine.path.lp import ElasticForm, cascade, slope_of
from engine.path.measure import measure, structure_of
from engine.path.move import Move
from engine.path.optimality import Optimality, best_multipliers, optimality
from engine.path.precision import OPTIMAL
from engine.path.start import Scaling, Units
from engine.path.work import Work
from engine.support.arrays import Flags, Floats


class IterateMeasurer:
    """Turns each iterate of another solver into the `Measurement` that the judge reads."""

    def __init__(
        self, problem: Problem, controls: Mapping[str, float], start: Floats | None = None
    ) -> None:
        self._problem, self._controls = problem, controls
        self.initial = InitialState(problem, controls, start, is_engine=False)
        _disqualify_if_undefined(self.initial.start)
        self.structure = structure_of(problem, problem.step_bounds)
        self.work = Work()
        """Its own, which is no part of the solver's."""
        is_large = problem.pattern.height >= controls["largerows"]
        self._form = ElasticForm(problem, self.work, is_large)
        self._scaling = Scaling(problem, controls)
        self._last = problem.evaluate(self.initial.start.x)
        self._duals = np.zeros(problem.pattern.height)
        """The last that were estimated."""
        self._units: Units | None = None
        """From the first point at which the model is defined."""
        self._first_objective = 0.0

    def measure(self, iterate: ForeignIterate, spent: Work) -> Measurement:
        problem = self._problem
        with np.errstate(all="ignore"), self.work:
            assumed = self._last if iterate.assumed is None else problem.evaluate(iterate.assumed)
            actual = self._last = problem.evaluate(iterate.x)
            self._follow(base := assumed if assumed.finite else actual)
            if iterate.claim and actual.finite:  # this one step is a whole solve, so x0 is far off
                self._follow(base := actual)
            move, sizes = self._move(iterate, base, actual), self._sizes(actual)
            found = self._optimality(iterate, move, sizes)
            spent.iterations += 1
            measured = measure(problem, move._replace(assumed=assumed), sizes, found, np.nan, spent)
        measured.claimed, measured.measures = iterate.claimed, iterate.measures
        measured.claim = iterate.claim
        _disqualify_if_undefined(measured.actual)
        return measured

    def _follow(self, point: Point) -> None:
        if point.finite and self._units:
            self._units.follow(point)
        elif point.finite:
            self._units = Units(self._problem, self._controls, point, self.initial.natural_units)
            self._first_objective = point.objective

    def _sizes(self, point: Point) -> Floats:
        return self._units.sizes(point.x) if self._units else self.initial.reach

    def _move(self, iterate: ForeignIterate, base: Point, actual: Point) -> Move:
        """Without its duals."""
        problem, multipliers = self._problem, iterate.step_bound_multipliers
        scales = (
            self._scaling.scales(base, self._sizes(base)) if base.finite else self._scaling.last
        )
        return Move(
            assumed=base,
            actual=actual,
            bounds=problem.bounds,
            scales=scales,
            duals=np.zeros(len(actual.rows)),
            reduced_costs=np.zeros(len(actual.x)),
            slope=slope_of(linearise(problem.pattern, base, problem.bounds, scales)),
            held=self._held(base.x, actual.x),
            step_bound_multipliers=np.zeros(len(actual.x)) if multipliers is None else multipliers,
            radius=np.nan,
        )

    def _optimality(self, iterate: ForeignIterate, move: Move, sizes: Floats) -> Optimality:
        problem, actual = self._problem, move.actual
        duals = self._duals if iterate.duals is None else problem.sense * iterate.duals
        if not actual.finite:
            return Optimality(duals=duals, kkt=np.inf)
        if iterate.duals is None:
            return self._with_duals(move, sizes, self._estimated(move, sizes))
        found = self._with_duals(move, sizes, duals)
        # Where the objective stands, a large kkt may be the fault of the duals.
        is_steady = abs(actual.objective - move.assumed.objective) <= OPTIMAL * max(
            1, abs(actual.objective)
        )
        if (
            iterate.has_rough_duals
            and is_steady
            and found.kkt > OPTIMAL
            and problem.infeasibility(actual, sizes) <= FEASIBLE
        ):
            other = self._with_duals(move, sizes, self._estimated(move, sizes))
            return other if other.kkt < found.kkt else found
        return found

    def _estimated(self, move: Move, sizes: Floats) -> Floats:
        """The multipliers with the least kkt, or the last ones if their LP fails."""
        if len(self._duals):
            known = move._replace(duals=self._duals / move.scales.rows)
            best = best_multipliers(self._problem, known, sizes, self._form, aside=False)
            self._duals = self._duals if best is None else best
        return self._duals

    def _with_duals(self, move: Move, sizes: Floats, duals: Floats) -> Optimality:
        """The reduced costs are ∇f − Jᵀλ at x0."""
        problem, point, scales = self._problem, move.assumed, move.scales
        costs = point.gradient - transposed_times(problem.pattern, point.jacobian, duals)
        move = move._replace(duals=duals / scales.rows, reduced_costs=costs * scales.sizes)
        return optimality(problem, move, sizes, self._form, self._first_objective, None)

    def _held(self, assumed: Floats, x: Floats) -> Flags:
        """The determined variables that cascading would hold, if they have stayed."""
        _, held = cascade(self._problem, assumed, x, self._controls["drcoltol"])
        stayed: Flags = held & (x == assumed)
        return stayed


def _disqualify_if_undefined(point: Iterate) -> None:
    if not np.isfinite(point.objective):
        point.infeasibility = np.inf
