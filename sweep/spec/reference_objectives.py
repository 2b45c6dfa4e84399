"""Read the best known objectives of models from a .solu file."""

import math
import re
from pathlib import Path

from engine.support.errors import InputError, located
from engine.support.text import parse_number, read_text, without_comments

_WITH_VALUE = ("opt", "best")
_IGNORED = ("bestdual", "inf", "unkn", "unbd", "feas")
_COMMENT = re.compile(r"(?<!\S)(?P<comment>#.*)")


def read_references(path: Path) -> dict[str, float]:
    """The file's objectives by model name, in the model's own sense. =opt= wins over =best=.

    A model may be named by its file, as a.nl.
    """
    values: dict[str, dict[str, float]] = {kind: {} for kind in _WITH_VALUE}
    lines = without_comments(read_text(path, _COMMENT), _COMMENT).split("\n")
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line:
            continue
        with located(f"{path}: line {number}"):
            match = re.fullmatch(r"=(\w+)=\s*(.*)", line)
            kind, words = (match[1].lower(), match[2].rsplit(maxsplit=1)) if match else ("", [])
            if kind in _IGNORED:
                continue
            if kind not in _WITH_VALUE or len(words) != 2:
                raise InputError(f"expected `=opt= NAME VALUE` or `=best= ...`, not {line[:60]!r}")
            name, value = re.sub(r"(?i)\.nl(\.gz)?$", "", words[0]), parse_number(words[1])
            if values[kind].setdefault(name, value) != value:
                raise InputError(f"{name} already has another ={kind}= value")
    found = values["best"] | values["opt"]
    return {name: value for name, value in found.items() if math.isfinite(value)}


def references_for(models: list[str], references: dict[str, float]) -> dict[str, float]:
    """The reference of each model that has one, by its exact name or else ignoring case."""
    folded = {name.casefold(): value for name, value in references.items()}
    found = {name: references.get(name, folded.get(name.casefold())) for name in models}
    return {name: value for name, value in found.items() if value is not None}
