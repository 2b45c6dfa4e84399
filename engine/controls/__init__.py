"""Every control, once. Help, docs, presets and result columns are generated from the tables here.

A *path* control decides which iterates occur. A *stop* control only decides at which one to stop.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from engine.controls.expert import EXPERT
from engine.controls.published import WITHOUT_EFFECT
from engine.controls.retired import RETIRED
from engine.controls.spelling import bare_name, published_name, why_unknown
from engine.controls.table import TABLE, VARIABLE
from engine.support.errors import InputError, Notice, located, some_of
from engine.support.text import parse_toml, read_text, unquoted, without_comments

_ALL = (*TABLE, *EXPERT, *RETIRED)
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


_NAMES = (*CONTROLS, "preset")
_MOST_FAULTS = 300
"""More than there are published names. Beyond it a file is hardly one of controls."""


class _Faults(InputError):
    """All that is wrong with some controls, so that one round of editing mends it."""

    causes: list[tuple[str, str]]
    """Each after the spelling of its control."""


def _refuse(causes: list[tuple[str, str]]) -> None:
    if not causes:
        return
    lines = [cause for _, cause in causes[:_MOST_FAULTS]]
    count = f"{'over ' * (len(causes) > _MOST_FAULTS)}{len(lines)}"
    error = _Faults("\n  ".join([f"{count} controls cannot be used:"] * bool(lines[1:]) + lines))
    error.causes = causes
    raise error


def canonical_name(spelling: str) -> str:
    if (name := bare_name(spelling)) not in _NAMES:
        raise InputError(why_unknown(spelling, _NAMES))
    return name


def canonical_names(spellings: Iterable[str]) -> list[str]:
    """The controls that these spellings name, none of which may come twice."""
    seen: dict[str, str] = {}
    causes = []
    for spelling in spellings:
        try:
            _enter(canonical_name(spelling), spelling, seen)
        except InputError as error:
            causes.append((spelling, str(error)))
            if len(causes) > _MOST_FAULTS:
                break
    _refuse(causes)
    return list(seen)


def _enter(name: str, spelling: str, seen: dict[str, str]) -> None:
    if name in seen:
        raise InputError(f"{name} is given twice, as {seen[name]!r} and as {spelling!r}")
    seen[name] = spelling
    if name in CONTROLS and (control := CONTROLS[name]).retired:
        warnings.warn(f"{name} no longer has any effect: {control.meaning}", Notice, stacklevel=2)


def parse_value(name: str, value: object) -> float | str:
    with located(name):
        if name != "preset":
            return CONTROLS[name].domain.parse(value)
        preset = str(value).strip().lower()
        if preset not in PRESETS:
            raise InputError(f"{value!r} is not one of {', '.join(PRESETS)}")
        return preset


def parse_controls(controls: Mapping[str, object]) -> Given:
    return parse_pairs(controls.items())


def parse_pairs(
    pairs: Iterable[tuple[str, object]],
    places: Sequence[str] = (),
    *,
    last_wins: bool = False,
    keywords: Iterable[str] = (),
) -> Given:
    """Controls from their spellings and values, with one error for all that cannot be used.

    `places` go before the causes, one for each pair. A misspelling may have meant a `keyword`.
    """
    given: Given = {}
    seen: dict[str, str] = {}
    causes, unused = [], []
    for index, (spelling, value) in enumerate(pairs):
        try:
            if (name := bare_name(spelling)) in _NAMES:
                _enter(name, spelling, {} if last_wins else seen)
                given[name] = parse_value(name, value)
            elif published_name(spelling) in WITHOUT_EFFECT:
                unused.append(spelling)
            else:
                raise InputError(why_unknown(spelling, [*_NAMES, *keywords]))
        except InputError as error:
            causes.append((spelling, f"{places[index] if places else ''}{error}"))
            if len(causes) > _MOST_FAULTS:
                break
    _refuse(causes)
    if unused:
        message = "these controls of Xpress SLP do not bear on a result, and are left unused"
        warnings.warn(f"{message}: {some_of(unused, _MOST_FAULTS)}", Notice, stacklevel=2)
    return given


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
    if not (text := read_text(path)).strip():
        warnings.warn(f"{path} is empty, so it sets no control", Notice, stacklevel=2)
    with located(path):
        try:
            table = parse_toml(text)
        except InputError:
            if path.suffix.lower() == ".toml" and not re.search(
                r"(?m)^[ \t]*\w+[ \t]+[^\s=]", text
            ):
                raise
            return _parse_lines(text)
        try:
            return dict(parse(table))
        except _Faults as faults:
            lines = _lines_of_keys(text)
            _refuse([(key, lines.get(key, "") + cause) for key, cause in faults.causes])
            raise


def _lines_of_keys(text: str) -> dict[str, str]:
    """tomllib does not tell where it found a key."""
    places: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if key := re.match(r"""\s*+\[?\s*+("[^"]*"|'[^']*'|[\w-]++)\s*+[=.\]]""", line):
            places.setdefault(unquoted(key[1]), f"line {number}: ")
    return places


def _parse_lines(text: str) -> Given:
    pairs, places = [], []
    for number, line in enumerate(map(str.strip, without_comments(text).split("\n")), start=1):
        if not line:
            continue
        if not (parts := re.fullmatch(r"([^\s=]+)(?:\s*=|\s)\s*(.+)", line)):
            raise InputError(f"line {number}: expected NAME VALUE, not {line[:60]!r}")
        pairs.append((parts[1], unquoted(parts[2])))
        places.append(f"line {number}: ")
    return parse_pairs(pairs, places)
