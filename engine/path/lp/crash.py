"""A first basis from a near-optimal point, in place of thousands of pivots.

It is Gaussian elimination on the weighted rows, which takes each row's largest entry as its pivot
(Gilbert and Peierls, 1988). So the basis prefers heavy columns, and is well conditioned among them.
"""

import heapq
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from engine.model.pattern import Pattern
from engine.path.factors import NONE, fill_reducing_order
from engine.path.precision import ROUNDING, TOLERANCE
from engine.path.ticks import TickCost, is_long
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, Indices
from engine.support.kernel import kernel

_HELD, _FREE, _OWN = 1e-10, 1e7, 1e3
"""The range of the freedom that counts, and what a row that no bound holds weighs beyond it."""
_LIGHT = 1e-2
"""The fill is within that of A·Aᵀ. Lighter columns would only mislead its ordering, as would long
ones. Those are made this much lighter, since as early pivots they would fill every row."""
_SPARES = 5
"""Of the columns that no later row has of itself, each row carries along this many, over the share
of the free activities that no basis needs. The others are barred from the basis."""
_BARRED = -2


def crash(pattern: Pattern, matrix: Floats, freedom: Floats, work: Work) -> Flags:
    """The basic activities, for a `freedom` that is above 1 where no bound holds them."""
    weights, of_rows = np.sqrt(np.clip(freedom, _HELD, _FREE)), freedom[pattern.width :]
    weights[pattern.width :] *= np.where(of_rows > 1, _OWN, 1.0)
    is_dense = np.bincount(pattern.columns, matrix != 0, pattern.width) ** 2 > pattern.height
    weights[: pattern.width][is_dense] *= _LIGHT
    candidates, values = of_rows < _FREE, matrix * weights[pattern.columns]
    kept = np.flatnonzero(candidates[pattern.rows] & (values != 0))
    kept = kept[np.argsort(pattern.rows[kept], kind="stable")]
    rows, columns = pattern.rows[kept], pattern.columns[kept]

    heavy = (weights[columns] >= _LIGHT) & ~is_dense[columns]
    entries = np.ones(np.count_nonzero(heavy)), (rows[heavy], columns[heavy])
    incidence = csr_array(entries, shape=(pattern.height, pattern.width))
    below, beside = np.array((incidence @ incidence.T).nonzero(), dtype=np.int64)
    order = fill_reducing_order(below, beside, pattern.height)
    starts = np.searchsorted(rows, np.arange(pattern.height + 1))
    free = int(np.count_nonzero(freedom > 1))
    spares = _SPARES * max(free, pattern.height) // max(free - pattern.height, 1)
    order = order[candidates[order]]
    turns = partial(_eliminate, starts, columns, values[kept], weights, order, spares)
    work.charge(TickCost.BASIS_ENTRY, len(kept) + len(below))
    return work.call(turns, is_long(TickCost.BASIS_ENTRY, len(kept)))


@kernel
def _eliminate(
    starts: Indices,
    columns: Indices,
    values: Floats,
    weights: Floats,
    order: Indices,
    spares: int,
    abandoned: Flags,
) -> Flags:
    """Each row in `order` takes its *turn*. Any other row is basic itself."""
    size, width = len(weights), len(weights) - len(starts) + 1
    basic, turn_of = np.arange(size) >= width, np.full(size, NONE)
    last_turn, sizes = np.zeros(size, np.int64), np.empty(size)
    for turn, row in enumerate(order):
        for column in columns[starts[row] : starts[row + 1]]:
            last_turn[column] = turn
    pivots, ends = np.empty(len(order), np.int64), np.zeros(len(order) + 1, np.int64)
    kept, factors = np.empty(len(columns) + size, np.int64), np.empty(len(columns) + size)
    work, seen, touched = np.zeros(size), np.full(size, NONE), np.empty(size, np.int64)
    for turn, row in enumerate(order):
        if abandoned[0]:
            break
        # Scatter the row, whose own activity is a candidate too. Then subtract the earlier turns.
        best = touched[0] = width + row
        work[best], count, basic[best], due = weights[best], 1, False, [turn]
        indices, entries, first, last, factor = columns, values, starts[row], starts[row + 1], 1.0
        while True:
            for entry in range(first, last if factor else first):
                index = indices[entry]
                if seen[index] != turn:
                    seen[index], work[index] = turn, 0.0
                    if turn_of[index] == NONE:
                        touched[count], count = index, count + 1
                    elif turn_of[index] != _BARRED:
                        heapq.heappush(due, turn_of[index])
                work[index] += factor * entries[entry]
            earlier = heapq.heappop(due)
            if earlier == turn:
                break
            indices, entries, factor = kept, factors, -work[pivots[earlier]]
            first, last = ends[earlier], ends[earlier + 1]

        spent = 0
        for index in touched[1:count]:
            if abs(work[index]) > max(abs(work[best]), TOLERANCE * weights[index]):
                best = index
            if last_turn[index] <= turn:
                sizes[spent], spent = abs(work[index]), spent + 1
        spare = np.sort(sizes[:spent])[-spares] if spent > 2 * spares else 0.0
        if ends[turn] + count > len(kept):
            kept, factors = np.append(kept, kept), np.append(factors, factors)
        end, pivots[turn], turn_of[best], basic[best] = ends[turn], best, turn, True
        # No other row can use a held row's activity. To carry it would be to invert the factor.
        for index in touched[int(weights[width + row] < 1) : count]:
            if index != best and last_turn[index] <= turn and abs(work[index]) < spare:
                turn_of[index] = _BARRED
            elif index != best and abs(work[index]) > ROUNDING * abs(work[best]):
                kept[end], factors[end], end = index, work[index] / work[best], end + 1
        ends[turn + 1] = end
    return basic
