"""A user's generator as a solver."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.solver import ForeignSolver, Launch, ModelFiles, SolverEnding, SolverExit
from engine.path.foreign.solver_thread import Emit, SolverThread
from engine.support.arrays import Floats
from engine.support.blame import blame
from engine.support.errors import InputError, suggestion

Iterates = Callable[[Oracle], Iterator[Any]]
Loaded = tuple[Iterates, Path | str]
"""The function, and the file that it is written in."""

_KEYS = ("x", "duals", "assumed", "active_step_bounds", "stop", "measures")
_FAILURES = tuple(each for each in get_args(SolverEnding) if each != "solver")


def generator_solver(
    name: str,
    loaded: Callable[[], Loaded],
    tolerances: Mapping[str, str] | None = None,
    model: str = "",
    files: ModelFiles | None = None,
) -> ForeignSolver:
    """It is loaded anew for each path, so that none depends on which came before. `tolerances`
    names the measure that each of its own stop controls bounds."""
    own = dict(tolerances or {})

    def load(problem: Problem, start: Floats) -> Launch:
        read = partial(_iterate_from, problem, list(own.values()))
        run = partial(_run, *loaded(), read, Oracle(problem, start, model, files))
        return partial(SolverThread, run, is_python=True)

    return ForeignSolver(name=name, load=load, tolerances=tuple(own))


def _run(
    function: Iterates,
    file: Path | str,
    read: Callable[[Any], ForeignIterate],
    oracle: Oracle,
    emit: Emit,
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
        while emit(read(blamed(next, iterates))):
            pass
    except StopIteration as end:
        return _exit_from(end.value)
    finally:
        if isinstance(iterates, Generator):
            blamed(iterates.close)
    return SolverExit("stalled")


def _iterate_from(problem: Problem, measures: Sequence[str], item: Any) -> ForeignIterate:
    item = item if isinstance(item, Mapping) else {"x": item}
    for key in item:
        if key not in _KEYS:
            hint = suggestion(str(key), _KEYS) or f"; known: {', '.join(_KEYS)}"
            raise InputError(f"it yielded the unknown key {key!r}{hint}")
    if "x" not in item:
        raise InputError("it yielded a dictionary without 'x'")
    if not isinstance(claimed := item.get("stop", False), bool | np.bool_):
        raise InputError(f"stop takes True or False, not {type(claimed).__name__}")
    vectors = {key: value for key, value in item.items() if key not in ("stop", "measures")}
    values = _measures_from(item.get("measures", {}), measures) if measures else None
    return ForeignIterate.of(problem, **vectors)._replace(claimed=bool(claimed), measures=values)


def _measures_from(given: Any, names: Sequence[str]) -> Floats:
    if not isinstance(given, Mapping):
        raise InputError(f"measures takes a dictionary, not {type(given).__name__}")
    for name in names:
        if name not in given:
            hint = suggestion(name, map(str, given))
            raise InputError(f"it yielded no measure {name!r}, which `tolerances` names{hint}")
        if (value := np.asarray(given[name])).ndim or value.dtype.kind not in "biuf":
            raise InputError(
                f"the measure {name!r} is a {type(given[name]).__name__}, not a number"
            )
    return np.array([given[name] for name in names], dtype=float)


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
