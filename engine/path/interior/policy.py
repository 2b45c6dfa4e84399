"""When a path has an interior phase: before its first descent, and to repair an infeasible one."""

from collections.abc import Mapping

import numpy as np

from engine.controls.table import ALGORITHM
from engine.measurement import Iterate
from engine.model.problem import Problem
from engine.path.globalisation import FEASIBLE
from engine.path.interior.phase import InteriorPhase, WarmStart, affordable
from engine.path.interior.phase_setup import product_rows
from engine.path.newton import NewtonLayout, layout_of
from engine.path.work import Work
from engine.support.arrays import Floats, clip

_CHOSEN = 0.9
"""A start is the user's own if it gives this share of the nonlinear variables a value but 0."""
_SOME, _WORKS = 0.05, 1e-2
"""Or the first share, if it is a *plan*: some term is not 0, and no row is off by the second."""
_BLEND = 2
"""Rows of products that make a model a blend: a pool's balance, and a product's quality."""
_NEAR = 1e-3
"""The first barrier parameter, and the push off the bounds, of a phase that stays nearby."""
_FIRM = 10.0
"""In a repair, rows of products are as stiff as the others were, and those this much stiffer."""
_LATE = ALGORITHM.flag("nobounds") | ALGORITHM.flag("oscillation")


class InteriorPolicy:
    """Decides whether a path has an interior phase, and runs it."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        given_bounds: Floats,
        sizes: Floats,
        work: Work,
    ) -> None:
        self._problem, self._controls, self._sizes, self._work = problem, controls, sizes, work
        self._layout = _layout(problem, controls) if np.isnan(given_bounds).all() else None
        self._repairs = int(controls["repairs"]) if controls["restarts"] else 0

    def first(self, start: Iterate) -> WarmStart | None:
        """For a blend or a large model. A start that the user chose is kept if the model is small,
        or the start is feasible, or as good as that in a blend. Otherwise the phase stays near."""
        problem, controls = self._problem, self._controls
        if self._layout is None:
            return None
        large = problem.pattern.width + problem.pattern.height >= controls["interiorsize"]
        blend = np.count_nonzero(problem.is_nonlinear_row) >= _BLEND and (
            np.count_nonzero(product_rows(problem, self._layout.hessian)) >= _BLEND
        )
        if not (large or blend):
            return None
        if (seeded := controls["startseed"]) or self._is_chosen():
            works = start.infeasibility <= FEASIBLE or (blend and not seeded and self._is_a_plan())
            return self._near(start.x, {}) if large and not works else None
        return InteriorPhase(
            problem, controls, self._layout, start.x, self._sizes, self._work
        ).run()

    def _is_chosen(self) -> bool:
        """Zeros may stand for no start at all, unless they are part of a plan."""
        given = np.mean(np.abs(self._problem.start[self._problem.nonlinear]) > 0)
        return bool(given >= _CHOSEN or (given >= _SOME and self._is_a_plan()))

    def _is_a_plan(self) -> bool:
        problem, bounds = self._problem, self._problem.bounds
        plan = problem.evaluate(clip(np.nan_to_num(problem.start), bounds.lower, bounds.upper))
        return bool(plan.terms.any()) and problem.infeasibility(plan, self._sizes) <= _WORKS

    def repair(self, x: Floats) -> WarmStart | None:
        """The feasibility phase: from an infeasible x, with firm rows, and with the bounds that
        trap the descent loosened. Unlike a restart it keeps what has been won."""
        problem, stiffness = self._problem, self._controls["rowstiffness"]
        if not (self._layout and self._repairs):
            return None
        if problem.infeasibility(problem.evaluate(x), self._sizes) <= FEASIBLE:
            return None
        self._repairs -= 1
        return self._near(x, {"productstiffness": stiffness, "rowstiffness": _FIRM * stiffness})

    def _near(self, x: Floats, changes: dict[str, float]) -> WarmStart | None:
        assert self._layout
        controls = {**self._controls, "interiorstart": _NEAR, "interiorpush": _NEAR, **changes}
        return InteriorPhase(
            self._problem, controls, self._layout, x, self._sizes, self._work
        ).run()


def _layout(problem: Problem, controls: Mapping[str, float]) -> NewtonLayout | None:
    """None where a phase is switched off, or cannot be afforded. It needs a smooth model, and an
    LP that can be kept near its result: so step bounds from the first iteration."""
    if not (controls["acceleration"] and controls["interiorsteps"]) or problem.has_kinks:
        return None
    if controls["sbstart"] or int(controls["algorithm"]) & _LATE:
        return None
    layout = layout_of(problem)
    if layout and affordable(problem, controls, layout) >= 1:
        return layout
    return None
