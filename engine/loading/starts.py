"""Read a start from the JSON that `solve --json` writes, or from a .sol file."""

import json
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from engine.model.nl.reader import name_file, read_names
from engine.model.nl.sol_reader import check_sizes, parse_sol
from engine.model.problem import Problem
from engine.model.start import Start
from engine.support.arrays import Floats
from engine.support.errors import InputError, Notice, counted, located
from engine.support.text import TEXT_LIMIT, decode, read_bytes

_BYTES_EACH = 512
"""What a file may have beyond the limit on text, for each of the model's variables and rows."""
_EXPECTED = "a start is the output of `solve --json`, or a .sol file"


def read_start(path: str | os.PathLike[str], problem: Problem) -> Start:
    """The start in the model's order. The file's content tells its kind."""
    file = Path(os.path.expanduser(path))
    size = len(problem.variable_names) + len(problem.row_names)
    content = read_bytes(file, TEXT_LIMIT + _BYTES_EACH * size)
    with located(file):
        if not (head := decode(content[:4096]).strip()):
            raise InputError(f"it is empty; {_EXPECTED}")
        if head.startswith("{") or file.suffix.lower() == ".json":
            start = _from_json(decode(content), problem)
        else:
            start = _from_sol(content, file, problem)
        return start.matched_to(problem)


def _from_json(text: str, problem: Problem) -> Start:
    try:
        data = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not valid JSON ({error.msg}); {_EXPECTED}") from None
    except RecursionError:
        raise InputError(f"its lists are nested too deeply; {_EXPECTED}") from None
    for key in ("variables", "x"):
        if not isinstance(data, dict) or data.get(key) is None:
            raise InputError(f"it has no key {key!r}; {_EXPECTED}")
    variables, rows = _names(data, "variables"), _names(data, "rows")
    x = _numbers(data, "x", variables, "variables")
    assert variables is not None and x is not None
    duals = _numbers(data, "duals", rows, "rows")
    if data.get("returned_iteration") == 0:  # no iteration has reached the point
        duals = None
    bounds = _numbers(data, "step_bounds", variables, "variables")
    if bounds is not None and len(wrong := np.flatnonzero(bounds < 0)):
        raise InputError(f"step_bounds[{wrong[0]}]: a step bound cannot be {bounds[wrong[0]]:g}")
    return Start(variables, x, *_named_duals(duals, rows, variables, problem), bounds)


def _list(data: dict[str, Any], key: str, kinds: tuple[type, ...], what: str) -> list[Any] | None:
    if (values := data.get(key)) is None:
        return None
    if not isinstance(values, list):
        raise InputError(f"{key}: expected a list, not {repr(values)[:40]}")
    for index, value in enumerate(values):
        if not isinstance(value, kinds):
            raise InputError(f"{key}[{index}]: expected {what}, not {repr(value)[:40]}")
    return values


def _names(data: dict[str, Any], key: str) -> tuple[str, ...] | None:
    if (names := _list(data, key, (str,), "a name")) is None:
        return None
    for index, name in enumerate(names):
        if "\N{REPLACEMENT CHARACTER}" in name:  # it would match nothing, and pass for gone
            raise InputError(f"{key}[{index}]: {name[:40]!r} is not UTF-8; save the file as that")
    return tuple(names)


def _numbers(
    data: dict[str, Any], key: str, names: tuple[str, ...] | None, kind: str
) -> Floats | None:
    if (values := _list(data, key, (float, type(None)), "a number or null")) is None:
        return None
    if names is not None and len(values) != len(names):
        raise InputError(
            f"{key}: {counted(len(values), 'value')} for {counted(len(names), kind[:-1])}"
        )
    return np.array([math.nan if value is None else value for value in values], dtype=float)


def _from_sol(content: bytes, file: Path, problem: Problem) -> Start:
    """Its duals are AMPL's, which are the engine's: per unit of a bound, in the model's sense."""
    try:
        found = parse_sol(content, len(problem.row_names))
    except InputError as error:
        raise InputError(f"{error}; {_EXPECTED}") from None
    if not len(found.x):
        raise InputError(f"it has no values; its solver says {found.message[:100]!r}")
    variables = _names_beside(file, ".col", len(found.x), problem.variable_names)
    if variables is None:
        try:
            check_sizes(found, len(problem.variable_names), len(problem.row_names))
        except InputError as error:
            raise InputError(f"{error}, and no .col file beside it has the model's names") from None
        variables = problem.variable_names
    if not len(found.duals):
        return Start(variables, found.x)
    rows = _names_beside(file, ".row", len(found.duals), problem.row_names)
    return Start(variables, found.x, *_named_duals(found.duals, rows, variables, problem))


def _names_beside(
    file: Path, extension: str, count: int, own: tuple[str, ...]
) -> tuple[str, ...] | None:
    """None if there is no such file, or if the model has no names to match its names with."""
    if (path := name_file(file, extension)) is None:
        return None
    names = read_names(path)
    is_numbered = all(re.fullmatch(r"(x|row)\[\d+\]", name) for name in own)
    if is_numbered and set(own).isdisjoint(names):
        return None
    # Only objectives and defined variables may follow.
    if len(names) < count or not set(own).isdisjoint(names[count:]):
        raise InputError(
            f"its {counted(count, 'value does', 'values do')} not fit the "
            f"{counted(len(names), 'name')} in {path.name}; was that written for another model?"
        )
    return tuple(names[:count])


def _named_duals(
    duals: Floats | None, rows: tuple[str, ...] | None, variables: tuple[str, ...], problem: Problem
) -> tuple[tuple[str, ...], Floats | None]:
    """Duals without names go by their order, if the model seems to be the same."""
    if rows is not None or duals is None:
        return rows or (), duals
    if variables == problem.variable_names and len(duals) == len(problem.row_names):
        return problem.row_names, duals
    message = "the start's duals are left unused: they have no names, and the model has changed"
    warnings.warn(message, Notice, stacklevel=2)
    return (), None
