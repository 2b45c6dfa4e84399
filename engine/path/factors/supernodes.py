"""The pattern of a factor L as *supernodes*: runs of columns that have the same rows below them,
and so can be stored and worked on as dense blocks."""

from typing import NamedTuple

import numpy as np

from engine.path.factors.ldl import NONE, SymbolicFactor, climb
from engine.support.arrays import Indices
from engine.support.kernel import helper, kernel

WIDEST = 48
"""Most columns in a supernode, so that its block stays in the cache."""


class Supernodes(NamedTuple):
    order: Indices
    firsts: Indices
    """Each supernode's first column."""
    owners: Indices
    """Each column's supernode."""
    row_starts: Indices
    rows: Indices
    """Each supernode's own columns, and then the rows below them."""
    block_starts: Indices
    sources: Indices
    places: Indices
    """Where each of the caller's values goes among the blocks, which are stored by columns."""


@helper
def _rows_below(analysis: SymbolicFactor) -> Indices:
    """The rows of each column of L, below its diagonal."""
    size = len(analysis.order)
    parent, seen, stack = np.full(size, NONE), np.full(size, NONE), np.empty(size, np.int64)
    below, ends = np.empty(analysis.factor_starts[size], np.int64), analysis.factor_starts.copy()
    for row in range(size):
        seen[row], top = row, size
        for entry in range(analysis.starts[row], analysis.starts[row + 1]):
            top = climb(analysis.rows[entry], row, parent, seen, stack, top)
        for column in stack[top:]:
            below[ends[column]] = row
            ends[column] += 1
    return below


@helper
def _runs(starts: Indices, below: Indices) -> tuple[Indices, Indices]:
    """A column joins the last one's supernode if it is its parent, and has no other rows."""
    size, count = len(starts) - 1, 0
    firsts, owners = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    for column in range(size):
        joins = (
            column > 0
            and starts[column] - starts[column - 1] == starts[column + 1] - starts[column] + 1
            and below[starts[column - 1]] == column
            and column - firsts[count - 1] < WIDEST
        )
        if not joins:
            firsts[count], count = column, count + 1
        owners[column] = count - 1
    firsts[count] = size
    return firsts[: count + 1].copy(), owners


@kernel
def supernodes_of(analysis: SymbolicFactor) -> Supernodes:
    starts, below = analysis.factor_starts, _rows_below(analysis)
    firsts, owners = _runs(starts, below)
    row_starts, block_starts = np.zeros(len(firsts), np.int64), np.zeros(len(firsts), np.int64)
    for node, first in enumerate(firsts[:-1]):
        height = 1 + starts[first + 1] - starts[first]
        row_starts[node + 1] = row_starts[node] + height
        block_starts[node + 1] = block_starts[node] + height * (firsts[node + 1] - first)
    rows = np.empty(row_starts[-1], np.int64)
    for node, first in enumerate(firsts[:-1]):
        rows[row_starts[node]] = first
        for place, row in enumerate(below[starts[first] : starts[first + 1]]):
            rows[row_starts[node] + 1 + place] = row

    # The entries come row by row, so each supernode's rows are met in their order.
    places, reached = np.empty(len(analysis.rows), np.int64), row_starts.copy()
    for row in range(len(owners)):
        for entry in range(analysis.starts[row], analysis.starts[row + 1]):
            column = analysis.rows[entry]
            node = owners[column]
            while rows[reached[node]] < row:
                reached[node] += 1
            height = row_starts[node + 1] - row_starts[node]
            corner = block_starts[node] + (column - firsts[node]) * height
            places[entry] = corner + reached[node] - row_starts[node]
    return Supernodes(
        order=analysis.order,
        firsts=firsts,
        owners=owners,
        row_starts=row_starts,
        rows=rows,
        block_starts=block_starts,
        sources=analysis.sources,
        places=places,
    )
