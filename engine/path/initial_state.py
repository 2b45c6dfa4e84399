"""Where a path begins, and the units that the model shows there."""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.path.measure import iterate_at
from engine.path.start import Units, given_start, large_units, random_start, with_small_units
from engine.support.arrays import Floats


class InitialState:
    """The starting point, the variables' sizes there, and random points from which to restart."""

    def __init__(
        self, problem: Problem, controls: Mapping[str, float], x: Floats | None = None
    ) -> None:
        """`x` is a start that a solver has chosen for itself."""
        self._bounds, self.seed = problem.bounds, int(controls["startseed"])
        with np.errstate(all="ignore"):
            start = given_start(problem, offset := controls["startoffset"])
            self.natural_units = large_units(problem, start, controls["largeunit"])
            if controls["scaling"]:
                self.natural_units = with_small_units(problem, start, self.natural_units)
            if largest(self.natural_units - 1):
                start = given_start(problem, offset, self.natural_units)
            units = Units(problem, controls, start, self.natural_units)
            self._centre, self.reach = start.x, units.sizes(start.x)
            if x is None and self.seed:
                x = self.random_start(f"{self.seed}")
            if x is not None:
                start = problem.evaluate(x)
            duals = np.zeros(problem.pattern.height)
            self.start = iterate_at(problem, start, units.sizes(start.x), duals, kkt=np.inf)

    def random_start(self, seed: str, even: bool = False) -> Floats:
        return random_start(self._bounds, self._centre, self.reach, seed, even)
