"""Other solvers' options and tolerances, which a spec names as SOLVER.OPTION.

`Settings` hold floats alone, so there a text stands as a hash of it, and an option that is left to
its solver as `UNSET`.
"""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Literal

from pydantic import BaseModel

UNSET = -math.inf

OptionValue = bool | int | float | str
OptionType = Literal["real", "whole", "number", "flag", "text", "mixed"]
"""An executable does not say whether a `number` is whole. `mixed` values are kept as text."""


class Word(str):
    """A value from a command line, which may stand for a number or for text."""


class Option(BaseModel, frozen=True):
    solver: str
    type: OptionType
    words: list[str] = []
    """All the texts that it has been given."""
    default: float | None = None
    """Where that is known, as `Settings` would hold it."""
    measure: str | None = None
    """What it bounds, if it is a tolerance. Only then is it a stop control."""

    @property
    def is_text(self) -> bool:
        return self.type in ("text", "mixed")

    def number(self, value: OptionValue) -> float:
        """A checked value as `Settings` hold it."""
        return text_code(spelled(value)) if self.is_text else float(value) + 0.0

    def can_hold(self, value: OptionValue) -> bool:
        if self.is_text:
            return spelled(value) in self.words
        return not isinstance(value, str) and self.value(self.number(value)) == value

    def value(self, number: float) -> OptionValue:
        """The inverse of `number`."""
        if self.is_text:
            return literal(self._words[number]) if self.type == "mixed" else self._words[number]
        is_whole = self.type == "number" and number.is_integer() and abs(number) < 2**53
        if is_whole or self.type == "whole":
            return int(number)
        return bool(number) if self.type == "flag" else number

    def joined(self, earlier: "Option | None") -> "Option":
        """With the texts of an earlier spec too, which stored runs may have."""
        words = sorted({*self.words, *(earlier.words if earlier else ())})
        return Option(**self.model_dump(exclude={"words"}), words=words)

    @cached_property
    def _words(self) -> dict[float, str]:
        return {text_code(word): word for word in self.words}


Options = Mapping[str, Option]


def text_code(text: str) -> float:
    """A positive whole number that a float holds exactly."""
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    return 1.0 + int.from_bytes(digest, "little")


def spelled(value: OptionValue) -> str:
    """A value as it is typed, with all its digits."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def literal(text: str) -> OptionValue:
    """The inverse of `spelled`."""
    for kind in (int, float):
        with suppress(ValueError):
            if math.isfinite(number := kind(text)):
                return number
    return {"true": True, "false": False}.get(text, text)


def decoded(values: Mapping[str, float | str], options: Options) -> dict[str, OptionValue]:
    """These controls, with each option as its solver gets it, or left out if it is not set."""
    return {
        name: options[name].value(float(value)) if name in options else value
        for name, value in values.items()
        if value != UNSET
    }


def solver_options(values: Mapping[str, float], options: Options) -> dict[str, OptionValue]:
    """What one setting passes to its solver, under the solver's own names. No tolerance is passed,
    so none can steer."""
    own = {
        name: values[name] for name, each in options.items() if name in values and not each.measure
    }
    return {
        name[len(options[name].solver) + 1 :]: value
        for name, value in sorted(decoded(own, options).items())
    }
