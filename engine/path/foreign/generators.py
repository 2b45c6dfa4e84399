"""A user's generator as a solver."""

from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from engine.model.problem import Problem
from engine.path.foreign.offers import Offer
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.solver import Emit, Ending, Farewell, Run, Solver
from engine.support.arrays import Floats
from engine.support.blame import blame
from engine.support.errors import InputError, suggestion

Iterates = Callable[[Oracle], Iterator[Any]]
Loaded = tuple[Iterates, Path | str]
"""The function, and the file that it is written in."""

_KEYS = ("x", "duals", "assumed", "active_step_bounds", "stop")
_FAILURES = tuple(each for each in get_args(Ending) if each != "solver")


def generator_solver(name: str, loaded: Callable[[], Loaded]) -> Solver:
    """It is loaded anew for each path, so that none depends on which came before."""

    def load(problem: Problem, start: Floats) -> Run:
        return partial(_run, *loaded(), problem, Oracle(problem, start))

    return Solver(name=name, load=load, is_python=True)


def _run(
    function: Iterates, file: Path | str, problem: Problem, oracle: Oracle, emit: Emit
) -> Farewell:
    def blamed(call: Callable[..., Any], *arguments: object) -> Any:
        try:
            return call(*arguments)
        except StopIteration:
            raise
        except BaseException as error:
            raise blame(error, file) from error

    if not isinstance(iterates := blamed(function, oracle), Iterator):
        raise InputError(f"it must yield its iterates, but it returned {type(iterates).__name__}")
    try:
        while emit(_offer(problem, blamed(next, iterates))):
            pass
    except StopIteration as end:
        return _farewell(end.value)
    finally:
        if isinstance(iterates, Generator):
            blamed(iterates.close)
    return Farewell("stalled")


def _offer(problem: Problem, item: Any) -> Offer:
    if not isinstance(item, Mapping):
        return Offer.of(problem, item)
    for key in item:
        if key not in _KEYS:
            hint = suggestion(str(key), _KEYS) or f"; known: {', '.join(_KEYS)}"
            raise InputError(f"it yielded the unknown key {key!r}{hint}")
    if "x" not in item:
        raise InputError("it yielded a dictionary without 'x'")
    if not isinstance(claimed := item.get("stop", False), bool | np.bool_):
        raise InputError(f"stop takes True or False, not {type(claimed).__name__}")
    offer = Offer.of(problem, **{key: value for key, value in item.items() if key != "stop"})
    return offer._replace(claimed=bool(claimed))


def _farewell(returned: Any) -> Farewell:
    if returned is None:
        return Farewell("solver")
    if not (isinstance(returned, str) and returned in _FAILURES):
        found = repr(returned) if isinstance(returned, str) else type(returned).__name__
        raise InputError(
            f"it returned {found}; return nothing on success, or one of {', '.join(_FAILURES)}"
        )
    ending: Any = returned
    return Farewell(ending)
