"""Run the code that users name or pass, and turn its failures into messages."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from engine.convergence.user import Callback, VariableState
from engine.loading.imports import afresh
from engine.loading.references import Reference
from engine.support.errors import InputError, suggestion
from engine.support.text import read_bytes


def file_of(function: object) -> str:
    """Where a function was written, or else what it is."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return code.co_filename if code else type(function).__name__


@contextmanager
def blamed_on(file: Path | str) -> Iterator[None]:
    """Turn a failure into a message with the user's line. What they print goes to stderr."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f"{file}: line {lines[-1]}" if lines else file
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


@contextmanager
def opened(reference: Reference) -> Iterator[ModuleType]:
    """Its file, run afresh. Inside, the file's own imports work."""
    file, source = reference.file, read_bytes(reference.file)
    name = ".".join([*reference.package, f"slp_sweep_user_{file.stem.replace('.', '_')}"])
    module = module_from_spec(ModuleSpec(name, loader=None))
    module.__file__ = str(file.absolute())
    with afresh(reference.roots):
        sys.modules[name] = module  # dataclasses look their module up
        with blamed_on(file):
            exec(compile(source, str(file), "exec"), vars(module))
        yield module


def named(module: ModuleType, reference: Reference) -> Any:
    if not hasattr(module, reference.name):
        known = [key for key in vars(module) if not key.startswith("__")]
        hint = suggestion(reference.name, known)
        raise InputError(f"{reference.file}: no function {reference.name!r}{hint}")
    return getattr(module, reference.name)


def load_callback(reference: Reference) -> Callback:
    with opened(reference) as module:
        if not callable(function := named(module, reference)):
            raise InputError(f"{reference}: not a function")
    return guarded(function, reference.file)


def guarded(function: Callable[[VariableState], Any], file: Path | str) -> Callback:
    def callback(state: VariableState) -> Any:
        with blamed_on(file):
            return function(state)

    return callback
