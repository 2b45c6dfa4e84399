"""The LP of one iteration, in elastic form:

minimise    g·d + ν·Σ s
subject to  lower ≤ A·d ± s ≤ upper,  s ≥ 0,  d within the model's and the step bounds.
"""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, largest
from engine.model.problem import Problem
from engine.path.linearisation import Linearisation
from engine.path.lp.crash import crash
from engine.path.lp.highs import LinearProgram
from engine.path.lp.resting import Resting
from engine.path.lp.small import SmallSimplex, simplex_for
from engine.path.precision import TOLERANCE
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import kernel

FINEST_UNIT = 1e-4
"""Small steps are magnified for HiGHS, but never so far that rounding errors count."""
DWARFING = 1e3
"""A variable may be at a singularity, so its derivatives count up to this times the others'."""
_LARGEST_MULTIPLIER, _ABOVE_KNOWN = 1e4, 100.0
"""Relative to the slope, or to known duals. Larger ones would certify a point by rounding alone."""
COST_RANGE = 1e6
"""The most that a slack costs in the numbers that HiGHS sees."""


class LpStep(NamedTuple):
    """An LP's solution, in the linearisation's units. A *violation* is the sum of the slacks."""

    step: Floats
    duals: Floats
    reduced_costs: Floats
    violation_before: float
    violation: float
    least_violation: float
    """The least that any step within the bounds is known to leave."""
    slope: float
    """‖g‖∞."""
    tolerance: float
    """What the LP cannot tell from zero."""
    resting: Flags | None
    """The variables that were left where they are, as if by a step bound of zero."""


class ElasticForm:
    """What a descent's LPs share: a column per variable, then a slack per finite side of a row."""

    def __init__(self, problem: Problem, work: Work, large: bool) -> None:
        pattern, bounds = problem.pattern, problem.bounds
        raising = np.flatnonzero(bounds.row_lower > -np.inf)
        self.slack_rows = np.concatenate((raising, np.flatnonzero(bounds.row_upper < np.inf)))
        slacks = np.arange(len(self.slack_rows))
        self.slack_signs = np.where(slacks < len(raising), 1.0, -1.0)
        self.is_elastic = problem.is_elastic
        with_slacks = Pattern(
            rows=np.concatenate((pattern.rows, self.slack_rows)),
            columns=np.concatenate((pattern.columns, pattern.width + slacks)),
            height=pattern.height,
            width=pattern.width + len(slacks),
        )
        self.simplex, self._pattern = simplex_for(with_slacks, work, large), pattern
        self._work = work
        self.resting: Resting | None = None

    def suggest(
        self, linearisation: Linearisation, freedom: Floats, rest: float, basic: Flags | None
    ) -> None:
        """Start from this basis, or one of the activities with the most `freedom`. With a `rest`
        above 0, the other free variables stay where they are unless they can gain that."""
        width = self._pattern.width
        if isinstance(self.simplex, SmallSimplex):  # its pivots cost less than saving them would
            wanted = freedom > 1 if basic is None else basic
            slacks = np.zeros(len(self.slack_rows), np.bool_)
            self.simplex.prefer(np.concatenate((wanted[:width], slacks, wanted[width:])))
            return
        if basic is None:
            basic = crash(self._pattern, linearisation.jacobian, freedom, self._work)
        places = np.where(basic, 0, np.where(linearisation.upper < -linearisation.lower, 1, -1))
        columns = np.append(places[:width], np.full(len(self.slack_rows), -1))
        self.simplex.suggest(columns, places[width:])
        if rest:
            self.resting = Resting(self.simplex, (~basic & (freedom > 1))[:width], rest)


class Subproblem:
    """The LP at one point and within one set of step bounds, for any penalty ν."""

    def __init__(
        self,
        form: ElasticForm,
        linearisation: Linearisation,
        step_bounds: Floats,
        radius: float,
        elastic: bool = True,
    ) -> None:
        """Unless it is `elastic`, no row may be missed by more than it is already."""
        self._simplex, self._resting, self.large = form.simplex, form.resting, form.simplex.large
        self._linearisation, self._gradient = linearisation, linearisation.gradient
        self._unit = min(max(radius, FINEST_UNIT), 1.0)
        self._has_slacks = len(form.slack_rows) > 0
        self.slope = slope_of(linearisation)
        self._program, self._violation_before = _program(
            linearisation, step_bounds, self._unit, form.slack_rows, form.slack_signs,
            form.is_elastic if elastic else np.zeros_like(form.is_elastic),
        )  # fmt: skip

    def solve(self, penalty: float, aside: bool = False) -> LpStep:
        scale = max(self.slope, penalty / COST_RANGE if self._has_slacks else 0.0) or 1.0
        return self._solve(self._gradient / scale, penalty / scale, scale, aside)

    def solve_for_feasibility(self) -> LpStep:
        """Minimise Σ s alone."""
        return self._solve(gradient=0.0, penalty=1.0, scale=1.0, aside=True)

    def multipliers(self, known: float, aside: bool) -> Floats:
        """The duals under a penalty well above the `known` ones."""
        scale = self.slope or 1.0
        penalty = min(max(_LARGEST_MULTIPLIER, _ABOVE_KNOWN * known / scale), COST_RANGE)
        return self._solve(self._gradient / scale, penalty, scale, aside).duals

    def _solve(self, gradient: Floats | float, penalty: float, scale: float, aside: bool) -> LpStep:
        width, program = len(self._gradient), self._program
        cost = np.empty(len(program.lower))
        cost[:width], cost[width:] = gradient, penalty
        if self._resting is None:
            solution, resting = self._simplex.solve(cost, program, aside), None
        else:
            solution, resting = self._resting.solve(cost, program, self._linearisation, aside)
        step, violation = _read(solution.values, program.lower, program.upper, width, self._unit)
        return LpStep(
            step=step,
            duals=solution.duals * scale,
            reduced_costs=solution.reduced_costs[:width] * scale,
            violation_before=self._violation_before,
            violation=violation,
            least_violation=violation,
            slope=self.slope,
            tolerance=self._simplex.tolerance * self._unit,
            resting=resting,
        )


@kernel
def slope_of(linearisation: Linearisation) -> float:
    """‖g‖∞, but not so much above that of the variables that can go downhill as to hide them."""
    downhill = 0.0
    for column, slope in enumerate(linearisation.gradient):
        room = -linearisation.lower[column] if slope > 0 else linearisation.upper[column]
        downhill = max(downhill, abs(slope) if room > TOLERANCE else 0.0)
    steepest = largest(linearisation.gradient)
    return min(steepest, max(DWARFING * downhill, steepest / COST_RANGE)) if downhill else steepest


@kernel
def _program(
    linearisation: Linearisation,
    step_bounds: Floats,
    unit: float,
    slack_rows: Indices,
    signs: Floats,
    is_elastic: Flags,
) -> tuple[LinearProgram, float]:
    """The LP in steps of `unit`, and the violation before any step."""
    least, most = linearisation.lower, linearisation.upper
    width, height = len(step_bounds), len(is_elastic)
    lower, upper = np.zeros(width + len(signs)), np.empty(width + len(signs))
    for column in range(width):
        reach = step_bounds[column] / linearisation.sizes[column]
        lower[column] = max(least[column], -reach) / unit
        upper[column] = min(most[column], reach) / unit
    violation = 0.0
    for slack, row in enumerate(slack_rows):
        missed = max(least[width + row] if signs[slack] > 0 else -most[width + row], 0)
        violation += missed
        # A linear row's slack covers only what the point already misses, so the row stays hard.
        upper[width + slack] = np.inf if is_elastic[row] else missed / unit
    row_lower, row_upper = np.empty(height), np.empty(height)
    for row in range(height):
        row_lower[row], row_upper[row] = least[width + row] / unit, most[width + row] / unit
    matrix = np.empty(len(linearisation.jacobian) + len(signs))
    for entry, value in enumerate(linearisation.jacobian):
        matrix[entry] = value
    for slack, sign in enumerate(signs):
        matrix[len(linearisation.jacobian) + slack] = sign
    program = LinearProgram(
        lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper, matrix=matrix
    )
    return program, violation


@kernel
def _read(
    values: Floats, lower: Floats, upper: Floats, width: int, unit: float
) -> tuple[Floats, float]:
    """The step, and the sum of the slacks."""
    step, violation = np.empty(width), 0.0
    for column, value in enumerate(values):
        if column < width:
            step[column] = min(max(value, lower[column]), upper[column]) * unit
        elif value > TOLERANCE:
            violation += value * unit
    return step, violation
