"""What the engine asks of another solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from engine.model.problem import Problem
from engine.path.foreign.offers import Offer
from engine.support.arrays import Floats

Ending = Literal["solver", "infeasible", "unbounded", "stalled", "evaluation_error"]


class Farewell(NamedTuple):
    ending: Ending
    words: str = ""
    """The solver's own."""


Emit = Callable[[Offer], bool]
"""Returns once the next iterate is wanted, or with False once none is."""
Run = Callable[[Emit], Farewell]


@dataclass(frozen=True)
class Solver:
    name: str
    load: Callable[[Problem, Floats], Run]
    """From a start. This part is not timed."""
    is_python: bool
    """Then it can be interrupted anywhere, and otherwise only where it emits."""
