"""Minimise the quadratic model, starting from the LP's active set and revising it a few times."""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import largest, times
from engine.model.point import excess
from engine.path.newton.kkt import Factorisation, KktSystem, Shifts, convexified, product, solve
from engine.path.newton.quadratic import Quadratic
from engine.path.precision import NEGLIGIBLE
from engine.support.arrays import Flags, Floats
from engine.support.kernel import helper, kernel

_CONSISTENT = 1e-6
"""Held activities may miss their bounds by this share of the step; more means dependent rows."""


class Minimiser(NamedTuple):
    """The model's minimiser on one working set."""

    working_set: Floats
    activities: Floats
    multipliers: Floats
    fractions: Floats
    """The ratio test: how far along the way from the LP's step each free activity meets a bound."""
    consistent: bool
    """Whether the held activities are at their bounds."""


class CandidateStep(NamedTuple):
    """A step that keeps the linearised rows."""

    activities: Floats
    cost: float
    """Infinite if there is no such step."""
    quadratic_term: float
    """½·dᵀ·H·d, in the objective's units."""
    working_set: Floats
    multipliers: Floats
    blocked: bool
    """Whether a bound stopped it short of the minimiser on its working set."""
    factorisation: Factorisation


@helper
def _minimiser(
    system: KktSystem,
    model: Quadratic,
    factorisation: Factorisation,
    working_set: Floats,
    near: float,
) -> Minimiser:
    width, size = len(model.gradient), len(working_set)
    right, start = np.zeros(size), np.zeros(size)
    for index, side in enumerate(working_set):
        bound = model.upper[index] if side > 0 else model.lower[index] if side < 0 else 0.0
        if index < width:
            right[index], start[index] = -model.gradient[index], bound
        else:
            right[index] = bound
    solution = solve(system, model.matrix, factorisation, right, start)
    left = product(system, model.matrix, factorisation.shift, solution)
    activities, multipliers = np.empty(size), np.empty(size)
    for index in range(size):
        activities[index] = solution[index] if index < width else left[index]
        multipliers[index] = right[index] - left[index] if index < width else solution[index]

    fractions, error = np.ones(size), 0.0
    for index, activity in enumerate(activities):
        outside = excess(activity, model.lower[index], model.upper[index])
        if working_set[index] != 0:
            bound = model.upper[index] if working_set[index] > 0 else model.lower[index]
            error = max(error, abs(activity - bound))
        elif outside > near:
            fractions[index] = max(1 - outside / abs(activity - model.origin[index]), 0.0)
    return Minimiser(
        working_set=working_set,
        activities=activities,
        multipliers=multipliers,
        fractions=fractions,
        consistent=error <= near + _CONSISTENT * largest(activities[:width]),
    )


@helper
def _nearest(minimiser: Minimiser) -> float:
    """How far towards the minimiser the first bound blocks the way; 1 if none does."""
    nearest = 1.0
    for fraction in minimiser.fractions:
        nearest = min(nearest, fraction)
    return nearest


@helper
def _candidate(
    system: KktSystem,
    model: Quadratic,
    factorisation: Factorisation,
    minimiser: Minimiser,
    weights: Floats,
) -> CandidateStep:
    """From the LP's step towards the minimiser, up to the first bound. Its cost is the shifted
    model plus the weighted violations."""
    width, fraction = len(model.gradient), _nearest(minimiser)
    activities, step = np.empty(len(model.origin)), np.zeros(len(model.origin))
    for index, origin in enumerate(model.origin):
        activities[index] = origin + fraction * (minimiser.activities[index] - origin)
        step[index] = activities[index] if index < width else 0.0
    curved, cost, quadratic_term = times(system.pattern, model.matrix, step), 0.0, 0.0
    for index, activity in enumerate(activities):
        if index < width:
            cost += activity * (model.gradient[index] + factorisation.shift[index] * activity / 2)
            quadratic_term += activity * curved[index] / 2
        else:
            missed = excess(activity, model.lower[index], model.upper[index])
            cost += weights[index - width] / model.scale * missed
    cost += quadratic_term
    return CandidateStep(
        activities=activities,
        cost=cost if factorisation.convex and cost < np.inf else np.inf,
        quadratic_term=quadratic_term * model.scale,
        working_set=minimiser.working_set,
        multipliers=minimiser.multipliers,
        blocked=fraction < 1,
        factorisation=factorisation,
    )


@helper
def _with_blocking_bounds(model: Quadratic, minimiser: Minimiser, reach: float) -> Floats:
    """The working set with the bounds that are met within `reach` of the way to the minimiser."""
    working_set = minimiser.working_set.copy()
    for index, fraction in enumerate(minimiser.fractions):
        if fraction <= reach and fraction < 1:
            working_set[index] = 1.0 if minimiser.activities[index] > model.upper[index] else -1.0
    return working_set


@helper
def _without_wrong_signs(
    model: Quadratic, minimiser: Minimiser, dropped: Flags
) -> tuple[Floats, Flags, bool]:
    """The working set without the bounds that the minimiser pulls away from; all that have been
    dropped, since none is dropped twice; and whether there was any."""
    working_set, dropped, changed = minimiser.working_set.copy(), dropped.copy(), False
    for index, side in enumerate(minimiser.working_set):
        stays = dropped[index] or model.lower[index] == model.upper[index]
        if minimiser.multipliers[index] * side < -NEGLIGIBLE and not stays:
            working_set[index], dropped[index], changed = 0.0, True, True
    return working_set, dropped, changed


@kernel
def best_step(
    system: KktSystem,
    model: Quadratic,
    shifts: Shifts,
    weights: Floats,
    near: float,
    rounds: int,
    back_off: float,
    may_drop: bool,
) -> tuple[CandidateStep, float]:
    """The best step found, and the regularisation that the search needed.

    Each round minimises on the working set. It then adds every bound that the minimiser crosses,
    or else drops those whose multipliers have the wrong sign. If the bounds that were added turn
    out to contradict each other, it backs off to the ones that are crossed first.
    Unless it `may_drop` bounds, that is left to the next LP.
    """
    working_set, dropped = model.working_set, np.zeros(len(model.working_set), np.bool_)
    factorisation = convexified(system, model, working_set, shifts, 0.0)
    regularisation = factorisation.regularisation
    trusted, reach = _minimiser(system, model, factorisation, working_set, near), 1.0
    best = _candidate(system, model, factorisation, trusted, weights)
    for _ in range(1, rounds if factorisation.convex else 0):
        if _nearest(trusted) < 1:
            working_set = _with_blocking_bounds(model, trusted, reach)
        else:
            working_set, dropped, changed = _without_wrong_signs(model, trusted, dropped)
            if not (changed and may_drop):
                break
        factorisation = convexified(system, model, working_set, shifts, regularisation)
        if not factorisation.convex:
            break
        regularisation = factorisation.regularisation
        minimiser = _minimiser(system, model, factorisation, working_set, near)
        if minimiser.consistent:
            trusted, reach = minimiser, 1.0
            candidate = _candidate(system, model, factorisation, trusted, weights)
            best = candidate if candidate.cost < best.cost else best
        elif reach > _nearest(trusted):
            reach = _nearest(trusted) + (reach - _nearest(trusted)) / back_off
        else:
            break
    if best.factorisation.regularisation != regularisation:
        best = CandidateStep(
            activities=best.activities,
            cost=best.cost,
            quadratic_term=best.quadratic_term,
            working_set=best.working_set,
            multipliers=best.multipliers,
            blocked=best.blocked,
            factorisation=convexified(system, model, best.working_set, shifts, regularisation),
        )
    return best, regularisation
