"""The errors and the warning that are addressed to users, and help with their wording."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

Say = Callable[[str], object]
"""Tells the user how things go."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the place and the cause."""


class RunsFailed(RuntimeError):
    """Runs failed, so there is no baseline or calibration to give."""


class Notice(UserWarning):
    """Part of the input was understood but left unused."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """The count with its noun, and perhaps a verb.

    >>> counted(1, "run"), counted(1200, "run"), counted(1, "run is", "runs are")
    ('1 run', '1,200 runs', '1 run is')
    """
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def some_of(names: Sequence[str], most: int = 10) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest known one, if any is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
