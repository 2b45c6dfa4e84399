"""Write a .sol file, as Gay describes it in "Hooking Your Solver to AMPL" (1997)."""

import math
from collections.abc import Iterable

from engine.model.nl.header import Header

_TOLERANCE_FOLLOWS = "3"
"""As the second option, says that the header's line ends with a real number."""


def solution_text(
    header: Header, message: str, duals: Iterable[float], x: Iterable[float], code: int
) -> str:
    count = int(header.options[0]) if header.options and header.options[0].isdigit() else 0
    options, extra = header.options[1 : 1 + count], header.options[1 + count : 2 + count]
    if options[1:2] != (_TOLERANCE_FOLLOWS,):
        extra = ()
    sizes = (header.rows, header.rows, header.variables, header.variables)
    values = (repr(float(value)) if math.isfinite(value) else "0" for value in (*duals, *x))
    lines = [
        message,
        "",
        "Options",
        len(options) + 2 * len(extra),
        *options,
        *sizes,
        *extra,
        *values,
    ]
    return "\n".join(map(str, [*lines, f"objno 0 {code}", ""]))
