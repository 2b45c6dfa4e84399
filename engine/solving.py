"""One solve: a batch of one."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from engine.controls import ControlsLike, given_controls, parse_controls, resolve
from engine.convergence.batch import Batch
from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES
from engine.convergence.stops import MEANINGS, STOPS
from engine.convergence.user import Callback
from engine.loading.sources import Loadable, load
from engine.measurement import Measurement, Total
from engine.model.builder import Variable
from engine.model.names import by_name
from engine.model.problem import Problem
from engine.path import Path, prepare
from engine.support.arrays import Floats
from engine.support.interrupts import interruptible
from engine.walk import walk


@dataclass(frozen=True)
class Result:
    """Why a run stopped, the point that it returns, and how good that point is."""

    stop: str
    status: str
    """Of the point returned, "a" to "e"."""
    converged: bool
    """A stop test ended the run, at a feasible point."""
    feasible: bool
    optimal: bool
    """Whether the point meets validationtarget_r, and validationtarget_k."""
    objective: float
    infeasibility: float
    kkt: float
    iterations: int
    returned_iteration: int
    lp_solves: int
    lp_iterations: int
    seconds: float
    lp_seconds: float
    """The part of `seconds` spent inside HiGHS."""
    x: Floats = field(repr=False)
    duals: Floats = field(repr=False)
    """Per row, the objective's change per unit of the row's bound."""
    variable_names: tuple[str, ...] = field(repr=False)
    codes: dict[str, int] = field(repr=False)
    """Each nonlinear variable's convergence code in the last iteration."""
    cause: str = field(default="", repr=False)
    row_names: tuple[str, ...] = field(default=(), repr=False)
    ticks: float = field(default=0.0, repr=False)
    """Counted work that tracks `seconds`, and is the same on every run."""

    @property
    def message(self) -> str:
        """What the stop means and, where the model shows it, what is to blame."""
        return f"{MEANINGS[self.stop]} ({self.cause})" if self.cause else MEANINGS[self.stop]

    @cached_property
    def x_by_name(self) -> dict[str, float]:
        return by_name(self.variable_names, self.x, "variables")

    @cached_property
    def duals_by_name(self) -> dict[str, float]:
        return by_name(self.row_names, self.duals, "rows")

    def __getitem__(self, variable: Variable | str | Any) -> float:
        """A variable's value. A Pyomo variable stands for its name."""
        if isinstance(variable, Variable):
            return float(self.x[variable.index])
        return float(self.x[self._places[getattr(variable, "name", variable)]])

    @cached_property
    def _places(self) -> dict[object, int]:
        return {name: place for place, name in reversed(list(enumerate(self.variable_names)))}


def solve(
    model: Loadable | Problem,
    controls: ControlsLike | None = None,
    *,
    callback: Callback | None = None,
    **more_controls: object,
) -> Result:
    """Solve a model, a compiled one, or anything that `load` takes.

    Controls come as a mapping or a file's name, as keywords (which win), or both.
    """
    given = given_controls(controls) | parse_controls(more_controls)
    problem = model if isinstance(model, Problem) else Problem(load(model))
    return solve_observed(problem, resolve(given), callback)


@interruptible
def solve_observed(
    problem: Problem,
    controls: Mapping[str, float],
    callback: Callback | None = None,
    observe: Callable[[Measurement, Verdict], object] | None = None,
    watch: Callable[[Total], object] | None = None,
) -> Result:
    """`observe` hears of each iteration, and `watch` of the work within a long one."""
    prepare(problem, controls)
    began = time.perf_counter()
    last: list[tuple[Measurement, Verdict]] = []

    def remember(measured: Measurement, verdict: Verdict) -> None:
        last[:] = [(measured, verdict)]
        if observe is not None:
            observe(measured, verdict)

    path = Path(problem, controls)
    walked = walk(path, Batch(controls), callback, remember, pulses=path.work, watch=watch)
    outcomes = walked.outcomes
    point = walked.points[outcomes.returned[0]]
    names = [problem.variable_names[index] for index in problem.nonlinear]
    stop, spent = STOPS[outcomes.stop[0]], path.work
    return Result(
        stop=stop,
        status=STATUSES[outcomes.status[0]],
        converged=bool(outcomes.converged[0]),
        feasible=bool(outcomes.feasible[0]),
        optimal=bool(outcomes.optimal[0]),
        objective=point.objective,
        infeasibility=point.infeasibility,
        kkt=point.kkt,
        iterations=int(outcomes.iterations[0]),
        returned_iteration=int(outcomes.returned[0]),
        lp_solves=spent.lp_solves,
        lp_iterations=spent.lp_iterations,
        ticks=spent.ticks,
        seconds=time.perf_counter() - began,
        lp_seconds=path.work.lp_seconds,
        x=point.x,
        duals=point.duals,
        variable_names=problem.variable_names,
        row_names=problem.row_names,
        codes=dict(zip(names, last[0][1].codes[:, 0].tolist(), strict=True)) if last else {},
        cause=path.cause(point.x, bool(outcomes.feasible[0])) if stop == path.ending else "",
    )
