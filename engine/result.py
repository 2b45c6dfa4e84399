"""What one run returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES
from engine.convergence.stops import MEANINGS, STOPS
from engine.measurement import Total
from engine.model.builder import Variable
from engine.model.names import by_name
from engine.model.problem import Problem
from engine.model.start import Start
from engine.path import Conflict, Duals
from engine.support.arrays import Flags, Floats
from engine.walk import WalkResult


class Optimum(NamedTuple):
    """An objective at which some of several starts have converged, and the first one's point."""

    objective: float
    seeds: tuple[int, ...]
    x: Floats


@dataclass(frozen=True)
class Result:
    """Why a run stopped, the point that it returns, and how good that point is."""

    stop: str
    """Why the run ended, such as "strict" or "time_limit"."""
    status: str
    """The status of the point returned, "a" to "e"."""
    converged: bool
    """A stop test ended the run, at a feasible point."""
    feasible: bool
    """The point meets validationtarget_r."""
    optimal: bool
    """The point meets validationtarget_k."""
    objective: float
    """The objective at the point, in the model's own sense."""
    infeasibility: float
    """The largest violation of a row, relative to the row's size."""
    kkt: float
    """The share of the objective that could still be gained, to first order."""
    iterations: int
    """The number of iterations made."""
    returned_iteration: int
    """The iteration whose point is returned; 0 is the start."""
    lp_solves: int
    """The number of LPs solved."""
    lp_iterations: int
    """The simplex pivots in those LPs."""
    seconds: float
    """The time on the path, without loading and judging."""
    lp_seconds: float
    """The part of `seconds` spent solving LPs."""
    x: Floats = field(repr=False)
    """The point, in the order of `variable_names`."""
    duals: Floats = field(repr=False)
    """Per row, the objective's change per unit of the row's bound: the least that will do."""
    variable_names: tuple[str, ...] = field(repr=False)
    codes: dict[str, int] = field(repr=False)
    """Each nonlinear variable's convergence code in the last iteration."""
    cause: str = field(default="", repr=False)
    row_names: tuple[str, ...] = field(default=(), repr=False)
    ticks: float = field(default=0.0, repr=False)
    """Counted work that tracks `seconds`, and is the same on every run."""
    step_bounds: Floats | None = field(default=None, repr=False)
    """Per variable, those in force at the point returned. None if that is the start."""
    startseed: int = field(default=0, repr=False)
    optima: tuple[Optimum, ...] = field(default=(), repr=False)
    """With `starts`: the distinct optima, from the best on."""
    conflict: Conflict | None = field(default=None, repr=False)
    """Why the point is not feasible, where that was found."""
    unique_duals: Flags = field(default_factory=lambda: np.zeros(0, np.bool_), repr=False)
    """Per row, whether the point is a solution and allows no other dual."""

    @property
    def message(self) -> str:
        """What the stop means and, where the model shows it, what is to blame."""
        return f"{MEANINGS[self.stop]} ({self.cause})" if self.cause else MEANINGS[self.stop]

    @cached_property
    def x_by_name(self) -> dict[str, float]:
        """The point, as a dictionary."""
        return by_name(self.variable_names, self.x, "variables")

    @cached_property
    def duals_by_name(self) -> dict[str, float]:
        """The duals, as a dictionary."""
        return by_name(self.row_names, self.duals, "rows")

    def __getitem__(self, variable: Variable | str | Any) -> float:
        """A variable's value. A Pyomo variable stands for its name."""
        if isinstance(variable, Variable):
            return float(self.x[variable.index])
        return float(self.x[self._places[getattr(variable, "name", variable)]])

    @cached_property
    def _places(self) -> dict[object, int]:
        return {name: place for place, name in reversed(list(enumerate(self.variable_names)))}


class _WorkedOutWhenRead:
    """A field that may be given as `Duals`, since most results are never asked for their duals."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, result: Result, value: object) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: Result | None, _: type) -> object:
        if result is None:
            return self
        if isinstance(value := vars(result)[self._name], Duals):
            vars(result)[self._name] = getattr(value.least, self._name)
        return vars(result)[self._name]


_LAZY = "duals", "unique_duals"
for _name in _LAZY:
    setattr(Result, _name, _WorkedOutWhenRead(_name))


def amended(result: Result, **changes: Any) -> Result:
    """As `dataclasses.replace`, but the duals stay unread."""
    return replace(result, **{name: vars(result)[name] for name in _LAZY} | changes)


def result_of(problem: Problem, walked: WalkResult, last: Verdict | None, spent: Total) -> Result:
    """Of a batch of one."""
    outcomes = walked.outcomes
    point = walked.points[outcomes.returned[0]]
    duals: Any = point.duals
    unique: Any = np.zeros(len(duals), np.bool_)
    if outcomes.feasible[0]:
        duals = unique = Duals(problem, point.x, duals, bool(outcomes.optimal[0]))
    return Result(
        stop=STOPS[outcomes.stop[0]],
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
        seconds=spent.seconds,
        lp_seconds=0.0,
        x=point.x,
        duals=duals,
        unique_duals=unique,
        variable_names=problem.variable_names,
        row_names=problem.row_names,
        codes=codes_of(problem, last),
        step_bounds=point.step_bounds,
    )


def start_of(result: Result) -> Start:
    """A point that no iteration has reached has no duals."""
    duals = result.duals if result.returned_iteration else None
    return Start(result.variable_names, result.x, result.row_names, duals, result.step_bounds)


def codes_of(problem: Problem, verdict: Verdict | None) -> dict[str, int]:
    names = [problem.variable_names[index] for index in problem.nonlinear]
    return dict(zip(names, verdict.codes[:, 0].tolist(), strict=True)) if verdict else {}
