"""Sparse LDLᵀ of a symmetric matrix, some of whose rows and columns are left out.

It is the up-looking method (Davis, "Direct Methods for Sparse Linear Systems", 2006) without
pivoting, which suits quasi-definite matrices. No library offers the inertia to a kernel
without calling BLAS, whose bits depend on the processor.
"""

from typing import NamedTuple

import casadi
import numpy as np
from numpy import uint64 as unsigned
from scipy.sparse import csc_array

from engine.model.pattern import Pattern, column_starts
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import helper, kernel

NONE = -1
"""In place of an index, such as the parent of a root."""


class SymbolicFactor(NamedTuple):
    """The upper triangle by columns, in elimination order, and room for the factor's columns."""

    order: Indices
    starts: Indices
    rows: Indices
    sources: Indices
    """Each entry's place among the caller's values."""
    factor_starts: Indices


class Factor(NamedTuple):
    ends: Indices
    rows: Indices
    values: Floats
    pivots: Floats
    negative_pivots: int


def fill_reducing_order(rows: Indices, columns: Indices, size: int) -> Indices:
    """Approximate minimum degree, for a symmetric matrix with these entries."""
    diagonal = np.arange(size)
    places = np.concatenate((rows, columns, diagonal)), np.concatenate((columns, rows, diagonal))
    whole = csc_array((np.ones(len(places[0]), np.bool_), places), shape=(size, size))
    sparsity = casadi.Sparsity(size, size, whole.indptr.tolist(), whole.indices.tolist())
    return np.array(sparsity.amd(), dtype=np.int64)


def analyse(rows: Indices, columns: Indices, sources: Indices, order: Indices) -> SymbolicFactor:
    """Prepare for a matrix with these entries, of both triangles."""
    size = len(order)
    place = np.argsort(order)
    upper = np.flatnonzero(place[rows] <= place[columns])
    upper = upper[np.argsort(place[columns[upper]], kind="stable")]
    pattern = Pattern(
        rows=place[rows[upper]], columns=place[columns[upper]], height=size, width=size
    )
    starts = column_starts(pattern)
    room = np.append(0, np.cumsum(_column_counts(starts, pattern.rows)))
    return SymbolicFactor(
        order=order, starts=starts, rows=pattern.rows, sources=sources[upper], factor_starts=room
    )


def operations(analysis: SymbolicFactor) -> float:
    """The arithmetic in factorising the whole matrix."""
    counts = np.diff(analysis.factor_starts) + 1
    return float(np.sum(counts * counts))


@helper
def climb(node: int, row: int, parent: Indices, seen: Indices, stack: Indices, top: int) -> int:
    """Put the unseen ancestors of a node in the elimination tree on the stack, lowest on top."""
    length = 0
    while seen[node] != row:
        if parent[node] == NONE:
            parent[node] = row
        stack[length], seen[node] = node, row
        length, node = length + 1, parent[node]
    for step in range(length):
        stack[top - 1 - step] = stack[length - 1 - step]
    return top - length


@kernel
def _column_counts(starts: Indices, rows: Indices) -> Indices:
    size = len(starts) - 1
    parent, seen = np.full(size, NONE), np.full(size, NONE)
    stack, counts = np.empty(size, np.int64), np.zeros(size, np.int64)
    for row in range(size):
        seen[row], top = row, size
        for entry in range(starts[row], starts[row + 1]):
            top = climb(rows[entry], row, parent, seen, stack, top)
        for column in stack[top:]:
            counts[column] += 1
    return counts


@kernel
def factorise(
    analysis: SymbolicFactor, matrix: Floats, diagonal: Floats, used: Flags, abandoned: Flags
) -> Factor:
    """Factorise the used part of matrix + diag(diagonal), unless another thread sets the flag
    that nobody waits for it any more."""
    order, size = analysis.order, len(used)
    ends, room = analysis.factor_starts[:size].copy(), analysis.factor_starts[size]
    rows, values, pivots = np.empty(room, np.int64), np.empty(room), np.full(size, np.inf)
    parent, seen = np.full(size, NONE), np.full(size, NONE)
    stack, work = np.empty(size, np.int64), np.zeros(size)
    negative = 0
    for row in range(size):
        if abandoned[0] or not used[order[row]]:
            continue  # an infinite pivot makes this entry of every solution zero
        seen[row], top = row, size
        for entry in range(analysis.starts[row], analysis.starts[row + 1]):
            column, value = analysis.rows[entry], matrix[analysis.sources[entry]]
            if value != 0 and used[order[column]]:
                work[column] += value
                top = climb(column, row, parent, seen, stack, top)
        pivot, work[row] = work[row] + diagonal[order[row]], 0.0
        for column in stack[top:]:
            value, work[column], end = work[column], 0.0, ends[column]
            for entry in range(unsigned(analysis.factor_starts[column]), unsigned(end)):
                work[unsigned(rows[entry])] -= values[entry] * value
            rows[end], values[end] = row, value / pivots[column]
            ends[column] = end + 1
            pivot -= values[end] * value
        pivots[row] = pivot if pivot != 0 else diagonal[order[row]]
        negative += not pivots[row] > 0
    return Factor(ends=ends, rows=rows, values=values, pivots=pivots, negative_pivots=negative)


@kernel
def substitute(analysis: SymbolicFactor, factor: Factor, right: Floats) -> Floats:
    size, starts = len(right), analysis.factor_starts
    work, solution = np.empty(size), np.empty(size)
    for place, index in enumerate(analysis.order):
        work[place] = right[index]
    for column in range(size):
        for entry in range(unsigned(starts[column]), unsigned(factor.ends[column])):
            work[unsigned(factor.rows[entry])] -= factor.values[entry] * work[column]
    for column in range(size - 1, -1, -1):
        value = work[column] / factor.pivots[column]
        for entry in range(unsigned(starts[column]), unsigned(factor.ends[column])):
            value -= factor.values[entry] * work[unsigned(factor.rows[entry])]
        work[column] = solution[analysis.order[column]] = value
    return solution
