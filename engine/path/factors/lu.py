"""The inverse of a simplex basis, as a file of elementary matrices, or *etas*.

A left-looking LU factorisation gives the first of them, and each change of the basis adds one
(the product form of Dantzig and Orchard-Hays, 1954).
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from engine.model.pattern import Pattern
from engine.path.precision import NEGLIGIBLE, ROUNDING
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import helper, kernel, lean

UPDATES = 30
"""The etas that may be added before the basis is factorised again."""
_THRESHOLD, _CHOOSING = 0.1, 0.5
"""A pivot is at least this share of the largest on offer: in a basis, and in choosing one."""
_SINGULAR = 1e-6
"""A column that offers no larger pivot depends on the others."""


class Columns(NamedTuple):
    """A matrix by columns that ends in an identity, with an index of its entries by rows."""

    starts: Indices
    rows: Indices
    values: Floats
    columns: Indices
    row_starts: Indices
    row_columns: Indices
    row_entries: Indices
    places: Indices
    """Where each entry is in that index."""


class Basis(NamedTuple):
    """Changed in place. An eta is the identity, but for its pivot's column."""

    heads: Indices
    """Per row, the column that is pivoted there."""
    etas: Indices
    """Three numbers for each: its pivot's row, and where its other entries begin and end."""
    pivots: Floats
    rows: Indices
    values: Floats
    used: Indices
    """How many etas there are, and how many entries."""


@kernel
def with_identity(pattern: Pattern) -> Columns:
    """[A I], for an A that is sorted by column. Its values are yet to be filled in."""
    own, height, width = len(pattern.rows), pattern.height, pattern.width
    rows, columns = np.empty(own + height, np.int64), np.empty(own + height, np.int64)
    starts, row_starts = np.zeros(width + height + 1, np.int64), np.zeros(height + 1, np.int64)
    for entry in range(own + height):
        rows[entry] = pattern.rows[entry] if entry < own else entry - own
        columns[entry] = pattern.columns[entry] if entry < own else width + entry - own
        starts[columns[entry] + 1] += 1
        row_starts[rows[entry] + 1] += 1
    starts, row_starts = np.cumsum(starts), np.cumsum(row_starts)
    ends, places, by_row, row_columns = row_starts.copy(), rows.copy(), rows.copy(), rows.copy()
    for entry, row in enumerate(rows):
        places[entry], by_row[ends[row]], row_columns[ends[row]] = ends[row], entry, columns[entry]
        ends[row] += 1
    return Columns(
        starts, rows, np.ones(len(rows)), columns, row_starts, row_columns, by_row, places
    )


def empty_basis(height: int, entries: int) -> Basis:
    """For a matrix of so many entries, with room for as many again in each update."""
    most, room = 2 * height + UPDATES, UPDATES * entries
    return Basis(
        heads=np.zeros(height, np.int64),
        etas=np.zeros(3 * most, np.int64),
        pivots=np.zeros(most),
        rows=np.empty(room, np.int64),
        values=np.empty(room),
        used=np.zeros(2, np.int64),
    )


@lean
def forward(basis: Basis, vector: Floats) -> None:
    """Replace the vector by B⁻¹ times it."""
    etas, rows, values = basis.etas, basis.rows, basis.values
    for eta in range(unsigned(basis.used[0])):
        at = unsigned(3 * eta)
        row = unsigned(etas[at])
        if abs(vector[row]) > ROUNDING**2:
            vector[row] = value = vector[row] / basis.pivots[eta]
            for entry in range(unsigned(etas[at + unsigned(1)]), unsigned(etas[at + unsigned(2)])):
                vector[unsigned(rows[entry])] -= values[entry] * value


@lean
def backward(basis: Basis, vector: Floats) -> None:
    """Replace the vector by B⁻ᵀ times it."""
    etas, rows, values = basis.etas, basis.rows, basis.values
    for eta in range(basis.used[0] - 1, -1, -1):
        at = unsigned(3 * eta)
        row = unsigned(etas[at])
        value = vector[row]
        for entry in range(unsigned(etas[at + unsigned(1)]), unsigned(etas[at + unsigned(2)])):
            value -= values[entry] * vector[unsigned(rows[entry])]
        vector[row] = value / basis.pivots[unsigned(eta)]


@lean
def _add_eta(basis: Basis, place: int, row: int, pivot: float, first: int) -> None:
    """Its entries are those from `first` to the last."""
    basis.etas[3 * place], basis.pivots[place] = row, pivot
    basis.etas[3 * place + 1], basis.etas[3 * place + 2] = first, basis.used[1]


@lean
def _add_entry(basis: Basis, row: int, value: float) -> None:
    if abs(value) > ROUNDING:
        basis.rows[basis.used[1]], basis.values[basis.used[1]] = row, value
        basis.used[1] += 1


@helper
def has_room(basis: Basis) -> bool:
    """For one more column."""
    return bool(basis.used[1] + len(basis.heads) <= len(basis.rows))


@helper
def replace(basis: Basis, row: int, column: int, solved: Floats) -> None:
    """Pivot a column in at this row. `solved` is B⁻¹ times it."""
    first = basis.used[1]
    for other, value in enumerate(solved):
        if value != 0 and other != row:
            _add_entry(basis, other, value)
    _add_eta(basis, basis.used[0], row, solved[row], first)
    basis.heads[row] = column
    basis.used[0] += 1


@lean
def _only_column(matrix: Columns, row: int, waiting: Flags) -> int:
    for entry in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
        if waiting[matrix.row_columns[entry]] and matrix.values[matrix.row_entries[entry]] != 0:
            return int(matrix.row_columns[entry])
    return -1


@lean
def _eliminate(
    matrix: Columns, column: int, basis: Basis, work: Floats, seen: Indices, touched: Indices
) -> int:
    """Put L⁻¹ times the column into `work`, and return how many rows that has `touched`."""
    count, is_behind = 0, False
    for entry in range(matrix.starts[column], matrix.starts[column + 1]):
        row = matrix.rows[entry]
        if matrix.values[entry] != 0:
            work[row], seen[row], touched[count] = matrix.values[entry], column, row
            count, is_behind = count + 1, is_behind or basis.heads[row] >= 0
    for eta in range(basis.used[0] if is_behind else 0):
        value = work[basis.etas[3 * eta]]
        for entry in range(basis.etas[3 * eta + 1], basis.etas[3 * eta + 2] if value else 0):
            row = basis.rows[entry]
            work[row] -= basis.values[entry] * value
            if seen[row] != column:
                seen[row], touched[count] = column, row
                count += 1
    return count


@lean
def _pivot_row(
    work: Floats,
    touched: Indices,
    heads: Indices,
    widths: Indices,
    singular: float,
    threshold: float,
) -> int:
    """The shortest open row whose entry is large enough, or −1."""
    largest, best = 0.0, -1
    for row in touched:
        largest = max(largest, abs(work[row]) if heads[row] < 0 else 0.0)
    for row in touched:
        fits = heads[row] < 0 and abs(work[row]) >= max(threshold * largest, singular)
        if fits and (best < 0 or widths[row] < widths[best]):
            best = row
    return best


@lean
def _split(basis: Basis, work: Floats, touched: Indices, row: int, upper: int) -> int:
    """Make an eta of L of the open rows, and one of U of the others. Those of U fill the file from
    its end, down to `upper`."""
    first = basis.used[1]
    for other in touched:
        if basis.heads[other] < 0 and other != row:
            _add_entry(basis, other, work[other] / work[row])
    if basis.used[1] > first:
        _add_eta(basis, basis.used[0], row, 1.0, first)
        basis.used[0] += 1
    first = basis.used[1]
    for other in touched:
        if basis.heads[other] >= 0:
            _add_entry(basis, other, work[other])
    if basis.used[1] > first or work[row] != 1:
        upper -= 1
        _add_eta(basis, upper, row, work[row], first)
    return upper


@kernel
def _factorise(
    matrix: Columns, wanted: Flags, basis: Basis, singular: float, threshold: float
) -> bool:
    """Pivot in as many wanted columns as are independent: singletons first, and else the shortest.
    A row that is left has a head of −1. Return whether there was room."""
    height, size = len(basis.heads), len(wanted)
    waiting, heads = wanted.copy(), basis.heads
    lengths, widths = np.zeros(size, np.int64), np.zeros(height, np.int64)
    for entry, value in enumerate(matrix.values):
        if value != 0 and wanted[matrix.columns[entry]]:
            lengths[matrix.columns[entry]] += 1
            widths[matrix.rows[entry]] += 1
    # A row stands on this stack as −1 − row.
    singletons, top = np.empty(2 * (size + height), np.int64), 0
    for index in range(-height, size):
        if (widths[-1 - index] if index < 0 else lengths[index]) == 1:
            singletons[top], top = index, top + 1
    work, seen, touched = np.zeros(height), np.full(height, -1), np.empty(height, np.int64)
    heads[:], basis.used[:], upper = -1, 0, len(basis.pivots)
    rest = np.flatnonzero(wanted)
    while True:
        if top:
            top -= 1
            column = singletons[top]
            if column < 0:
                column = _only_column(matrix, -1 - column, waiting)
            if column < 0 or not waiting[column]:
                continue
        else:
            rest = rest[waiting[rest]]
            if not len(rest):
                break
            column = rest[np.argmin(lengths[rest])]
        if not has_room(basis):
            return False
        waiting[column], count = False, _eliminate(matrix, column, basis, work, seen, touched)
        row = _pivot_row(work, touched[:count], heads, widths, singular, threshold)
        for entry in range(matrix.starts[column], matrix.starts[column + 1]):
            if matrix.values[entry] != 0:
                widths[matrix.rows[entry]] -= 1
                if widths[matrix.rows[entry]] == 1 and heads[matrix.rows[entry]] < 0:
                    singletons[top], top = -1 - matrix.rows[entry], top + 1
        if row >= 0:
            upper = _split(basis, work, touched[:count], row, upper)
            heads[row] = column
            for entry in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
                other = matrix.row_columns[entry]
                if waiting[other] and matrix.values[matrix.row_entries[entry]] != 0:
                    lengths[other] -= 1
                    if lengths[other] == 1:
                        singletons[top], top = other, top + 1
        for index in touched[:count]:
            work[index] = 0.0
    for eta in range(upper, len(basis.pivots)):  # U's etas follow L's, the last one first
        place = basis.used[0]
        basis.pivots[place] = basis.pivots[eta]
        for part in range(3):
            basis.etas[3 * place + part] = basis.etas[3 * eta + part]
        basis.used[0] += 1
    return True


@kernel
def factorise_basis(matrix: Columns, wanted: Flags, basis: Basis) -> bool:
    """Make a basis of as many wanted columns as are independent, and the identity's for the rest.
    Return whether there was room."""
    has_fitted, heads = _factorise(matrix, wanted, basis, _SINGULAR, _THRESHOLD), basis.heads
    for row in range(len(heads)):
        heads[row] = heads[row] if heads[row] >= 0 else len(wanted) - len(heads) + row
    return has_fitted


def best_columns(matrix: Columns, weights: Floats, scratch: Basis) -> Flags:
    """A well-conditioned basis that prefers heavy columns. They are the pivots in factorising the
    weighted transpose, as in SNOPT (Gill, Murray and Saunders, 2005). `scratch` has its height."""
    transposed = Columns(
        starts=matrix.row_starts,
        rows=matrix.row_columns,
        values=(matrix.values * weights[matrix.columns])[matrix.row_entries],
        columns=matrix.rows[matrix.row_entries],
        row_starts=matrix.starts,
        row_columns=matrix.rows,
        row_entries=matrix.places,
        places=matrix.row_entries,
    )
    everything = np.ones(len(matrix.row_starts) - 1, np.bool_)
    _factorise(transposed, everything, scratch, NEGLIGIBLE, _CHOOSING)
    return scratch.heads >= 0
