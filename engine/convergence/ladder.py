"""The groups of settings in the order of each tolerance, and sets of groups as bits.

Whoever passes a test at one tolerance passes it at every looser one. So the groups that pass are
those from some rung up, which a bisection finds and a table turns into a set.
"""

from typing import NamedTuple

import numpy as np

from engine.convergence.variables import TESTS, GroupTolerances, is_active, passes
from engine.support.arrays import Codes, Indices, Matrix
from engine.support.kernel import kernel, lean

WORD = 32
"""Groups per word of a set. A set is a row of a matrix of words."""
_STRIDE = 16
"""The table has a set for every so many places. One for each would be settings² bits per test."""
MVTOL = len(TESTS)
"""Its row of a ladder."""


class Ladder(NamedTuple):
    """A row for each of TESTS, and one for MVTOL."""

    rungs: Matrix
    """The distinct tolerances, tightest first."""
    heights: Indices
    """How many rungs there are."""
    order: Codes
    """The groups, tightest first."""
    places: Codes
    """Where in that order each rung begins."""
    table: Codes
    """Row by row, the set of the groups from every _STRIDE-th place on."""


def ladder_of(limits: GroupTolerances) -> Ladder:
    values = np.vstack((limits.tests, limits.mvtol))
    order = np.empty((len(values), len(limits.mvtol)), np.int32)
    order[:] = np.arange(len(limits.mvtol))
    for row in np.flatnonzero((values[:, 1:] < values[:, :-1]).any(axis=1)):
        order[row] = values[row].argsort()
    return _ladder(values, order)


@kernel
def _ladder(values: Matrix, order: Codes) -> Ladder:
    rows, groups = values.shape
    strides, words = (groups - 1) // _STRIDE + 2, (groups - 1) // WORD + 1
    rungs, heights = np.empty((rows, groups)), np.zeros(rows, np.int64)
    places, table = np.empty((rows, groups), np.int32), np.empty((rows * strides, words), np.int32)
    for row in range(rows):
        for place in range(groups):
            value, height = values[row, order[row, place]], heights[row]
            if height == 0 or value != rungs[row, height - 1]:
                rungs[row, height], places[row, height], heights[row] = value, place, height + 1
        if heights[row] == 1:  # all or none pass, which needs no table
            continue
        members = np.zeros(words, np.int32)
        for stride in range(strides - 1, -1, -1):
            for place in range(stride * _STRIDE, min((stride + 1) * _STRIDE, groups)):
                members[order[row, place] // WORD] |= 1 << order[row, place] % WORD
            for word in range(words):
                table[row * strides + stride, word] = members[word]
    return Ladder(rungs, heights, order, places, table)


@lean
def lowest_passing(ladder: Ladder, row: int, value: float, scale: float, own: float) -> int:
    """The first rung at which value ≤ scale · tolerance, or the height if there is none."""
    low, high = 0, ladder.heights[row]
    while low < high:
        middle = (low + high) >> 1
        holds = passes(value, scale, ladder.rungs[row, middle], own)
        low, high = (low, middle) if holds else (middle + 1, high)
    return low


@lean
def lowest_inactive(ladder: Ladder, dual: float) -> int:
    """The first rung of MVTOL at which a row with this dual is not active."""
    low, high = 0, ladder.heights[MVTOL]
    while low < high:
        middle = (low + high) >> 1
        active = is_active(dual, ladder.rungs[MVTOL, middle])
        low, high = (middle + 1, high) if active else (low, middle)
    return low


@lean
def set_from(sets: Codes, target: int, ladder: Ladder, row: int, rung: int) -> None:
    """Make `target` the set of the groups at this rung and above."""
    order, table = ladder.order, ladder.table
    if rung == 0 or rung == ladder.heights[row]:
        for word in range(sets.shape[1]):
            sets[target, word] = 0 if rung else -1
        return
    first = ladder.places[row, rung]
    stride = (first + _STRIDE - 1) // _STRIDE
    source = row * (len(table) // (MVTOL + 1)) + stride
    for word in range(sets.shape[1]):
        sets[target, word] = table[source, word]
    for place in range(first, min(stride * _STRIDE, order.shape[1])):
        sets[target, order[row, place] // WORD] |= 1 << order[row, place] % WORD


def corners_of(ladder: Ladder) -> Matrix:
    """The tolerances of two made-up groups: the loosest in all things, and the tightest."""
    loosest = ladder.rungs[np.arange(len(ladder.rungs)), ladder.heights - 1]
    return np.column_stack((loosest, ladder.rungs[:, 0]))
