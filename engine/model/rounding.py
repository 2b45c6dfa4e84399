"""Round to decimal places as the AMPL Solver Library does: the exact value, with ties to even."""

from functools import partial

import casadi
from casadi import SX

_ten_to = partial(SX.binary, casadi.OP_POW, SX(10))
_ALL_WHOLE = 2.0**52
"""From here on a float has no fraction."""
_MOST_PLACES = 290
"""Keeps powers of ten, and their halves, finite."""


def whole_part(value: SX) -> SX:
    return casadi.sign(value) * casadi.floor(casadi.fabs(value))


def round_to(value: SX, places: SX) -> SX:
    """2.5 gives 2, and 2.675 gives 2.67, since that float is a little less."""
    size, (up, down) = casadi.fabs(value), _scales(places)
    below = casadi.floor(size * up / down)
    past_middle = size * up - (below + 0.5) * down + _product_error(size, up)
    nearest = below + (past_middle > 0) + (past_middle == 0) * casadi.fmod(below, 2)
    return casadi.if_else(below < _ALL_WHOLE, casadi.sign(value) * nearest * down / up, value)


def truncate(value: SX, places: SX) -> SX:
    """By way of rounding, so that 0.29 keeps both its places though that float is a little less."""
    up, down = _scales(places)
    cut = round_to(value - casadi.sign(value) * (0.5 * down / up), places)
    cut = casadi.if_else(round_to(value, places) == value, value, cut)
    return casadi.if_else(places == 0, whole_part(value), cut)


def precision(value: SX, digits: SX) -> SX:
    """To so many significant digits, where 0 stands for all."""
    digits = whole_part(digits)
    size = casadi.fabs(value) + (value == 0)
    places = casadi.fmax(digits, 1) - 1 - casadi.floor(casadi.log10(size))
    return casadi.if_else(digits == 0, value, round_to(value, places))


def _scales(places: SX) -> tuple[SX, SX]:
    """10^places as a fraction, since no negative power of ten is a float."""
    places = whole_part(places)
    up, down = (casadi.fmin(casadi.fmax(each, 0), _MOST_PLACES) for each in (places, -places))
    return _ten_to(up), _ten_to(down)


def _product_error(left: SX, right: SX) -> SX:
    """What the rounded product of two positive floats lacks (Dekker, 1971)."""
    (left_high, left_low), (right_high, right_low) = _halves(left), _halves(right)
    error = left_high * right_high - left * right
    return error + left_high * right_low + left_low * right_high + left_low * right_low


def _halves(size: SX) -> tuple[SX, SX]:
    spread = (2**27 + 1) * size
    high = spread - casadi.fabs(spread - size)  # fabs keeps CasADi from cancelling the terms
    return high, size - high
