"""What the engine asks of another solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.support.arrays import Floats

SolverEnding = Literal["solver", "infeasible", "unbounded", "stalled", "evaluation_error"]


class SolverExit(NamedTuple):
    """Why the solver returned."""

    ending: SolverEnding
    message: str = ""
    """The solver's own."""


Emit = Callable[[ForeignIterate | None], bool]
"""Returns once the next iterate is wanted, or with False once none is. None only asks that."""
Run = Callable[[Emit], SolverExit]


@dataclass(frozen=True)
class ForeignSolver:
    """A solver other than the engine: Ipopt, or a user's generator."""

    name: str
    load: Callable[[Problem, Floats], Run]
    """From a start. This part is not timed."""
    is_python: bool
    """Then it can be interrupted anywhere, and otherwise only where it emits."""
