"""Find the solvers that a spec names: the engine, Ipopt, generator functions, or executables."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from engine.controls.foreign import engine_controls_among, refuse_engine_controls
from engine.loading.references import BUILTIN, split_reference
from engine.support.errors import InputError, Notice, located, some_of, suggestion
from sweep.spec.executables import entry_of, find_program
from sweep.spec.functions import find_function
from sweep.spec.ids import ENGINE
from sweep.spec.schema import SolverDefinition, SolverTable
from sweep.spec.sources import Origin, Source, bundle, common_folder, digest_of, files_in

_BUILT_IN = (ENGINE, "ipopt")
ENGINE_WORK = ("lp_iterations", "lp_solves", "ticks")
"""These are 0 for any other solver."""
_WORK = ("iterations", *ENGINE_WORK, "seconds")


def find_solvers(given: object, folder: Path) -> list[Source]:
    """A source for each solver. `given` is one solver, a list, or a table of them by name."""
    solvers = []
    if isinstance(given, Mapping):
        for name, each in given.items():
            with located(name):
                source = _solver_source(each, folder)
            solvers.append(_named(str(name), source))
    else:
        several = given if isinstance(given, list | tuple) else [given]
        solvers = [_named(each.name, each) for each in (_solver_source(s, folder) for s in several)]
    if not solvers:
        raise InputError("the list is empty")
    names = [each.name for each in solvers]
    for name in (each for each in names if names.count(each) > 1):
        raise InputError(f"two solvers are named {name!r}; name them in a table")
    return solvers


def definition_of(solver: Source) -> SolverDefinition:
    """What its table says, but for where its files are."""
    return _definition(solver.arguments)


_definition = lru_cache(maxsize=64)(SolverDefinition.model_validate_json)


def reread_solver(source: Source) -> Source:
    """Read a stored solver again from the files where it was first found."""
    assert source.origin is not None
    find = _executable if source.is_executable else _generator
    today = find(source.origin.model, list(source.origin.files), Path(source.origin.folder))
    return replace(today, name=source.name, arguments=source.arguments)


def check_controls(controls: Iterable[str], solvers: Sequence[Source]) -> None:
    """Refuse the engine's own path controls if it is not among the solvers. If it is one of
    several, warn that they do not apply to the others."""
    controls, names = list(controls), [each.name for each in solvers]
    others = some_of([name for name in names if name != ENGINE])
    if ENGINE not in names:
        refuse_engine_controls(controls, others)
    elif others and (idle := engine_controls_among(controls)):
        message = f"these path controls apply to {ENGINE}, and not to {others}: {some_of(idle)}"
        warnings.warn(message, Notice, stacklevel=2)
    if "iterlimit" in controls and (deaf := [each.name for each in solvers if each.is_executable]):
        message = f"iterlimit does not reach {some_of(deaf)}; set the solver's own option"
        warnings.warn(message, Notice, stacklevel=2)


def column_of_work(work: str, solvers: Sequence[Source]) -> str:
    """The column of `runs` that a calibration's `work` names."""
    counts = {
        spelling: f"{each.name}.{name}"
        for each in solvers
        for name in definition_of(each).counts.keys() - {"iterations"}
        for spelling in (name, f"{each.name}.{name}")
    }
    if column := counts.get(work.strip()):
        return column
    if (word := work.strip().lower()) not in _WORK:
        known = [*_WORK, *sorted(name for name in counts if name != counts[name])]
        raise InputError(f"{work!r} is not one of {', '.join(known)}{suggestion(word, known)}")
    return word


def built_in(name: str) -> Source:
    return Source(name=name, entry=BUILTIN + name, digest=digest_of(BUILTIN + name, {}))


def _solver_source(solver: object, folder: Path) -> Source:
    if isinstance(solver, Mapping):
        table = SolverTable.parse(solver)
        find = _executable if table.ampl else _generator
        source = find(table.ampl or table.generator, table.files, folder)
        own = set(SolverDefinition.model_fields)
        return replace(source, arguments=table.model_dump_json(include=own, exclude_defaults=True))
    if isinstance(solver, str) and (word := solver.strip().lower()) in _BUILT_IN:
        return built_in(word)
    if isinstance(solver, str) and split_reference(solver.strip()) is None:
        hint = suggestion(word, _BUILT_IN) or '; an executable needs [solver.NAME] ampl = "COMMAND"'
        raise InputError(f"{solver!r} is not {', '.join(_BUILT_IN)} or FILE.py:FUNCTION{hint}")
    return _generator(solver, [], folder)


def _generator(solver: object, files: list[str], folder: Path) -> Source:
    if callable(solver):
        name = getattr(getattr(solver, "func", solver), "__name__", type(solver).__name__)
        return replace(find_function(solver, folder, files), name=name)
    if not isinstance(solver, str):
        raise InputError(f"expected a name or a generator function, not {type(solver).__name__}")
    source = find_function(solver.strip(), folder, files)
    return replace(source, origin=_origin(solver.strip(), files, folder))


def _executable(command: object, files: list[str], folder: Path) -> Source:
    program, paths = find_program(str(command), folder), files_in(folder, files)
    names = [path.name for path in paths]
    for name in (each for each in names if names.count(each) > 1):
        raise InputError(f"files: two are named {name!r}, and all are put into one folder")
    source = bundle(program.name, entry_of(program), common_folder(paths or [program]), paths)
    return replace(source, origin=_origin(str(command), files, folder))


def _origin(text: str, files: list[str], folder: Path) -> Origin:
    return Origin(
        model=text,
        folder=str(folder.resolve()),
        directory=os.getcwd(),
        files=dict.fromkeys(files, "path"),
    )


def _named(name: str, source: Source) -> Source:
    """The source under this name. A built-in solver keeps its name, which no other may take, but
    that an executable may be called ipopt."""
    if not name.strip():
        raise InputError("a solver's name cannot be empty")
    for word in (ENGINE,) if source.is_executable else _BUILT_IN:
        if (name == word) != (source.entry == BUILTIN + word):
            raise InputError(f"{name}: the built-in solver {word}, and no other, is named {word!r}")
    return replace(source, name=name)
