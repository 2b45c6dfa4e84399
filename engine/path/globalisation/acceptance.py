"""Choose the next assumed point, and the radius of the step bounds around it."""

from collections.abc import Mapping
from typing import NamedTuple

from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.globalisation import trust_region
from engine.path.globalisation.domain import Domain
from engine.path.globalisation.merit import Merit, TrialPoint
from engine.path.globalisation.step_bounds import NEARLY
from engine.path.globalisation.trial_step import TrialStep
from engine.path.linearisation import distance, moved
from engine.path.precision import NEGLIGIBLE, OPTIMAL
from engine.support.arrays import Floats

_RESOLVED = 100.0
"""A reduction this many times the rounding error gives a ρ that can be trusted."""


class NewtonStep(NamedTuple):
    """A Newton step that the merit function accepts."""

    end: TrialPoint
    ratio: float
    exact: bool
    """Curvature set its length, and not damping or regularisation."""
    blocked: bool
    """A bound stopped it short of the minimiser on its working set."""
    gap: float
    """How far it ends from the bounds of its rows, as they are scaled."""
    working_set: Floats
    duals: Floats


class AcceptedStep(NamedTuple):
    """The next assumed point, and how it was reached."""

    point: Point
    radius: float = 0.0
    """0 leaves the step bounds to their own rule."""
    refused: bool = False
    """Whether the safeguard refused the LP's point."""
    newton: NewtonStep | None = None
    """The step that led there, if it was Newton's."""
    reach: float = 0.0
    """How far the LP's direction would have led beyond its step bounds."""


def choose(
    problem: Problem,
    controls: Mapping[str, float],
    domain: Domain,
    merit: Merit,
    trial: TrialStep,
    newton: NewtonStep | None,
    takes_newton_steps: bool,
) -> AcceptedStep:
    """The Newton point if it beats the LP's; else the LP's; else one on the way to it."""

    def length_to(point: Point) -> float:
        return distance(point.x, trial.assumed.x, trial.linearisation.sizes, problem.is_nonlinear)

    at_lp, predicted = merit.of(trial.actual), merit.predicted_reduction(trial.lp.step)
    ratio = merit.ratio(at_lp, predicted) if predicted > merit.noise else 0.0
    length, refused = length_to(trial.actual), not merit.accepts(at_lp, predicted)

    beats_lp = newton is not None and newton.end.merit <= at_lp + merit.noise
    if newton and beats_lp and (point := domain.evaluate(newton.end.x)).finite:
        # Some step bounds may be far shorter than Δ.
        at_bounds = length > NEARLY * trial.radius or trial.is_held_back()
        radius = trust_region.after_newton_step(
            controls,
            trial.radius,
            length=length_to(point),
            ratio=newton.ratio,
            exact=newton.exact,
            gap=newton.gap,
            lp_is_held_back=at_bounds and ratio > controls["goodratio"],
            lp_uses_slacks=trial.lp.violation > 0,
        )
        # Where ρ is lost in rounding, a clear slope is taken to last.
        if max(predicted, abs(merit.present - at_lp)) <= _RESOLVED * merit.noise:
            ratio = float(predicted > OPTIMAL * length * merit.size)
        reach = trust_region.linear_reach(controls, length, ratio) if at_bounds else 0.0
        return AcceptedStep(point=point, radius=radius, refused=refused, newton=newton, reach=reach)
    if refused:
        point, fraction = _backtrack(problem, controls, domain, merit, trial, predicted)
        radius = trust_region.after_backtracking(controls, length, fraction)
        return AcceptedStep(point=point, radius=radius, refused=True)
    if not takes_newton_steps:
        return AcceptedStep(point=trial.actual)
    radius = trust_region.after_lp_step(controls, trial.radius, length, ratio)
    return AcceptedStep(point=trial.actual, radius=radius)


def _backtrack(
    problem: Problem,
    controls: Mapping[str, float],
    domain: Domain,
    merit: Merit,
    trial: TrialStep,
    predicted: float,
) -> tuple[Point, float]:
    """The first x0 + α·S·d that is accepted, for α = radiuscut, radiuscut², …; else α = 0."""
    fraction, sizes = controls["radiuscut"], trial.linearisation.sizes
    while fraction > NEGLIGIBLE:
        shorter = merit.at(moved(trial.assumed.x, fraction * trial.lp.step, sizes, domain.bounds))
        accepted = merit.accepts(shorter.merit, fraction * predicted)
        if accepted and (point := problem.evaluate(shorter.x)).finite:
            return point, fraction
        fraction *= controls["radiuscut"]
    return trial.assumed, 0.0
