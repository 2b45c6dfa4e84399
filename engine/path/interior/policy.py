"""When a path has an interior phase: before its first descent, and to repair an infeasible one."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from engine.controls.table import ALGORITHM
from engine.model.lifted import LiftedProblem, lifted_of
from engine.model.problem import Problem
from engine.path.initial_state import InitialState
from engine.path.interior.hopping import hop
from engine.path.interior.kinks import phase_with_kinks
from engine.path.interior.phase import InteriorPhase, affordable
from engine.path.newton import NewtonLayout, layout_of
from engine.path.precision import FEASIBLE
from engine.path.start import Plan, is_blend, is_large, is_mostly_products, random_fractions
from engine.path.warm_start import WarmStart
from engine.path.work import Work
from engine.support.arrays import Floats

_NEARBY = {"interiorstart": 1e-3, "interiorpush": 1e-3}
"""The first barrier parameter, and the push off the bounds, of a phase that stays nearby."""
_NO_FREEDOM = 1e-2
"""A simulation's share of degrees of freedom, at most."""
_FIRM = 10.0
"""In a repair, rows of products are as stiff as the others were, and those this much stiffer."""
_APPROACHES = None, 0.3, 30.0
"""Seeds take them in turn: staying near the random point, or a whole phase with `productstiffness`
multiplied by this."""
_PREFERENCE = 5.0
"""The most that a seed makes a variable cost, per unit of μ and of its range. So that fades."""
_LATE = ALGORITHM.flag("nobounds") | ALGORITHM.flag("oscillation")


class InteriorPolicy:
    """Decides whether a path has an interior phase, and runs it."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        initial: InitialState,
        work: Work,
        is_hopeless: Callable[[Floats], bool] = lambda _: False,
    ) -> None:
        self._problem, self._controls, self._initial, self._work = problem, controls, initial, work
        self._sizes, self._obstacle = initial.reach, _obstacle(problem, controls, initial)
        self._lifted = _with_kinks_lifted(problem, controls)
        self._is_hopeless = is_hopeless
        self._stiffness = _APPROACHES[initial.seed % len(_APPROACHES)] if initial.is_seeded else 1.0
        self._repairs = int(controls["repairs"]) if controls["restarts"] else 0

    @cached_property
    def _layout(self) -> NewtonLayout | None:
        """None if there can be no phase. With kinks it needs compiling, so it is asked last."""
        if self._obstacle:
            return None
        problem = self._lifted.smoothed if self._lifted else self._problem
        layout = layout_of(problem)
        return layout if layout and affordable(problem, self._controls, layout) >= 1 else None

    def why_not_first(self) -> str:
        """A blend or a large model starts with a phase, unless it has a start that is worth
        keeping."""
        problem, initial = self._problem, self._initial
        if initial.plan:
            return "the start is a plan, and the path stays by it"
        if self._obstacle:
            return self._obstacle
        large = is_large(problem, self._controls)
        if not (large or is_blend(problem)):
            return "the model is small, and no blend"
        if initial.is_chosen and initial.start.infeasibility <= FEASIBLE:
            return "the start is feasible"
        if initial.is_chosen and not large:
            return "the model is small, and has a start"
        return "" if self._layout else "its factorisations would cost too much"

    def first(self) -> WarmStart | Plan | None:
        """What the first descent goes on from. A phase stays near a start that the user chose."""
        initial, controls, x = self._initial, self._controls, self._initial.start.x
        if self.why_not_first():
            return initial.plan
        if not initial.is_seeded:
            if self._is_simulation():  # a barrier could only drag it off its start
                return self._run(x, _NEARBY | {"interiorstart": controls["interiorend"]})
            return self._run(x, _NEARBY if initial.is_chosen else {})
        if self._stiffness is None:
            found = self._run(x, _NEARBY)
        else:  # a whole phase forgets its start, so the seed gives it costs of its own
            preferences = _PREFERENCE * (2 * random_fractions(f"{initial.seed} costs", len(x)) - 1)
            stiffness = controls["productstiffness"] * self._stiffness
            found = self._run(x, {"productstiffness": stiffness}, preferences)
        if not (found and self._layout) or self._problem.has_kinks:  # SQP steps cannot hold a kink
            return found
        return hop(self._problem, controls, self._layout.hessian, found, self._sizes, self._work)

    def _is_simulation(self) -> bool:
        """Its equations leave next to no freedom, most of it has a start, and it is no blend."""
        problem, bounds = self._problem, self._problem.bounds
        variables = np.count_nonzero(bounds.lower < bounds.upper)
        freedom = variables - np.count_nonzero(bounds.row_lower == bounds.row_upper)
        has_start = 2 * np.isfinite(problem.start[problem.nonlinear]).sum() > len(problem.nonlinear)
        return bool(
            has_start and abs(freedom) <= _NO_FREEDOM * variables
        ) and not is_mostly_products(problem)

    def repair(self, x: Floats) -> WarmStart | None:
        """The feasibility phase: from an infeasible x, with firm rows, and with the bounds that
        trap the descent loosened. Unlike a restart it keeps what has been won."""
        problem, stiffness = self._problem, self._controls["rowstiffness"]
        if not self._repairs or problem.infeasibility(problem.evaluate(x), self._sizes) <= FEASIBLE:
            return None
        if not self._layout:
            return None
        self._repairs -= 1
        firm = {"productstiffness": stiffness, "rowstiffness": _FIRM * stiffness}
        return self._run(x, _NEARBY | firm)

    def _run(
        self, x: Floats, changes: dict[str, float], preferences: Floats | float = 0.0
    ) -> WarmStart | None:
        assert self._layout
        controls, sizes, work = {**self._controls, **changes}, self._sizes, self._work
        if lifted := self._lifted:
            return phase_with_kinks(
                lifted, controls, x, sizes, work, preferences, self._is_hopeless
            )
        phase = InteriorPhase(self._problem, controls, self._layout, x, sizes, work, preferences)
        return phase.run(self._is_hopeless)


def prepare_phase(problem: Problem, controls: Mapping[str, float]) -> None:
    """Round off the kinks of a model that is likely to start with a phase."""
    lifted = _with_kinks_lifted(problem, controls)
    if lifted and controls["interiorsteps"] and (is_large(problem, controls) or is_blend(problem)):
        layout_of(lifted.smoothed)


def _with_kinks_lifted(problem: Problem, controls: Mapping[str, float]) -> LiftedProblem | None:
    return lifted_of(problem) if problem.has_kinks and controls["kinkrounds"] else None


def _obstacle(problem: Problem, controls: Mapping[str, float], initial: InitialState) -> str:
    """Why the path can have no phase at all. It needs an LP that can be kept near its result: so
    step bounds from the first iteration."""
    for switch in ("acceleration", "interiorsteps"):
        if not controls[switch]:
            return f"{switch} is 0"
    if not len(problem.nonlinear):
        return "the model is linear"
    if controls["sbstart"] or int(controls["algorithm"]) & _LATE:
        return "sbstart or algorithm brings in the step bounds late"
    for bounded in np.flatnonzero(~np.isnan(initial.given_bounds)):
        return f"{problem.variable_names[bounded]} has a given step bound"
    return ""
