"""What a solver says of an iteration, checked and copied."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from engine.measurement import Claim
from engine.model.problem import Problem
from engine.support.arrays import Floats
from engine.support.errors import InputError

Values = ArrayLike | Mapping[Any, Any]
"""In the model's order, or by name."""


class ForeignIterate(NamedTuple):
    """What another solver reports of one iteration."""

    x: Floats
    duals: Floats | None = None
    """In the model's own sense."""
    assumed: Floats | None = None
    step_bound_multipliers: Floats | None = None
    claimed: bool = False
    has_rough_duals: bool = False
    """Those of an interior method grow without limit at a degenerate solution."""
    measures: Floats | None = None
    claim: Claim | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        x: Values,
        duals: Values | None = None,
        assumed: Values | None = None,
        active_step_bounds: Values | None = None,
    ) -> Self:
        variables, rows, active = problem.variable_names, problem.row_names, active_step_bounds
        return cls(
            x=vector_of(x, variables, "x"),
            duals=None if duals is None else vector_of(duals, rows, "duals"),
            assumed=None if assumed is None else vector_of(assumed, variables, "assumed"),
            step_bound_multipliers=None if active is None else _multipliers(active, variables),
        )


def vector_of(values: Values, names: Sequence[str], what: str) -> Floats:
    vector = _array(values, names, what).astype(np.float64)
    for place in np.flatnonzero(~np.isfinite(vector)).tolist():
        raise InputError(f"{what} has {vector[place]} for {names[place]}")
    return vector


def _multipliers(values: Values, names: Sequence[str]) -> Floats:
    """A flag says nothing of the reduced cost, so its bound is active under any djtol."""
    array = _array(values, names, what := "active_step_bounds")
    if array.dtype.kind in "iu" and array.any():  # they could be places, flags or costs
        raise InputError(f"{what} takes True or False for each variable, or else floats")
    if array.dtype.kind == "b":
        return np.where(array, np.inf, 0.0)
    return np.abs(vector_of(array, names, what))


def _array(values: Values, names: Sequence[str], what: str) -> np.ndarray:
    if hasattr(values, "items"):
        values = _in_order(values.items(), names, what)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":  # such as None among numbers
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.asarray("")
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"{what} must be a vector of real numbers, not this {_kind(values)}")
    if array.size != len(names) or (array.size and array.size not in array.shape):
        found = f"the shape {array.shape}" if array.ndim > 1 else f"length {array.size}"
        raise InputError(f"{what} has {found}, but the model needs length {len(names)}")
    return array.ravel()


def _in_order(items: Any, names: Sequence[str], what: str) -> list[Any]:
    """Further names do no harm: Pyomo leaves fixed and unused variables out of a model."""
    if len(set(names)) < len(names):
        raise InputError(f"{what} must be given in order, since the model repeats a name")
    named = {getattr(key, "name", key): value for key, value in items}
    for name in names:
        if name not in named:
            raise InputError(f"{what} has no value for {name}")
    return [named[name] for name in names]


def _kind(values: object) -> str:
    return type(values).__name__
