"""Values by the names of their variables or rows."""

from collections import Counter
from collections.abc import Sequence

from engine.support.arrays import Floats
from engine.support.errors import InputError


def by_name(names: Sequence[str], values: Floats, kind: str) -> dict[str, float]:
    named = dict(zip(names, values.tolist(), strict=True))
    if len(named) < len(names):
        ((name, count),) = Counter(names).most_common(1)
        raise InputError(f"{count} {kind} are named {name!r}, so they can only be had in order")
    return named
