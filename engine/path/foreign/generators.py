"""A user's generator as a solver."""

from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.solver import Emit, ForeignSolver, Run, SolverEnding, SolverExit
from engine.support.arrays import Floats
from engine.support.blame import blame
from engine.support.errors import InputError, suggestion

Iterates = Callable[[Oracle], Iterator[Any]]
Loaded = tuple[Iterates, Path | str]
"""The function, and the file that it is written in."""

_KEYS = ("x", "duals", "assumed", "active_step_bounds", "stop")
_FAILURES = tuple(each for each in get_args(SolverEnding) if each != "solver")


def generator_solver(name: str, loaded: Callable[[], Loaded]) -> ForeignSolver:
    """It is loaded anew for each path, so that none depends on which came before."""

    def load(problem: Problem, start: Floats) -> Run:
        return partial(_run, *loaded(), problem, Oracle(problem, start))

    return ForeignSolver(name=name, load=load, is_python=True)


def _run(
    function: Iterates, file: Path | str, problem: Problem, oracle: Oracle, emit: Emit
) -> SolverExit:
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
        while emit(_iterate_from(problem, blamed(next, iterates))):
            pass
    except StopIteration as end:
        return _exit_from(end.value)
    finally:
        if isinstance(iterates, Generator):
            blamed(iterates.close)
    return SolverExit("stalled")


def _iterate_from(problem: Problem, item: Any) -> ForeignIterate:
    if not isinstance(item, Mapping):
        return ForeignIterate.of(problem, item)
    for key in item:
        if key not in _KEYS:
            hint = suggestion(str(key), _KEYS) or f"; known: {', '.join(_KEYS)}"
            raise InputError(f"it yielded the unknown key {key!r}{hint}")
    if "x" not in item:
        raise InputError("it yielded a dictionary without 'x'")
    if not isinstance(claimed := item.get("stop", False), bool | np.bool_):
        raise InputError(f"stop takes True or False, not {type(claimed).__name__}")
    iterate = ForeignIterate.of(
        problem, **{key: value for key, value in item.items() if key != "stop"}
    )
    return iterate._replace(claimed=bool(claimed))


def _exit_from(returned: Any) -> SolverExit:
    if returned is None:
        return SolverExit("solver")
    if not (isinstance(returned, str) and returned in _FAILURES):
        found = repr(returned) if isinstance(returned, str) else type(returned).__name__
        raise InputError(
            f"it returned {found}; return nothing on success, or one of {', '.join(_FAILURES)}"
        )
    ending: Any = returned
    return SolverExit(ending)
