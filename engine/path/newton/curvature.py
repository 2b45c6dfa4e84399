"""Find directions of negative curvature in the critical cone of a stationary point.

The cone keeps the *strongly active* bounds and rows, which have a multiplier, and may leave the
*weakly active* ones on their feasible side. The inertia of one KKT matrix clears most points
(Gould, 1985). To decide the others is NP-hard (Murty and Kabadi, 1987), so a few faces of the cone
are searched, by inverse iteration.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from engine.model.pattern import dot, times
from engine.path.factors import substitute
from engine.path.newton import kkt
from engine.path.newton.quadratic import Quadratic
from engine.path.precision import TOLERANCE
from engine.path.start import random_fractions
from engine.support.arrays import Floats
from engine.support.kernel import helper, kernel

Result = TypeVar("Result")


class Cone(NamedTuple):
    """The model's working set holds what is strongly active."""

    system: kkt.KktSystem
    model: Quadratic
    shifts: kkt.Shifts
    least: float
    """The least gain that counts, in the model's scale."""
    rounds: int
    """Bounds each loop of the search."""


class CurvedStep(NamedTuple):
    """A step d with −½·dᵀ·H·d = the least gain that counts."""

    activities: Floats
    length: float
    """‖d‖∞ over the nonlinear variables; infinite if the curvature is not negative."""
    factorisation: kkt.Factorisation
    """Convex, on the face that d lies in."""


class KernelCaller(Protocol):
    """Calls a kernel that factorises, and accounts for its work."""

    def __call__(self, call: Callable[[], Result], /) -> Result: ...


def directions(cone: Cone, run: KernelCaller) -> Iterator[CurvedStep]:
    """An eigenvector on some face, if one is found, and then what to try where that fails.

    A kink or a third derivative may favour the other side. And where the multipliers are not
    unique, rows that these do not price may block it, as when it parts only two of several points
    that coincide: that needs a step into the cone's interior.
    """
    start = _inward(cone.model)
    if found := _search_faces(cone, start, run):
        yield found
        if room(cone.model, back := _reversed(found)) >= 1:
            yield back
        if (tilted := run(partial(_tilted, cone, found, start))).length <= 1:
            yield tilted


def room(model: Quadratic, direction: CurvedStep) -> float:
    """The multiple of the step at which it meets a bound."""
    return float(_rooms(model, direction.activities).min())


def _search_faces(cone: Cone, start: Floats, run: KernelCaller) -> CurvedStep | None:
    """Depth first. Where an eigenvector leaves the cone on both sides, the next faces each hold a
    bound that it crosses, or all of them if they are many. First comes the side that is nearer to
    the cone, and on it the bound that is crossed furthest."""
    faces, seen = [(cone.model.working_set, start)], set[bytes]()
    while faces and len(seen) < 2 * cone.rounds:
        held, start = faces.pop()
        if (face := (held != 0).tobytes()) in seen:
            continue
        seen.add(face)
        if not (way := run(partial(_on_face, cone, held, start))).length <= 1:
            continue
        following = []
        for side in (way, _reversed(way)):
            crosses = (_rooms(cone.model, side.activities) < 1) & (held == 0)
            if not len(crossed := np.flatnonzero(crosses)):
                return side
            depths = np.abs(side.activities) * crosses
            for group in crossed[:, None] if 2 * len(crossed) < cone.rounds else [crossed]:
                smaller = held.copy()
                smaller[group] = 1.0
                following.append(((-depths.max(), depths[group].max()), smaller, side.activities))
        faces += [each[1:] for each in sorted(following, key=itemgetter(0))]
    return None


def _reversed(direction: CurvedStep) -> CurvedStep:
    return direction._replace(activities=-direction.activities)


def _inward(model: Quadratic) -> Floats:
    """A step without any symmetry, which takes each variable towards its far bound."""
    width, step = len(model.gradient), np.zeros(len(model.lower))
    step[:width] = random_fractions("curvature", width)
    return np.where(model.upper >= -model.lower, step, -step)


@kernel
def _rooms(model: Quadratic, activities: Floats) -> Floats:
    """Per activity that is not strongly active, the multiple of the step that meets its bound."""
    rooms = np.full(len(activities), np.inf)
    for index, activity in enumerate(activities):
        if abs(activity) > TOLERANCE and model.working_set[index] == 0:
            rooms[index] = (model.upper if activity > 0 else model.lower)[index] / activity
    return rooms


@helper
def _normalised(cone: Cone, step: Floats, length: float) -> Floats:
    """The variables' part of a step, at this length, and zeros for the rows."""
    longest, result = 0.0, np.zeros(len(step))
    for column, nonlinear in enumerate(cone.system.is_nonlinear):
        longest = max(longest, abs(step[column]) * nonlinear)
    for column in range(len(cone.system.is_nonlinear)):
        result[column] = step[column] / longest * length
    return result


@helper
def _activities(cone: Cone, step: Floats) -> tuple[Floats, float]:
    """And dᵀ·H·d."""
    activities = times(cone.system.pattern, cone.model.matrix, step)
    curvature = dot(activities, step)
    for column in range(len(cone.system.is_nonlinear)):
        activities[column] = step[column]
    return activities, curvature


@helper
def _direction(cone: Cone, step: Floats, factorisation: kkt.Factorisation) -> CurvedStep:
    activities, curvature = _activities(cone, _normalised(cone, step, 1.0))
    length = np.sqrt(2 * cone.least / -curvature) if curvature < 0 else np.inf
    for index in range(len(activities)):
        activities[index] *= length
    return CurvedStep(activities=activities, length=length, factorisation=factorisation)


@helper
def _drawn_to(cone: Cone, factorisation: kkt.Factorisation, step: Floats, fixed: Floats) -> Floats:
    """d = (H + shift)⁻¹·shift·step, with the held activities at their `fixed` values."""
    right, start = fixed.copy(), np.zeros(len(step))
    for column in range(len(cone.system.is_nonlinear)):
        right[column], start[column] = factorisation.shift[column] * step[column], fixed[column]
    solution = kkt.solve(cone.system, cone.model.matrix, factorisation, right, start)
    for row in range(len(cone.system.is_nonlinear), len(step)):
        solution[row] = 0.0
    return solution


@kernel
def _on_face(cone: Cone, held: Floats, start: Floats) -> CurvedStep:
    """By inverse iteration, which magnifies what curves down the most."""
    factorisation = kkt.factorised(cone.system, cone.model, held, cone.shifts, 0.0)
    if factorisation.convex:
        return CurvedStep(activities=start, length=np.inf, factorisation=factorisation)
    factorisation = kkt.barely_convex(cone.system, cone.model, held, cone.shifts)
    step = start.copy()
    for _ in range(1, cone.rounds):  # only the last solve needs refinement
        for index, shift in enumerate(factorisation.shift):
            step[index] *= shift
        step = _normalised(cone, substitute(cone.system.analysis, factorisation.factor, step), 1.0)
    step = _drawn_to(cone, factorisation, step, np.zeros(len(step)))
    return _direction(cone, step, factorisation)


@helper
def _turned_back(
    cone: Cone, factorisation: kkt.Factorisation, step: Floats, rebound: float
) -> Floats:
    """The step, with each activity that crosses a bound held at −rebound times its value."""
    model, held, fixed = cone.model, cone.model.working_set.copy(), np.zeros(len(step))
    for _ in range(cone.rounds):
        step, crosses = _drawn_to(cone, factorisation, step, fixed), False
        activities = _activities(cone, step)[0]
        for index, multiple in enumerate(_rooms(model, activities)):
            if multiple < 1 and held[index] == 0:
                held[index], fixed[index], crosses = 1.0, -rebound * activities[index], True
        if not crosses:
            break
        factorisation = kkt.factorised(cone.system, model, held, cone.shifts, cone.shifts.rise)
    return step


@kernel
def _tilted(cone: Cone, way: CurvedStep, start: Floats) -> CurvedStep:
    """Plus as much of a step into the interior as leaves the curvature clearly negative. That step
    is `start`, reflected in the bounds that it crosses (Motzkin and Schoenberg, 1954), and then
    projected on those that leave no room on either side."""
    model, rise, step = cone.model, cone.shifts.rise, np.empty(len(start))
    factorisation = kkt.factorised(cone.system, model, model.working_set, cone.shifts, rise)
    inner = _turned_back(cone, factorisation, _normalised(cone, start, way.length), 1.0)
    inner = _turned_back(cone, factorisation, inner, 0.0)
    for halvings in range(cone.rounds):
        for index, activity in enumerate(way.activities):
            step[index] = activity + inner[index] / (1 << halvings)
        if _direction(cone, step, factorisation).length <= rise * way.length:
            break
    return _direction(cone, step, factorisation)
