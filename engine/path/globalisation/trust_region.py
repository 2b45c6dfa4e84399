"""The trust-region radius Δ, to which the step bounds are scaled. Every rule for it is here.

A *length* is ‖d‖∞ over the nonlinear variables, and ρ is the actual over the predicted reduction.
"""

import math
from collections.abc import Mapping

from engine.path.lp import FINEST_UNIT
from engine.path.precision import NEARBY, NEGLIGIBLE, OPTIMAL


def after_lp_step(
    controls: Mapping[str, float], radius: float, length: float, ratio: float
) -> float:
    """length times radiusgrowth, 1 or radiuscut, as ρ is good, fair or poor."""
    if ratio > controls["goodratio"]:
        length *= controls["radiusgrowth"]
    elif not ratio > controls["poorratio"]:
        length *= controls["radiuscut"]
    return max(length, controls["radiusfloor"] * radius)


def after_backtracking(controls: Mapping[str, float], length: float, fraction: float) -> float:
    """The part of the refused step's length that was taken."""
    return max(fraction, controls["radiusfloor"]) * length


def after_newton_step(
    controls: Mapping[str, float],
    radius: float,
    *,
    length: float,
    ratio: float,
    exact: bool,
    gap: float,
    lp_is_held_back: bool,
    lp_uses_slacks: bool,
) -> float:
    """Follow the Newton step's length, so that the LP's point closes in on the solution too.

    The next LP must still reach the rows that the step held, which lie `gap` away. Otherwise it
    would lean on its step bounds, and have no duals for those rows.
    """
    poor, growth, near = (
        controls["poorratio"],
        controls["radiusgrowth"],
        controls["quadraticlength"],
    )
    least, most = controls["radiusfloor"] * radius, growth * radius
    if ratio < poor:
        wanted, most = length, controls["radiuscut"] * radius
    elif lp_is_held_back and (lp_uses_slacks or not exact):
        wanted = most  # the Newton step's length says little, and the LP could do more
    elif lp_uses_slacks and ratio > controls["goodratio"]:
        wanted = growth * length
    elif exact and length < near:
        # Convergence is quadratic here, so the next step should be about this one's square.
        wanted, least = length * length / near, controls["quadraticradiusfloor"] * radius
    else:
        wanted = length
    return min(max(wanted, controls["radiusreach"] * gap, least), most)


def linear_reach(controls: Mapping[str, float], length: float, ratio: float) -> float:
    """How far a good LP step's direction leads downhill: on a parabola, length / (2·(1 − ρ))."""
    if not ratio > controls["goodratio"]:
        return 0.0
    return length / (2 * (1 - ratio)) if ratio < 1 else math.inf


def while_lp_leans(
    controls: Mapping[str, float], radius: float, wanted: float, reach: float, covered: float
) -> float:
    """Newton steps that `covered` much less than the LP's `reach` have stopped on the wrong face.
    The radius then grows, however short they were, so that the LP can find the right one."""
    if reach <= controls["leanratio"] * max(covered, radius):
        return wanted
    return max(wanted, min(reach / controls["leanratio"], controls["leangrowth"] * radius))


def reopened(radius: float, wanted: float, kkt: float) -> float:
    """In a radius that it cannot resolve, an LP sees no way on. So if much is left to gain there,
    Newton steps have closed in on the wrong face, and the radius starts again."""
    return max(wanted, FINEST_UNIT) if 0 < radius <= NEGLIGIBLE and kkt > OPTIMAL else wanted


def while_open(controls: Mapping[str, float], radius: float, wanted: float, kkt: float) -> float:
    """A short Newton step shows that its own face is done, but an LP that is held back that another
    is not. Only the LP can find that one, and a large LP cannot in a radius below its tolerance."""
    if kkt <= OPTIMAL:
        return wanted
    return max(wanted, min(NEARBY * kkt, FINEST_UNIT, controls["leangrowth"] * radius))
