"""Leave a variable where it is while it has next to nothing to gain by moving.

At an optimum that is no vertex, the simplex method would push each such variable to a step bound,
at a pivot or more apiece. Newton steps move them instead.
"""

import numpy as np

from engine.path.linearisation import Linearisation
from engine.path.lp.highs import LinearProgram, LpSolution, Simplex
from engine.path.precision import TOLERANCE
from engine.support.arrays import Flags, Floats

_FALL = 1e-2
"""Multiplies the gain that wakes a variable, after each LP."""
_ROUNDS = 2
"""After this many extra LPs, all wake."""


class Resting:
    """Gains and reduced costs are relative to the objective's slope."""

    def __init__(self, simplex: Simplex, variables: Flags, gain: float) -> None:
        self._simplex, self.variables, self._gain = simplex, variables, gain
        simplex.perturb(False)  # for the first LP

    def solve(
        self, cost: Floats, program: LinearProgram, linearisation: Linearisation, aside: bool
    ) -> tuple[LpSolution, Flags]:
        """The LP's solution, and the variables that rested in it."""
        width = len(self.variables)
        below, above = -linearisation.lower[:width], linearisation.upper[:width]
        resting, rounds = self.variables & (below >= 0) & (above >= 0), 0
        while True:
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[:width][resting] = upper[:width][resting] = 0.0
            solution = self._simplex.solve(cost, program._replace(lower=lower, upper=upper), aside)
            costs = solution.reduced_costs[:width]
            room, slopes = np.minimum(np.where(costs > 0, below, above), 1.0), np.abs(costs)
            woken = resting & (slopes * room > self._gain)
            if not woken.any():
                break
            resting, rounds = resting & ~woken & (rounds < _ROUNDS), rounds + 1
        self._simplex.perturb(True)
        if not aside:
            # Only a basic variable has a reduced cost of exactly zero.
            self.variables = resting | ((slopes > 0) & (slopes <= self._gain))
            self._gain = max(_FALL * self._gain, TOLERANCE)
        return solution, resting
