"""LDLᵀ of a whole KKT matrix, by the left-looking supernodal method (Ng and Peyton, 1993).

It cannot leave rows out as `ldl` does, but is several times quicker where the factor is dense.
Inner loops count in unsigned integers: Numba then drops its test for negative indices, and the
loop is vectorised. Every sum keeps its order, so the bits are those of scalar arithmetic.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from engine.path.factors.ldl import NONE
from engine.path.factors.supernodes import WIDEST, Supernodes
from engine.path.precision import NEGLIGIBLE, ROUNDING
from engine.support.arrays import Flags, Floats, Indices, Matrix
from engine.support.kernel import kernel, lean

_TILE, _ABREAST = 256, 4
"""The rows and columns of an update that are computed at a time."""


class SupernodalFactor(NamedTuple):
    values: Floats
    pivots: Floats
    negative_pivots: int


@lean
def _combine(
    values: Floats, corner: int, height: int, weights: Matrix, count: int, sums: Floats, length: int
) -> None:
    """Four weighted sums of `count` columns, each over `length` rows, end to end in tiles."""
    second, third, fourth = unsigned(_TILE), unsigned(2 * _TILE), unsigned(3 * _TILE)
    for row in range(unsigned(length)):
        sums[row] = sums[second + row] = sums[third + row] = sums[fourth + row] = 0.0
    for column in range(0, count, 4):
        # Past the last column the weights are zero, so any column will do.
        at0 = unsigned(corner + height * column)
        at1 = unsigned(corner + height * min(column + 1, count - 1))
        at2 = unsigned(corner + height * min(column + 2, count - 1))
        at3 = unsigned(corner + height * min(column + 3, count - 1))
        a0, b0, c0, d0 = _four(weights, column)
        a1, b1, c1, d1 = _four(weights, column + 1)
        a2, b2, c2, d2 = _four(weights, column + 2)
        a3, b3, c3, d3 = _four(weights, column + 3)
        for row in range(unsigned(length)):
            v0, v1 = values[at0 + row], values[at1 + row]
            v2, v3 = values[at2 + row], values[at3 + row]
            sums[row] += (a0 * v0 + a1 * v1) + (a2 * v2 + a3 * v3)
            sums[second + row] += (b0 * v0 + b1 * v1) + (b2 * v2 + b3 * v3)
            sums[third + row] += (c0 * v0 + c1 * v1) + (c2 * v2 + c3 * v3)
            sums[fourth + row] += (d0 * v0 + d1 * v1) + (d2 * v2 + d3 * v3)


@lean
def _four(weights: Matrix, column: int) -> tuple[float, float, float, float]:
    return weights[column, 0], weights[column, 1], weights[column, 2], weights[column, 3]


@lean
def _subtract(
    values: Floats, target: int, places: Indices, first: int, sums: Floats, tile: int, length: int
) -> None:
    """Take one tile of sums from a column, at places[first:]. These are often consecutive."""
    start, offset = unsigned(tile * _TILE), unsigned(first)
    if places[first + length - 1] - places[first] == length - 1:
        top = unsigned(target + places[first])
        for row in range(unsigned(length)):
            values[top + row] -= sums[start + row]
    else:
        for row in range(unsigned(length)):
            values[unsigned(target + places[offset + row])] -= sums[start + row]


@kernel
def factorise_blocks(
    nodes: Supernodes, matrix: Floats, diagonal: Floats, width: int, abandoned: Flags
) -> SupernodalFactor:
    """Factorise matrix + diag(diagonal), whose first `width` unknowns are the variables."""
    count, size, rows = len(nodes.firsts) - 1, len(diagonal), nodes.rows
    values, pivots, gross = np.zeros(nodes.block_starts[count]), np.empty(size), np.zeros(size)
    for entry, place in enumerate(nodes.places):
        values[place] += matrix[nodes.sources[entry]]
    # Each finished supernode waits in a linked list at the one that owns its next row.
    waiting, following = np.full(count, NONE), np.empty(count, np.int64)
    reached = np.empty(count, np.int64)
    place_of, places = np.empty(size, np.int64), np.empty(size, np.int64)
    weights, sums = np.zeros((WIDEST + 3, _ABREAST)), np.empty(_ABREAST * _TILE)
    negative = 0
    for node in range(count):
        if abandoned[0]:
            break
        first, last, start = nodes.firsts[node], nodes.firsts[node + 1], nodes.row_starts[node]
        block, height = nodes.block_starts[node], nodes.row_starts[node + 1] - start
        for place in range(height):
            place_of[rows[start + place]] = place

        # Subtract L·D·Lᵀ of each earlier supernode that has rows among this one's columns.
        while waiting[node] != NONE:
            source = waiting[node]
            waiting[node] = following[source]
            top, bottom = reached[source], nodes.row_starts[source + 1]
            corner = nodes.block_starts[source] - nodes.row_starts[source]
            stride, pivot_start = bottom - nodes.row_starts[source], nodes.firsts[source]
            columns, end = nodes.firsts[source + 1] - pivot_start, top
            while end < bottom and rows[end] < last:
                end += 1
            for row in range(unsigned(bottom - top)):
                places[row] = place_of[unsigned(rows[unsigned(top) + row])]
            for group in range(top, end, _ABREAST if columns > 1 else 1):
                if columns == 1:
                    weight = values[corner + group] * pivots[pivot_start]
                    gross[rows[group]] += abs(weight * values[corner + group])
                    target, own = block + (rows[group] - first) * height, unsigned(corner + top)
                    for row in range(unsigned(group - top), unsigned(bottom - top)):
                        values[unsigned(target + places[row])] -= weight * values[own + row]
                    continue
                abreast = min(_ABREAST, end - group)
                for each in range(abreast):
                    for column in range(columns):
                        value = values[corner + column * stride + group + each]
                        weights[column, each] = value * pivots[pivot_start + column]
                        gross[rows[group + each]] += abs(weights[column, each] * value)
                    for column in range(columns, columns + 3):
                        weights[column, each] = 0.0
                for tile in range(group, bottom, _TILE):
                    length = min(_TILE, bottom - tile)
                    _combine(values, corner + tile, stride, weights, columns, sums, length)
                    for each in range(abreast):
                        target = block + (rows[group + each] - first) * height
                        _subtract(values, target, places, tile - top, sums, each, length)
            if end < bottom:
                reached[source], owner = end, nodes.owners[rows[end]]
                following[source], waiting[owner] = waiting[owner], source

        # Factorise its own block.
        for column in range(first, last):
            place, target = column - first, block + (column - first) * height
            for earlier in range(place):
                own = unsigned(block + earlier * height)
                value = values[block + earlier * height + place]
                weight = value * pivots[first + earlier]
                gross[column] += abs(weight * value)
                for row in range(unsigned(place), unsigned(height)):
                    values[unsigned(target) + row] -= weight * values[own + row]
            shift = diagonal[nodes.order[column]]
            pivot, summands = values[target + place] + shift, gross[column] + abs(shift)
            if abs(pivot) <= ROUNDING * summands:  # give it the sign of a convex problem's
                pivot = NEGLIGIBLE * (summands if nodes.order[column] < width else -summands)
            pivots[column], inverse = pivot, 1 / pivot
            negative += not pivot > 0
            for row in range(unsigned(target + place + 1), unsigned(target + height)):
                values[row] *= inverse
        if last - first < height:
            reached[node] = start + last - first
            owner = nodes.owners[rows[reached[node]]]
            following[node], waiting[owner] = waiting[owner], node
    return SupernodalFactor(values=values, pivots=pivots, negative_pivots=negative)


@lean
def _below(nodes: Supernodes, column: int) -> tuple[int, int, int]:
    """Where a column's rows and values below the diagonal begin, and how many there are."""
    node = nodes.owners[column]
    place, start = column - nodes.firsts[node], nodes.row_starts[node]
    height = nodes.row_starts[node + 1] - start
    top = nodes.block_starts[node] + place * height + place + 1
    return start + place + 1, top, height - place - 1


@kernel
def substitute_blocks(nodes: Supernodes, blocks: SupernodalFactor, right: Floats) -> Floats:
    size, rows, values = len(right), nodes.rows, blocks.values
    work, solution = np.empty(size), np.empty(size)
    for place, index in enumerate(nodes.order):
        work[place] = right[index]
    for column in range(size):
        (start, top, length), value = _below(nodes, column), work[column]
        for row in range(unsigned(length)):
            work[unsigned(rows[unsigned(start) + row])] -= values[unsigned(top) + row] * value
    for column in range(size - 1, -1, -1):
        (start, top, length), value = _below(nodes, column), work[column] / blocks.pivots[column]
        for row in range(unsigned(length)):
            value -= values[unsigned(top) + row] * work[unsigned(rows[unsigned(start) + row])]
        work[column] = solution[nodes.order[column]] = value
    return solution
