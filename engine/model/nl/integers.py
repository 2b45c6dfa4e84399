"""Integer variables, which the engine takes only where their bounds leave them no choice."""

import numpy as np

from engine.model.builder import Model
from engine.model.nl.header import Header
from engine.support.errors import InputError

_NOISE = 1e-6
"""By how much a bound may miss a whole number, as one from an earlier solve does."""


def fix_integers(model: Model, header: Header) -> None:
    """Bounds with no whole number between them end up crossed, so the model is infeasible."""
    integers = [model.variables[index] for block in header.integers for index in block]
    for variable in integers:
        variable.lower = float(np.ceil(variable.lower - _NOISE)) + 0.0  # −0 becomes 0
        variable.upper = float(np.floor(variable.upper + _NOISE))
    if free := [variable.name for variable in integers if variable.lower < variable.upper]:
        raise InputError(
            f"the model has integer variables ({len(free)}) that their bounds do not fix, such as "
            f"{free[0]}, which this engine does not solve"
        )
