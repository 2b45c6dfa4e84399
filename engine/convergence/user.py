"""The user's test, which has the last word on every variable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.measurement import Measurement, Structure
from engine.support.arrays import Codes, Flags
from engine.support.errors import InputError


@dataclass(frozen=True)
class VariableState:
    """What a callback is told. `code` is what the built-in tests made of the variable."""

    name: str
    index: int
    iteration: int
    assumed: float
    actual: float
    code: int


Callback = Callable[[VariableState], int]
"""Returns S. Below 0: unconverged. 0: unchanged. Otherwise the variable's code.

Settings that give a variable the same code share one call, so it must depend on its argument alone.
"""


def apply_user_test(
    callback: Callback, structure: Structure, measured: Measurement, codes: Codes, on: Flags
) -> None:
    """Let the callback change the codes, in the groups where it is switched on."""
    for position, index in enumerate(structure.nonlinear.tolist()):
        built_in = codes[position].copy()
        for code in np.bincount(built_in[on]).nonzero()[0].tolist():
            state = VariableState(
                name=structure.variable_names[index],
                index=index,
                iteration=measured.iteration,
                assumed=float(measured.assumed[position]),
                actual=float(measured.actual.x[index]),
                code=code,
            )
            if answer := _ask(callback, state):
                codes[position, on & (built_in == code)] = max(answer, 0)


def _ask(callback: Callback, state: VariableState) -> int:
    answer: object = callback(state)
    if not isinstance(answer, int | np.integer) or abs(int(answer)) >= 2**31:
        raise InputError(f"the callback returned {answer!r} for {state.name}, not a whole number")
    return int(answer)
