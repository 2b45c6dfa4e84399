"""Ticks: a count of work that tracks time, and unlike time is the same on every run.

Each price is roughly the milliseconds that one unit takes. `experiments/ticks.py` shows how well
they track time, and fits others.
"""

from enum import Enum, unique

_LONG = 4.0
"""Ticks beside which it costs little to start a thread."""


@unique
class TickCost(float, Enum):
    """The ticks that one unit of each kind of work counts for."""

    STEP = 0.15
    """An iteration, a call of HiGHS, or a step of any other kind."""
    ENTRY = 1.2e-4
    """Per entry of the model in such a step: evaluating, scaling and measuring it."""
    BASIS_ENTRY = 6e-4
    """Per entry of an LP or a QP that is set up, or for which a basis is chosen."""
    PIVOT = 2.5e-6
    """Per pivot in HiGHS, and row or entry of its LP."""
    PASS = 1e-5
    """Per entry of a matrix or a factor that a factorisation or one of our own pivots goes over."""
    OPERATION = 2.3e-6
    BLOCK_OPERATION = 5.7e-8
    """Of the arithmetic in a factorisation, and in one by dense blocks."""


def is_long(price: TickCost, units: float) -> bool:
    """Whether a call into compiled code, which does at least this work, should be watched."""
    return price * units > _LONG
