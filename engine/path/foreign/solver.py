"""What the engine asks of another solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.support.arrays import Floats

SolverEnding = Literal["solver", "infeasible", "unbounded", "stalled", "evaluation_error"]

STUB = "problem"
ModelFiles = Callable[[Floats], Mapping[str, bytes]]
"""From a start, the model as STUB.nl, with any files of names."""


class SolverExit(NamedTuple):
    """Why the solver returned."""

    ending: SolverEnding
    message: str = ""
    """The solver's own."""


class RunningSolver(Protocol):
    """A solver at work on one model. It does nothing until it is first asked."""

    output: dict[str, str]
    """Its `message` and its `log` go in here, if it has those."""

    def next(self, seconds: float) -> ForeignIterate | SolverExit | None:
        """None if the solver is still at work after so long."""

    def close(self) -> None: ...


Launch = Callable[[], RunningSolver]


@dataclass(frozen=True)
class ForeignSolver:
    """A solver other than the engine: Ipopt, a user's generator, or an executable."""

    name: str
    load: Callable[[Problem, Floats], Launch]
    """From a start. Neither this nor the launch is timed."""
    tolerances: tuple[str, ...] = ()
    """The stop controls of its own, one for each of an iterate's `measures`."""
    has_iterates: bool = True
    """False if it shows only its last point."""
