"""The size of each variable: how far it can move before the model changes character.

It is max(unit, abs(x − origin)), with a unit of 1 and an origin of 0 unless the model shows those
to be far off. The evidence is relative to the rows' own magnitudes, so it is the same in any units.
"""

from collections.abc import Mapping

import numpy as np

from engine.model.pattern import Pattern
from engine.model.point import Point
from engine.model.problem import Problem
from engine.model.rows import RowStructure, parts_of
from engine.path.start.points import FINEST, inward
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import helper, kernel

_NOTICEABLE = 0.1
"""The share of a row's average part by which it must change to notice a variable."""
_NEAR_ZERO = 0.02
"""Covers the offset that a start at zero is given."""
_LARGE_UNITS = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12)
"""The distances that are probed, in turn."""
_VANISHING = 1e-3
"""A row whose magnitude is below this, and below this share of its side, may be on its way to
zero, as the rows of an empty pool are. It then says nothing about how small a variable is."""
_MARGIN = 10.0
"""Past the start, a new unit is this many reaches, to stay near those of unanchored variables."""
_SMALLEST_UNIT = 1e-100
"""Far below any quantity, and far above where squares underflow."""


class Units:
    """Follows one descent. A variable that has its own origin and unit is *anchored*."""

    def __init__(
        self, problem: Problem, controls: Mapping[str, float], start: Point, natural: Floats
    ) -> None:
        self._problem = problem
        self._thresholds = np.full(len(start.x), controls["unitthreshold"])
        self.natural = natural
        """The units to go back to once a variable has left its anchor far behind."""
        self._origins, self._units = np.zeros(len(start.x)), natural
        # A start that the user chose is good evidence, and the first step does most harm.
        chosen = np.abs(problem.start) > 0
        thresholds = np.where(chosen, controls["startthreshold"], self._thresholds)
        self._anchor(start, thresholds, margin=1.0, at_start=True)

    def sizes(self, x: Floats) -> Floats:
        return _sizes(self._origins, self._units, x)

    def follow(self, point: Point) -> Floats | None:
        """Anchor at this point each variable whose size is far too large here. If any size has
        changed, return the factors."""
        origins, units = self._origins, self._units
        if not self._anchor(point, self._thresholds, margin=_MARGIN, at_start=False):
            return None
        return self.sizes(point.x) / _sizes(origins, units, point.x)

    def _anchor(self, point: Point, thresholds: Floats, margin: float, at_start: bool) -> bool:
        problem = self._problem
        changed, self._origins, self._units = _anchored(
            problem.rows, problem.slope_places, problem.is_nonlinear_row, problem.is_nonlinear,
            point, self._origins, self._units, self.natural, problem.widths,
            thresholds, margin, at_start,
        )  # fmt: skip
        return changed


@kernel
def _sizes(origins: Floats, units: Floats, x: Floats) -> Floats:
    sizes = np.empty(len(x))
    for column, value in enumerate(x):
        sizes[column] = max(units[column], abs(value - origins[column]))
    return sizes


@helper
def _steepness(places: Indices, point: Point) -> Floats:
    """The gradient and then the Jacobian, in size, and with no cancelling between terms."""
    width = len(point.x)
    steepness = np.zeros(width + len(point.jacobian))
    for entry, place in enumerate(places):
        steepness[place] += abs(point.term_slopes[entry])
    for place in range(len(steepness)):
        slope = point.gradient[place] if place < width else point.jacobian[place - width]
        steepness[place] = max(steepness[place], abs(slope))
    return steepness


@helper
def _reaches(
    rows: RowStructure,
    places: Indices,
    is_nonlinear_row: Flags,
    is_nonlinear: Flags,
    point: Point,
    at_start: bool,
) -> tuple[Floats, Flags]:
    """Per variable, the move that would change each of its rows by that row's whole magnitude,
    or −1 if it has none; and whether one of those rows does not vanish.

    Linear rows count only for linear variables, and then with all their entries.
    """
    parts, steepness = parts_of(rows, point), _steepness(places, point)
    width, objective = len(point.x), parts.magnitude[len(point.rows)]
    reaches, trusted = np.full(width, -1.0), np.zeros(width, np.bool_)
    in_nonlinear_row = is_nonlinear.copy()
    for entry, row in enumerate(rows.jacobian.rows):
        in_nonlinear_row[rows.jacobian.columns[entry]] |= is_nonlinear_row[row]
    for column in range(width):
        if steepness[column] > 0 and objective > 0:
            reaches[column] = objective / steepness[column]
            trusted[column] = is_nonlinear[column] and (at_start or objective >= _VANISHING)
    for entry, row in enumerate(rows.jacobian.rows):
        column, slope = rows.jacobian.columns[entry], steepness[width + entry]
        magnitude = parts.magnitude[row]
        if not is_nonlinear_row[row]:
            magnitude = 0.0 if in_nonlinear_row[column] else max(parts.linear[row], parts.side[row])
        if slope > 0 and magnitude > 0:
            reaches[column] = max(reaches[column], magnitude / slope)
            side = parts.side[row] or 1.0
            trusted[column] |= magnitude >= _VANISHING * min(side, 1.0)
    return reaches, trusted


@kernel
def _anchored(
    rows: RowStructure,
    places: Indices,
    is_nonlinear_row: Flags,
    is_nonlinear: Flags,
    point: Point,
    origins: Floats,
    units: Floats,
    natural: Floats,
    widths: Floats,
    thresholds: Floats,
    margin: float,
    at_start: bool,
) -> tuple[bool, Floats, Floats]:
    """Where size > threshold·reach, the origin becomes x and the unit margin·reach.

    No reach is wider than the variable's range. Rows that vanish count only at the start, and
    then give no unit below 1. Return whether anything changed, the origins and the units.
    """
    reaches, trusted = _reaches(rows, places, is_nonlinear_row, is_nonlinear, point, at_start)
    changed, origins, units = False, origins.copy(), units.copy()
    for column, value in enumerate(point.x):
        has_anchor = origins[column] != 0 or units[column] != natural[column]
        if has_anchor and abs(value - origins[column]) > thresholds[column] * units[column]:
            changed, origins[column], units[column] = True, 0.0, natural[column]
        reach = reaches[column] if reaches[column] >= 0 else np.inf
        if not trusted[column]:
            reach = max(reach, 1.0) if at_start else np.inf
        reach = min(reach, widths[column]) if widths[column] > 0 else reach
        reach = max(reach, min(FINEST * abs(value), 1.0, units[column]), _SMALLEST_UNIT)
        if max(units[column], abs(value - origins[column])) > thresholds[column] * reach:
            changed, origins[column], units[column] = True, value, margin * reach
    return changed, origins, units


def large_units(problem: Problem, start: Point, least: float) -> Floats:
    """How far each variable must move before any row notices, where that is at least `least`."""
    # A row whose parts are small only because the start is near zero has no scale of its own.
    near_zero = (start.x != 0) & (np.abs(start.x) <= _NEAR_ZERO)
    at_zero = problem.evaluate(np.where(near_zero, 0.0, start.x)) if near_zero.any() else start
    averages = _average_parts(problem.rows, at_zero)

    def noticed(point: Point, distance: float) -> Flags:
        return _noticed(problem.pattern, problem.slope_places, averages, point, distance)

    units, pending = np.ones(len(start.x)), ~noticed(start, 1.0)
    for unit in _LARGE_UNITS:
        pending &= problem.bounds.upper - problem.bounds.lower >= _NOTICEABLE * unit
        if not pending.any():
            break
        there = problem.evaluate(inward(problem.bounds, start.x, np.where(pending, unit, units)))
        units[pending & (now := noticed(there, unit))] = unit
        pending &= ~now
    return np.where(units >= least, units, 1.0)


@kernel
def _average_parts(rows: RowStructure, point: Point) -> Floats:
    """Per row, its magnitude and linear entries over their number; 1 if that is 0 or undefined."""
    parts, counts = parts_of(rows, point), np.zeros(len(rows.constants))
    for row in rows.term_rows:
        counts[row] += 1
    for row in rows.linear.rows:
        counts[row] += 1
    for row, count in enumerate(counts):
        total = max(parts.magnitude[row], parts.linear[row])
        counts[row] = total / count if count > 0 and 0 < total < np.inf else 1.0
    return counts


@kernel
def _noticed(
    pattern: Pattern, places: Indices, averages: Floats, point: Point, distance: float
) -> Flags:
    """The variables whose slope, over this distance, is noticeable in some row."""
    steepness, noticed = _steepness(places, point), np.zeros(pattern.width, np.bool_)
    for place, slope in enumerate(steepness):
        entry = place - pattern.width
        row = pattern.rows[entry] if entry >= 0 else pattern.height
        column = pattern.columns[entry] if entry >= 0 else place
        noticed[column] |= not slope * distance < _NOTICEABLE * averages[row]
    return noticed
