"""Every control, once. Help, docs, presets and result columns are generated from the tables here.

A *path* control decides which iterates occur. A *stop* control only decides at which one to stop.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from engine.controls.expert import EXPERT
from engine.controls.table import TABLE, VARIABLE
from engine.support.errors import InputError, located, suggestion
from engine.support.text import parse_toml, read_text, unquoted, without_comments

_ALL = (*TABLE, *EXPERT)
CONTROLS = {control.name: control for control in _ALL}
ORDINARY_CONTROLS = tuple(control.name for control in _ALL if not control.expert)
EXPERT_CONTROLS = tuple(control.name for control in _ALL if control.expert)
PATH_CONTROLS = tuple(control.name for control in _ALL if control.kind == "path")
ENGINE_CONTROLS = tuple(name for name in PATH_CONTROLS if name not in ("startseed", "startoffset"))
"""The path controls that mean nothing to another solver."""
FOREIGN_CONTROLS = ("ownstop",)
"""And those that mean nothing to the engine."""
TOLERANCE_SET = tuple(
    each.name for each in TABLE if each.domain is VARIABLE and each.name != "mvtol"
)
"""The tolerances of codes 1 to 9, in order. A variable may have its own."""
DEFAULTS = {control.name: float(control.default) for control in _ALL}
PRESETS: dict[str, dict[str, float]] = {
    "default": {},
    "classic": {each.name: float(each.classic) for each in _ALL if each.classic is not None},
    "plain": {each.name: float(each.plain) for each in _ALL if each.plain is not None},
}
PRESETS["textbook"] = PRESETS["classic"] | PRESETS["plain"]

Given = dict[str, float | str]
"""Checked controls as a user gave them: no defaults, and `preset` still a name."""
ControlsLike = Mapping[str, object] | str | os.PathLike[str]
"""Controls, or a file of them."""


def canonical_name(spelling: str) -> str:
    name = spelling.strip().lower()
    name = name[5:] if name.startswith("xslp_") else name.removeprefix("slp").lstrip("_")
    if name not in CONTROLS and name != "preset":
        hint = suggestion(name, [*CONTROLS, "preset"]) or "; see `slp-sweep controls`"
        raise InputError(f"unknown control {spelling!r}{hint}")
    return name


def canonical_names(spellings: Iterable[str]) -> list[str]:
    """The controls that these spellings name, none of which may come twice."""
    seen: dict[str, str] = {}
    for spelling in spellings:
        name = canonical_name(spelling)
        if name in seen:
            raise InputError(f"{name} is given twice, as {seen[name]!r} and as {spelling!r}")
        seen[name] = spelling
    return list(seen)


def parse_value(name: str, value: object) -> float | str:
    with located(name):
        if name != "preset":
            return CONTROLS[name].domain.parse(value)
        preset = str(value).strip().lower()
        if preset not in PRESETS:
            raise InputError(f"{value!r} is not one of {', '.join(PRESETS)}")
        return preset


def parse_controls(controls: Mapping[str, object]) -> Given:
    names = canonical_names(controls)
    return dict(zip(names, map(parse_value, names, controls.values()), strict=True))


def split_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Words of the form NAME=VALUE, by name."""
    values: dict[str, str] = {}
    for name, equals, value in (each.partition("=") for each in assignments):
        if not equals:
            raise InputError(f"{name!r} is not of the form NAME=VALUE")
        if name in values:
            raise InputError(f"{name} is given twice")
        values[name] = value
    return values


def parse_assignments(assignments: Iterable[str]) -> Given:
    return parse_controls(split_assignments(assignments))


def given_controls(controls: ControlsLike | None) -> Given:
    if isinstance(controls, str | os.PathLike):
        return read_controls(Path(os.path.expanduser(controls)))
    return parse_controls(controls or {})


def resolve(given: Given, is_engine: bool = True) -> dict[str, float]:
    """A value for every control: the one given, else the preset's, else the default.

    A control that does not apply to the solver is at its default.
    """
    explicit = {name: float(value) for name, value in given.items() if name != "preset"}
    values = DEFAULTS | PRESETS[str(given.get("preset", "default"))] | explicit
    idle = FOREIGN_CONTROLS if is_engine else ENGINE_CONTROLS
    return values | {name: DEFAULTS[name] for name in idle}


def read_controls(
    path: Path, parse: Callable[[Mapping[str, object]], Mapping[str, Any]] = parse_controls
) -> Given:
    """Controls from a TOML file, or from lines of NAME VALUE, as other solvers have them. `parse`
    checks the table of a TOML file."""
    text = read_text(path)
    with located(path):
        try:
            table = parse_toml(text)
        except InputError:
            if path.suffix.lower() == ".toml" and not re.search(
                r"(?m)^[ \t]*\w+[ \t]+[^\s=]", text
            ):
                raise
            return _parse_lines(text)
        return dict(parse(table))


def _parse_lines(text: str) -> Given:
    given: Given = {}
    for number, line in enumerate(map(str.strip, without_comments(text).split("\n")), start=1):
        if not line:
            continue
        with located(f"line {number}"):
            if not (parts := re.fullmatch(r"([^\s=]+)(?:\s*=|\s)\s*(.+)", line)):
                raise InputError(f"expected NAME VALUE, not {line[:60]!r}")
            if (name := canonical_name(parts[1])) in given:
                raise InputError(f"{name} is given twice")
            given[name] = parse_value(name, unquoted(parts[2]))
    return given
