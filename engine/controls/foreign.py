"""The controls that apply when the iterates are another solver's."""

import os
import warnings
from collections.abc import Iterable, Mapping

from engine.controls import ENGINE_CONTROLS, ControlsLike, Given, given_controls, parse_controls
from engine.support.errors import InputError, Notice, some_of


def engine_controls_among(names: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name in ENGINE_CONTROLS]


def refuse_engine_controls(names: Iterable[str], solver: str) -> None:
    if idle := engine_controls_among(names):
        raise InputError(
            f"{some_of(idle)} {'do' if idle[1:] else 'does'} not apply to {solver}: of the path "
            "controls, only startseed and startoffset do"
        )


def without_engine_controls(given: Given, file: object, solver: str) -> Given:
    """A file may have been made for the engine, and its tolerances are still of use."""
    if idle := engine_controls_among(given):
        message = f"{file}: these path controls do not apply to {solver}: {some_of(idle)}"
        warnings.warn(message, Notice, stacklevel=2)
    return {name: value for name, value in given.items() if name not in idle}


def controls_for_another(controls: ControlsLike | None, more: Mapping[str, object]) -> Given:
    given = given_controls(controls)
    if isinstance(controls, str | os.PathLike):
        given = without_engine_controls(given, os.fspath(controls), "another solver")
    given |= parse_controls(more)
    refuse_engine_controls(given, "another solver")
    return given
