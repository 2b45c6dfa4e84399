"""Follow the stages down as μ falls.

While μ is large every flow is well off zero and the rows of products give way, so the problem is
nearly convex and no pool is empty. Its minimum then leads to a good one of the model's.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from engine.measurement import Stage
from engine.model.pattern import dot, largest
from engine.model.point import Point
from engine.model.problem import Problem
from engine.model.smoothed import SmoothedProblem
from engine.path.factors import supernodes_of
from engine.path.interior.equations import (
    Equations,
    Factorised,
    direction_of,
    factorised,
    values_at,
)
from engine.path.interior.phase_setup import PhaseSetup
from engine.path.interior.search import projected_search
from engine.path.interior.sides import gaps_of
from engine.path.interior.stage import (
    BarrierStage,
    PrimalDualPoint,
    error_of,
    freedom_of,
    give_at,
    residual_of,
)
from engine.path.lp import FINEST_UNIT
from engine.path.newton import NewtonLayout
from engine.path.precision import NEARBY, TOLERANCE
from engine.path.regularisation import MOST_SHIFT, raised
from engine.path.start import is_mostly_products
from engine.path.ticks import TickCost, is_long
from engine.path.warm_start import WarmStart
from engine.path.work import Work
from engine.support.arrays import Floats

_PATIENCE = 4
"""Except on a blend, an unsolved stage is begun again in fresh scales, so many times in all."""
_UNDER_WAY, _LATE = 0.1, 1e-5
"""A phase has found its way once it solves a stage below the first level. Below the second the rows
are as good as hard."""
_LEAST_REGULARISATION = 1e-3
"""Less is dropped, to see whether the stage has become convex."""
_LP_EFFORT, _LEAST_EFFORT = 60.0, 2e10
"""A phase may take about as many operations as the LPs that it saves: the first per row and entry
of the Jacobian, and at least the second."""
_ROUNDED = 0.3
"""At level 1 a kink is rounded off over this share of its argument's size."""


def affordable(problem: Problem, controls: Mapping[str, float], layout: NewtonLayout) -> float:
    """How many factorisations a phase may take."""
    saved = _LP_EFFORT * problem.pattern.height * len(problem.pattern.rows)
    effort = controls["interioreffort"] * max(_LEAST_EFFORT, saved)
    return effort / layout.operations


class InteriorPhase:
    """Solves one barrier problem after another, each from the solution of the last."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        layout: NewtonLayout,
        x: Floats,
        sizes: Floats,
        work: Work,
        preferences: Floats | float = 0.0,
    ) -> None:
        self._setup = PhaseSetup(problem, layout.hessian, controls, x, sizes, preferences)
        self._controls, self._layout, self._work, self._sizes = controls, layout, work, sizes
        self._nodes = supernodes_of(layout.system.analysis)
        self._steps = int(controls["interiorsteps"])
        self._factorisations = affordable(problem, controls, layout)
        """How many of each are left. Counts, unlike a clock, always end a phase at one place."""
        self._regularisation = self._needed = 0.0

    def run(self, is_hopeless: Callable[[Floats], bool]) -> WarmStart | None:
        """None if the model is undefined inside its bounds, or the phase has lost its way, or the
        point of a late stage shows that the model `is_hopeless`."""
        work, before = self._work, len(self._work.stages)
        found = self._follow_the_stages(is_hopeless)
        if found is None and len(work.stages) > before:
            work.stages = (*work.stages[:-1], work.stages[-1]._replace(outcome="dropped"))
        return found

    def _follow_the_stages(self, is_hopeless: Callable[[Floats], bool]) -> WarmStart | None:
        setup, last, cut = self._setup, self._controls["interiorend"], self._controls["interiorcut"]
        if not (point := setup.problem.evaluate(setup.x)).finite:
            return None
        stage, state = self._first_stage(point)
        # A blend's stages are seldom solved, and still lead the right way.
        is_blend = has_course = is_mostly_products(setup.problem)
        tries = 0
        while True:
            level, steps = stage.level, self._steps
            if isinstance(setup.problem, SmoothedProblem):
                radii = _ROUNDED * math.sqrt(min(level, 1)) * stage.scales[len(setup.x) :]
                state = state._replace(point=setup.problem.round_off(state.point.x, radii))
            before, (state, solved) = state, self._solve(stage, state)
            self._report(stage, state.point, taken := steps - self._steps, solved)
            has_course |= solved and level <= _UNDER_WAY
            # To ask costs an LP, which a miss that a rough stage explains is not worth.
            is_off = level <= _LATE and _missed(stage, state) > math.sqrt(level)
            if is_off and is_hopeless(state.point.x):
                return None
            is_stuck = state is before and not solved
            tries = 0 if solved or is_stuck or is_blend else (tries + 1) % _PATIENCE
            if (level <= last and not tries) or (is_stuck and is_blend) or not self._goes_on():
                if not has_course and self._factorisations > 0:
                    return None
                return _warm_start(stage, state, finished=solved and level <= last)
            fall = 1.0 if tries else cut * cut if solved and taken <= 2 else cut
            if solved and taken == 1 and not is_blend:  # a blend still decides things late
                fall = min(fall, math.sqrt(level))
            # Near a minimum that no bound holds, the slope vanishes far faster than the level.
            scales, slope = setup.scales(state.point)
            level, slope = max(level * fall, last), max(slope, fall * stage.slope)
            give = give_at(level, setup.stiffness)
            stage = BarrierStage(stage.sides, stage.pattern, level, scales, slope, stage.drag, give)

    def _first_stage(self, point: Point) -> tuple[BarrierStage, PrimalDualPoint]:
        setup, controls = self._setup, self._controls
        (scales, slope), duals = setup.scales(point), np.zeros(len(point.rows))
        activities, drag = setup.first_activities(point, scales), setup.drag / scales
        stage = BarrierStage(setup.sides, setup.problem.pattern, 0.0, scales, slope, drag, duals)
        # The start is central only if the barrier can stand up to the pull of the rows.
        pull = residual_of(stage, point.rows, activities, duals) * setup.stiffness
        if (level := controls["interiorstart"]) > controls["interiorend"]:
            level = max(level, math.sqrt(dot(pull, pull) / max(len(pull), 1)))
        prices = level * slope / gaps_of(setup.sides, activities)
        stage = stage._replace(level=level, give=give_at(level, setup.stiffness))
        return stage, PrimalDualPoint(point, activities, duals, prices)

    def _report(self, stage: BarrierStage, point: Point, steps: int, solved: bool) -> None:
        problem, work = self._setup.problem, self._work
        ended = Stage(
            iteration=work.iterations + 1,
            barrier=stage.level,
            steps=steps,
            outcome="solved" if solved else "unsolved",
            objective=problem.sense * point.objective + 0.0,
            infeasibility=problem.infeasibility(point, self._sizes),
            seconds=work.elapsed(),
            ticks=work.ticks,
        )
        work.stages += (ended,)

    def _goes_on(self) -> bool:
        return self._steps > 0 and self._factorisations > 0

    def _is_pressed(self, level: float) -> bool:
        """Whether too few factorisations are left for whole stages down to the last."""
        controls = self._controls
        stages = math.log(controls["interiorend"] / level, controls["interiorcut"])
        return self._factorisations < stages * controls["stagesteps"]

    def _solve(self, stage: BarrierStage, state: PrimalDualPoint) -> tuple[PrimalDualPoint, bool]:
        """The state to which the stage gets, and whether that solves it."""
        enough = max(stage.level, TOLERANCE)
        if stage.level > self._controls["interiorend"]:  # the next need only start on its way
            enough = max(enough, math.sqrt(stage.level))
        steps = int(self._controls["stagesteps"])
        for _ in range(math.ceil(steps / 2) if self._is_pressed(stage.level) else steps):
            state = self._step(stage, state) or state
            if error_of(stage, state) <= enough:
                return state, True
            if not self._goes_on():
                break
        return state, False

    def _step(self, stage: BarrierStage, state: PrimalDualPoint) -> PrimalDualPoint | None:
        layout, controls = self._layout, self._controls
        self._steps -= 1
        self._work.charge(TickCost.STEP)
        self._work.charge(TickCost.ENTRY, len(layout.system.pattern.rows))
        hessian = layout.hessian.at(state.point.x, state.duals)
        values = values_at(stage, state, layout.hessian.pattern, hessian)
        equations = Equations(layout.system.pattern, self._nodes, *values)
        if not (factor := self._convexified(equations)):
            self._steps = 0
            return None
        used, rise = self._regularisation, controls["regularisationrise"]
        towards = partial(direction_of, stage, equations, factor)
        reached, length = projected_search(
            self._setup.problem, controls, stage, state, towards, is_convex=not used
        )
        self._regularisation = used / rise if used > _LEAST_REGULARISATION else 0.0
        if length < 1 / rise:  # more of it damps the next step
            self._regularisation = min(raised(used, 0.0, rise, _LEAST_REGULARISATION), 1.0)
        return reached

    def _convexified(self, equations: Equations) -> Factorised | None:
        """With the first regularisation, from the present one up, that makes the stage convex."""
        layout, work, rise = self._layout, self._work, self._controls["regularisationrise"]
        while (tried := self._regularisation) <= MOST_SHIFT:
            work.pulse()
            self._factorisations -= 1
            work.charge(TickCost.PASS, int(layout.system.analysis.factor_starts[-1]))
            work.charge(TickCost.BLOCK_OPERATION, layout.operations)
            factorise = partial(factorised, equations, self._setup.sides.used, tried)
            factor = work.call(factorise, is_long(TickCost.BLOCK_OPERATION, layout.operations))
            if factor.blocks.negative_pivots == len(equations.slack):
                self._needed = tried or self._needed
                return factor
            least = 0.0 if self._needed else _LEAST_REGULARISATION
            self._regularisation = raised(tried, self._needed, rise, least)
        return None


def _missed(stage: BarrierStage, state: PrimalDualPoint) -> float:
    """The most by which a scaled row is off its activity."""
    no_duals = np.zeros(len(state.duals))
    return largest(residual_of(stage, state.point.rows, state.activities, no_duals))


def _warm_start(stage: BarrierStage, state: PrimalDualPoint, finished: bool) -> WarmStart:
    return WarmStart(
        point=state.point,
        duals=state.duals,
        freedom=freedom_of(stage, state),
        finished=finished,
        distance=max(
            _missed(stage, state) / NEARBY, 0.0 if finished else max(stage.level, FINEST_UNIT)
        ),
    )
