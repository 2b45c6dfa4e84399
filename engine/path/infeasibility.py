"""The last check before a descent calls a model infeasible."""

from collections.abc import Mapping

from engine.model.pattern import dot
from engine.model.point import Bounds, Point, violations
from engine.model.problem import Problem
from engine.path.linearisation import linearise, moved
from engine.path.lp import ElasticForm, LpUnsolved, Subproblem
from engine.path.precision import NEARBY, TOLERANCE
from engine.path.start import Scaling
from engine.support.arrays import Floats

_FRACTIONS = (1.0, 1e-1, 1e-2, 1e-3)
"""Of the LP's step, which is tried on the model itself."""
_NEXT_TO_NOTHING = 1e-4
"""The share of the violation that a step may remove at a local minimum of it."""


def minimises_violation(
    problem: Problem,
    controls: Mapping[str, float],
    form: ElasticForm,
    bounds: Bounds,
    point: Point,
    sizes: Floats,
) -> bool:
    """Whether a scaled LP, in fresh step bounds and making no row worse, finds no way to mend.

    The descent's own LPs prove nothing if their bounds have collapsed, or if they lack scaling.
    """
    scales = Scaling(problem, {**controls, "scaling": 1.0}).scales(point, sizes)
    linearisation = linearise(problem.pattern, point, bounds, scales)
    subproblem = Subproblem(form, linearisation, NEARBY * scales.sizes, NEARBY, elastic=False)
    try:
        lp = subproblem.solve_for_feasibility()
    except LpUnsolved:
        return False

    def violation_after(fraction: float) -> float:
        _, rows = problem.values(moved(point.x, fraction * lp.step, scales.sizes, bounds))
        return dot(scales.rows, violations(rows, bounds))

    before, predicted = violation_after(0.0), lp.violation_before - lp.violation
    if predicted > TOLERANCE * max(before, 1.0) and before - violation_after(1.0) > predicted / 2:
        return False  # it is a slope, however long the way down
    return min(map(violation_after, _FRACTIONS)) > (1 - _NEXT_TO_NOTHING) * before
