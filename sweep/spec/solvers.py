"""Find the solvers that a spec names: the engine, Ipopt, or users' generator functions."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from engine.controls.foreign import engine_controls_among, refuse_engine_controls
from engine.loading.references import BUILTIN, split_reference
from engine.support.errors import InputError, Notice, some_of, suggestion
from sweep.spec.functions import find_function
from sweep.spec.ids import ENGINE
from sweep.spec.sources import Origin, Source, digest_of

_BUILT_IN = (ENGINE, "ipopt")


def find_solvers(given: object, folder: Path) -> list[Source]:
    """A source for each solver. `given` is one solver, a list, or a table of them by name."""
    if isinstance(given, Mapping):
        solvers = [_named(str(name), _solver_source(each, folder)) for name, each in given.items()]
    else:
        solvers = [
            _solver_source(each, folder)
            for each in (given if isinstance(given, list | tuple) else [given])
        ]
    if not solvers:
        raise InputError("the list is empty")
    names = [each.name for each in solvers]
    for name in (each for each in names if names.count(each) > 1):
        raise InputError(f"two solvers are named {name!r}; name them in a table")
    return solvers


def reread_solver(source: Source) -> Source:
    """Read a stored solver again from the files where it was first found."""
    assert source.origin is not None
    return replace(
        _solver_source(source.origin.model, Path(source.origin.folder)), name=source.name
    )


def check_controls(controls: Iterable[str], solvers: Sequence[str]) -> None:
    """Refuse the engine's own path controls if it is not among the solvers. If it is one of
    several, warn that they do not apply to the others."""
    others = some_of([name for name in solvers if name != ENGINE])
    if ENGINE not in solvers:
        refuse_engine_controls(controls, others)
    elif others and (idle := engine_controls_among(controls)):
        message = f"these path controls apply to {ENGINE}, and not to {others}: {some_of(idle)}"
        warnings.warn(message, Notice, stacklevel=2)


def _solver_source(solver: object, folder: Path) -> Source:
    if callable(solver):
        name = getattr(getattr(solver, "func", solver), "__name__", type(solver).__name__)
        return _named(name, find_function(solver, folder))
    if not isinstance(solver, str):
        raise InputError(f"expected a name or a generator function, not {type(solver).__name__}")
    if (word := solver.strip().lower()) in _BUILT_IN:
        return Source(name=word, entry=BUILTIN + word, digest=digest_of(BUILTIN + word, {}))
    if split_reference(text := solver.strip()) is None:
        hint = suggestion(word, _BUILT_IN)
        raise InputError(f"{solver!r} is not {', '.join(_BUILT_IN)} or FILE.py:FUNCTION{hint}")
    origin = Origin(model=text, folder=str(folder.resolve()), directory=os.getcwd())
    return replace(find_function(text, folder), origin=origin)


def _named(name: str, source: Source) -> Source:
    """The source under this name. A built-in solver keeps its name, which no other may take."""
    if not name.strip():
        raise InputError("a solver's name cannot be empty")
    for word in _BUILT_IN:
        if (name == word) != (source.entry == BUILTIN + word):
            raise InputError(f"{name}: the built-in solver {word}, and no other, is named {word!r}")
    return replace(source, name=name)
