"""Run the code that users name or pass, and turn its failures into messages."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from engine.convergence.user import Callback, VariableState
from engine.loading.imports import IsolatedImporter
from engine.loading.references import Reference
from engine.support.blame import blamed_on
from engine.support.errors import InputError, suggestion
from engine.support.text import read_bytes


@contextmanager
def opened(reference: Reference, lasting: bool = False) -> Iterator[ModuleType]:
    """Its file, run afresh. Inside, the file's own imports work, and later too if `lasting`."""
    file, source = reference.file, read_bytes(reference.file)
    name = ".".join([*reference.package, f"slp_sweep_user_{file.stem.replace('.', '_')}"])
    module = module_from_spec(ModuleSpec(name, loader=None))
    module.__file__ = str(file.absolute())
    imports = IsolatedImporter(reference.roots, lasting)
    vars(module).update(imports.globals)
    with imports.opened():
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


def load_function(reference: Reference) -> Callable[..., Any]:
    with opened(reference, lasting=True) as module:
        if not callable(function := named(module, reference)):
            raise InputError(f"{reference}: not a function")
    found: Callable[..., Any] = function
    return found


def guarded(function: Callable[[VariableState], Any], file: Path | str) -> Callback:
    def callback(state: VariableState) -> Any:
        with blamed_on(file):
            return function(state)

    return callback
