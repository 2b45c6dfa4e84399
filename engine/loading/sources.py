"""What a MODEL can be: an .nl file, builtin:NAME, a name in Python code, or a model itself."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from engine.library import builtin
from engine.loading.references import BUILTIN, find_reference, split_call
from engine.loading.user_code import named, opened
from engine.model.builder import Model
from engine.model.nl.reader import read_nl
from engine.model.pyomo import from_pyomo, is_pyomo
from engine.support.blame import blamed_on
from engine.support.errors import InputError, located


class PyomoModel(Protocol):
    def component_data_objects(self) -> Any: ...


Loadable = str | os.PathLike[str] | Model | PyomoModel


def load(source: Loadable) -> Model:
    """The model in an .nl file, "builtin:NAME", "FILE.py:FUNCTION" or a Pyomo model.

    The function may be given keywords, as in "plant.py:build(site=north, periods=3)".
    """
    if not isinstance(source, str | os.PathLike):
        return as_model(source)
    text = os.fspath(source)
    if text.lower().startswith(BUILTIN):
        return builtin(text[len(BUILTIN) :])
    function, arguments = split_call(text)
    if (reference := find_reference(function)) is None:
        return read_nl(os.path.expanduser(text))
    with opened(reference) as module:
        made = made_by(named(module, reference), arguments, reference.file)
        with located(reference):
            model = as_model(made)
    model.name = reference.title
    return model


def is_model(thing: object) -> bool:
    return isinstance(thing, Model) or is_pyomo(thing)


def made_by(maker: object, arguments: Mapping[str, object], file: Path | str) -> object:
    """What a function returns. Anything else stands for itself."""
    if is_model(maker) or not callable(maker):
        return maker
    with blamed_on(file):
        return maker(**arguments)


def as_model(made: object) -> Model:
    if isinstance(made, Model):
        return made
    if is_pyomo(made):
        return from_pyomo(made)
    if isinstance(made, Mapping):
        raise InputError("expected one model, not a dictionary; a spec's `models` takes those")
    raise InputError(f"expected an engine or Pyomo model, not {type(made).__name__}")
