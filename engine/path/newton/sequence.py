"""Several Newton steps between two LPs, each on the working set of the last, while they go well."""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import transposed_times
from engine.model.point import Bounds
from engine.model.problem import Problem
from engine.path.globalisation import (
    AcceptedStep,
    Domain,
    Merit,
    TrialStep,
    after_newton_step,
    while_lp_leans,
)
from engine.path.linearisation import Scales, distance, linearise
from engine.path.newton.step import BasePoint, NewtonMethod

_FROM_THE_LP = np.zeros(0)
"""In place of a working set."""


def first_base_point(problem: Problem, trial: TrialStep, bounds: Bounds) -> BasePoint:
    """At x0, within `bounds`: the LP's own, or tighter ones."""
    linearisation = trial.linearisation
    if bounds is not trial.bounds:
        linearisation = linearise(problem.pattern, trial.assumed, bounds, _scales(trial))
    return BasePoint(
        point=trial.assumed,
        bounds=bounds,
        linearisation=linearisation,
        lp=trial.lp,
        working_set=_FROM_THE_LP,
    )


def further_steps(
    problem: Problem,
    controls: Mapping[str, float],
    newton: NewtonMethod,
    domain: Domain,
    merit: Merit,
    trial: TrialStep,
    bounds: Bounds,
    choice: AcceptedStep,
) -> AcceptedStep:
    """Up to newtonsteps in all. None follows an LP that used slacks, or a step that was blocked,
    went poorly or was short; and each must lower the merit."""
    scales, x0, is_nonlinear = _scales(trial), trial.assumed.x, problem.is_nonlinear
    length = distance(choice.point.x, x0, scales.sizes, is_nonlinear)
    has_grown = choice.radius > trial.radius
    for _ in range(1, 1 if trial.lp.violation else int(controls["newtonsteps"])):
        last, point = choice.newton, choice.point
        if not last or last.blocked or last.ratio < controls["poorratio"]:
            break
        if length < controls["newtonlength"]:
            break
        linearisation = linearise(problem.pattern, point, bounds, scales)
        pull = transposed_times(problem.pattern, linearisation.jacobian, last.duals)
        standing = trial.lp._replace(
            step=np.zeros(len(x0)), duals=last.duals, reduced_costs=linearisation.gradient - pull
        )
        base = BasePoint(
            point=point,
            bounds=bounds,
            linearisation=linearisation,
            lp=standing,
            working_set=last.working_set,
        )
        merit = Merit(problem, controls, point, linearisation, last.duals, previous=merit)
        step = newton.step(base, merit)
        if not step or step.end.merit > merit.present + merit.noise:
            break
        if not (reached := domain.evaluate(step.end.x)).finite:
            break
        length = distance(reached.x, point.x, scales.sizes, is_nonlinear)
        radius = after_newton_step(
            controls, choice.radius, length=length, ratio=step.ratio, exact=step.exact,
            gap=step.gap, lp_is_held_back=False, lp_uses_slacks=False,
        )  # fmt: skip
        if has_grown and not step.exact and step.ratio > controls["goodratio"]:
            radius = max(radius, choice.radius)  # its length says little about the LP's
        choice = choice._replace(point=reached, radius=radius, newton=step)
    if not choice.reach:
        return choice
    covered = distance(choice.point.x, x0, scales.sizes, is_nonlinear)
    radius = while_lp_leans(controls, trial.radius, choice.radius, choice.reach, covered)
    return choice._replace(radius=radius)


def _scales(trial: TrialStep) -> Scales:
    return Scales(sizes=trial.linearisation.sizes, rows=trial.linearisation.row_scales)
