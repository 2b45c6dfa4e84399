"""How large a row is, and so how much a violation of it means.

Nothing here changes when a row is multiplied by a constant, or a variable gets another unit or
origin, except where it is stricter than an absolute tolerance would be.
"""

from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, largest
from engine.model.point import Bounds, Point, excess, violations
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import helper, kernel

_RESOLUTION = 1e-2
"""Where a row's parts all vanish, its size is its change over this share of each size."""
_CANCELLATION = 1e-4
"""Linear entries that cancel count for this share. At 1, a far origin would hide a violation."""
_OPPOSED = 1e-2
"""Above 1, a magnitude counts for this share, since large terms may cancel as linear entries do."""
_GROSS = 10.0
"""A violation above the inverse of this share is measured by the whole magnitude after all."""
_NO_ROOM = 1e-12
"""Relative to a row's entries."""
_ROUNDING, _MOST_ROUNDING = 1e-8, 1e3
"""What Σ abs(J·x) counts for, which lets rounding within a term pass; and a cap on it, since a
derivative beside 0/0 or a pole may be any number."""


class RowStructure(NamedTuple):
    """How the rows are made up. The objective is the last."""

    constants: Floats
    linear: Pattern
    coefficients: Floats
    term_rows: Indices
    terms: Pattern
    jacobian: Pattern
    bounds: Bounds


class RowParts(NamedTuple):
    """The sizes of each row's parts at one point."""

    magnitude: Floats
    """Σ abs(term) + abs(linear part − nearest bound). The objective's is 0 or its constant."""
    linear: Floats
    """Σ abs(linear entry)."""
    side: Floats
    """abs(nearest bound − constant). Where that is 0 or there is no bound, the parts that are
    not about to vanish, since those set a scale as well."""


@helper
def _lasting(rows: RowStructure, point: Point) -> Floats:
    """Per row, Σ abs(part) over the parts that a small move of the variables cannot take to zero.

    In a nonlinear row, a bound that keeps a variable from zero makes its value last, however small.
    """
    count, bounds = len(rows.constants), rows.bounds
    lasting, is_nonlinear = np.zeros(count), np.zeros(count, np.bool_)
    changes, sizes = np.zeros(rows.terms.height), np.empty(len(point.x))
    for column, value in enumerate(point.x):
        may_vanish = bounds.lower[column] <= 0 <= bounds.upper[column]
        sizes[column] = max(abs(value), 1.0) if may_vanish else abs(value)
    for entry, column in enumerate(rows.terms.columns):
        changes[rows.terms.rows[entry]] += abs(point.term_slopes[entry]) * sizes[column]
    for term, row in enumerate(rows.term_rows):
        is_nonlinear[row] = True
        if abs(point.terms[term]) > _RESOLUTION * changes[term]:
            lasting[row] += abs(point.terms[term])
    for entry, row in enumerate(rows.linear.rows):
        column = rows.linear.columns[entry]
        if abs(point.x[column]) > _RESOLUTION * (sizes[column] if is_nonlinear[row] else 1.0):
            lasting[row] += abs(rows.coefficients[entry] * point.x[column])
    return lasting


@helper
def parts_of(rows: RowStructure, point: Point) -> RowParts:
    count, side = len(rows.constants), _lasting(rows, point)
    magnitude, linear, net = np.zeros(count), np.zeros(count), np.zeros(count)
    for term, row in enumerate(rows.term_rows):
        magnitude[row] += abs(point.terms[term])
    for entry, row in enumerate(rows.linear.rows):
        value = rows.coefficients[entry] * point.x[rows.linear.columns[entry]]
        linear[row] += abs(value)
        net[row] += value
    for row, value in enumerate(point.rows):
        lower, upper = rows.bounds.row_lower[row], rows.bounds.row_upper[row]
        bound = (lower if value - lower <= upper - value else upper) - rows.constants[row]
        bound = bound if np.isfinite(bound) else 0.0
        magnitude[row] += abs(net[row] - bound)
        side[row] = abs(bound) or side[row]
    last = count - 1
    magnitude[last] += min(abs(net[last]), abs(net[last] + rows.constants[last]))
    return RowParts(magnitude=magnitude, linear=linear, side=side)


@kernel
def relative_violations(rows: RowStructure, point: Point, sizes: Floats) -> Floats:
    """Each row's violation over its size, which is the largest of

        min(its magnitude, max(1, 10·violation)), and 1e-2 of its magnitude,
        1e-4·Σ abs(linear entry),
        min(1e-8·Σ abs(J·x), 1e3),
        min(1e-2·Σ abs(J)·size, 1, its side unless that is 0),

    but never more than max(1, Σ abs(J·x)).
    """
    parts, pattern = parts_of(rows, point), rows.jacobian
    extent, change = np.zeros(pattern.height), np.zeros(pattern.height)
    for entry, row in enumerate(pattern.rows):
        slope = abs(point.jacobian[entry])
        if np.isfinite(slope):
            extent[row] += slope * abs(point.x[pattern.columns[entry]])
            change[row] += slope * sizes[pattern.columns[entry]]
    relative = np.zeros(pattern.height)
    for row, value in enumerate(point.rows):
        missed = excess(value, rows.bounds.row_lower[row], rows.bounds.row_upper[row])
        if missed > 0:
            side = parts.side[row] or 1.0
            size = max(
                min(parts.magnitude[row], max(1.0, _GROSS * missed)),
                _OPPOSED * parts.magnitude[row],
                _CANCELLATION * parts.linear[row],
                min(_ROUNDING * extent[row], _MOST_ROUNDING),
                min(_RESOLUTION * change[row], 1.0, side),
            )
            ratio = missed / min(size, max(1.0, extent[row]))
            relative[row] = ratio if np.isfinite(value) else np.inf
    return relative


@kernel
def infeasibility(rows: RowStructure, point: Point, sizes: Floats) -> float:
    """The largest relative violation of a row, or of a bound over min(1, its variable's size)."""
    worst = largest(violations(point.rows, rows.bounds))
    worst = largest(relative_violations(rows, point, sizes)) if worst else 0.0
    for column, value in enumerate(point.x):
        missed = excess(value, rows.bounds.lower[column], rows.bounds.upper[column])
        worst = max(worst, missed / min(sizes[column], 1.0))
    return worst


@kernel
def implied_widths(rows: RowStructure, is_nonlinear_row: Flags) -> Floats:
    """How far each variable can range, by its bounds and by each linear row with the others'."""
    bounds, linear = rows.bounds, rows.linear
    least, most = rows.constants.copy(), rows.constants.copy()
    for entry, row in enumerate(linear.rows):
        at_lower = rows.coefficients[entry] * bounds.lower[linear.columns[entry]]
        at_upper = rows.coefficients[entry] * bounds.upper[linear.columns[entry]]
        least[row] += min(at_lower, at_upper)
        most[row] += max(at_lower, at_upper)
    widths = np.empty(linear.width)
    for column in range(linear.width):
        widths[column] = abs(bounds.upper[column] - bounds.lower[column])
    for entry, row in enumerate(linear.rows):
        if row < len(is_nonlinear_row) and not is_nonlinear_row[row]:
            room = np.fmin(bounds.row_upper[row] - least[row], most[row] - bounds.row_lower[row])
            # A row that leaves no room but for rounding fixes its variables, and gives no unit.
            if room > _NO_ROOM * min(abs(least[row]), abs(most[row])):
                column = linear.columns[entry]
                widths[column] = min(widths[column], room / abs(rows.coefficients[entry]))
    return widths
