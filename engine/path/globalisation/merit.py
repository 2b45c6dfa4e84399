"""The safeguard: a non-monotone test on the L1 merit function φ(x) = f(x) + Σ w_i·violation_i(x).

After Grippo, Lampariello and Lucidi (1986), with a weight per row as in Powell (1978).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, largest, times
from engine.model.point import Point, excess, violations
from engine.model.problem import Problem
from engine.path.linearisation import Linearisation
from engine.path.precision import ROUNDING
from engine.support.arrays import Floats, Indices
from engine.support.kernel import helper, kernel

_STALE = 1e6
"""The most that a weight exceeds its need. A row can grow far faster than its weight decays."""


class TrialPoint(NamedTuple):
    """A point with its values but not its derivatives."""

    x: Floats
    rows: Floats
    merit: float


class _Visited(NamedTuple):
    """An earlier assumed point. The weights keep changing, so its merit cannot be kept."""

    objective: float
    violations: Floats


class Merit:
    """φ for one iteration, with weights under which the LP's step descends."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        assumed: Point,
        linearisation: Linearisation,
        duals: Floats,
        previous: Merit | None,
    ) -> None:
        self._problem, self._linearisation = problem, linearisation
        self._armijo, memory = controls["armijo"], int(controls["safeguard"])
        before = previous.weights if previous else np.zeros(len(assumed.rows))
        self.weights: Floats
        self.weights, size = _weights(
            before, assumed.x, linearisation, duals,
            controls["meritmargin"], controls["meritfloor"], controls["meritdecay"],
        )  # fmt: skip
        self.size = size + abs(assumed.objective)
        """Of the numbers that φ is made of."""
        self.noise = ROUNDING * (self.size + _cancelled(problem.term_rows, assumed))
        """A change in φ that rounding could explain."""
        here = _Visited(
            objective=assumed.objective, violations=violations(assumed.rows, problem.bounds)
        )
        self._recent: list[_Visited] = [here, *(previous._recent if previous else ())][:memory]
        self.present = self._of_visited(here)
        """φ(x0)."""
        self._reference = max(map(self._of_visited, self._recent), default=np.inf)

    def _of_visited(self, point: _Visited) -> float:
        return point.objective + dot(self.weights, point.violations)

    def of(self, point: Point) -> float:
        return self._of_values(point.objective, point.rows)

    def at(self, x: Floats) -> TrialPoint:
        objective, rows = self._problem.values(x)
        return TrialPoint(x=x, rows=rows, merit=self._of_values(objective, rows))

    def _of_values(self, objective: float, rows: Floats) -> float:
        bounds = self._problem.bounds
        return _merit(objective, rows, self.weights, bounds.row_lower, bounds.row_upper)

    def predicted_reduction(self, step: Floats) -> float:
        """What φ falls by along this step, if the model is its linearisation."""
        return _predicted_reduction(self._problem.pattern, self._linearisation, step, self.weights)

    def ratio(self, merit: float, predicted: float) -> float:
        """ρ = actual / predicted reduction. Where rounding hides both, 1 unless φ rose."""
        actual = self.present - merit
        return actual / predicted if predicted > self.noise else float(actual >= -self.noise)

    def accepts(self, merit: float, predicted: float) -> bool:
        """φ ≤ the largest φ of the last `safeguard` assumed points − armijo·predicted."""
        if not self._recent:
            return merit < np.inf
        return merit <= self._reference - self._armijo * max(predicted, 0.0) + self.noise


@kernel
def _merit(objective: float, rows: Floats, weights: Floats, lower: Floats, upper: Floats) -> float:
    """Infinite wherever the model is undefined."""
    penalty = 0.0
    for row in range(len(rows)):
        penalty += weights[row] * excess(rows[row], lower[row], upper[row])
    return objective + penalty if np.isfinite(objective + penalty) else np.inf


@kernel
def _cancelled(term_rows: Indices, point: Point) -> float:
    """How much larger the objective's largest term is than the objective, which it rounds."""
    most = 0.0
    for term, row in enumerate(term_rows):
        if row == len(point.rows):
            most = max(most, abs(point.terms[term]) - abs(point.objective))
    return most


@helper
def weight_of(dual: float, margin: float, floor: float) -> float:
    """That of a scaled row: above its dual, as an exact penalty must be, and never zero."""
    return margin * abs(dual) + floor


@kernel
def _weights(
    before: Floats,
    x: Floats,
    linearisation: Linearisation,
    duals: Floats,
    margin: float,
    floor: float,
    decay: float,
) -> tuple[Floats, float]:
    """w_i = max(R_i·(margin·abs(λ_i) + floor·max(‖λ‖∞, ‖g‖∞)), decay·w_i); and how large the
    numbers are that φ is made of."""
    weights, size = np.empty(len(duals)), largest(linearisation.gradient)
    least = floor * (max(largest(duals), size) or 1.0)
    for row, dual in enumerate(duals):
        needed = weight_of(dual, margin, least) * linearisation.row_scales[row]
        weights[row] = max(needed, min(decay * before[row], _STALE * needed))
        size += weights[row] / linearisation.row_scales[row]
    # A variable far from zero is rounded more coarsely than its size suggests.
    coarseness = 1.0
    for column, value in enumerate(x):
        coarseness = max(coarseness, abs(value) / linearisation.sizes[column])
    return weights, size * coarseness


@kernel
def _predicted_reduction(
    pattern: Pattern, linearisation: Linearisation, step: Floats, weights: Floats
) -> float:
    reduction = -dot(linearisation.gradient, step)
    for row, change in enumerate(times(pattern, linearisation.jacobian, step)):
        lower = linearisation.lower[pattern.width + row]
        upper = linearisation.upper[pattern.width + row]
        mended = excess(0.0, lower, upper) - excess(change, lower, upper)
        reduction += weights[row] / linearisation.row_scales[row] * mended
    return reduction
