"""The path: one measurement per iteration, from a model and its path controls."""

from collections.abc import Iterator, Mapping

import numpy as np

from engine.controls import PATH_CONTROLS
from engine.measurement import Measurement
from engine.model.problem import Problem
from engine.path.acceleration import layout_of
from engine.path.descent import Descent
from engine.path.ending import PathEnded
from engine.path.measure import iterate_at, structure_of
from engine.path.start import given_start, random_start, usable_start
from engine.path.work import Work


def prepare(problem: Problem, controls: Mapping[str, float]) -> None:
    """Do the part of loading that only some paths need, so that it is not timed as solving."""
    if controls["acceleration"]:
        layout_of(problem)


class Path:
    """Iterate over it once. Any stop control among `controls` is dropped at the door."""

    def __init__(self, problem: Problem, controls: Mapping[str, float]) -> None:
        self._problem = problem
        self._controls = {name: controls[name] for name in PATH_CONTROLS}
        prepare(problem, self._controls)
        given, fallback = problem.step_bounds, self._controls["initialstepbound"] or np.nan
        self._given_bounds = np.where(np.isnan(given), fallback, given)
        self._seed = int(self._controls["startseed"])
        with np.errstate(all="ignore"):
            x = self._centre = given_start(problem)
            if self._seed:
                x = random_start(problem.bounds, x, f"{self._seed}")
        self.work = Work()
        self.structure = structure_of(problem, self._given_bounds)
        self.start = iterate_at(
            problem, problem.evaluate(x), np.zeros(problem.pattern.height), np.inf
        )
        self.ending: str | None = None

    def __iter__(self) -> Iterator[Measurement]:
        measurements = self._measurements()
        while True:
            try:
                with np.errstate(all="ignore"), self.work:
                    measured = next(measurements)
            except PathEnded as ended:
                self.ending = ended.reason
                return
            yield measured

    def _measurements(self) -> Iterator[Measurement]:
        problem, controls, x = self._problem, self._controls, self.start.x
        restarts, iteration = int(controls["restarts"]), 1
        while True:
            point = usable_start(problem, x, self.work)
            descent = Descent(problem, controls, point, self._given_bounds, self.work, restarts > 0)
            try:
                while True:
                    arrival = descent.arrive(point, iteration)
                    yield descent.measure(arrival, iteration)
                    iteration += 1
                    point = descent.advance(arrival)
            except PathEnded as ended:
                if not restarts or not self._is_local(ended):
                    raise
            x = random_start(problem.bounds, self._centre, f"{self._seed} restart {restarts}")
            restarts -= 1

    def _is_local(self, ended: PathEnded) -> bool:
        """Whether another start could end otherwise."""
        if ended.reason == "infeasible":
            return bool(self._problem.is_nonlinear_row.any())
        return ended.reason in ("lp_failure", "evaluation_error")
