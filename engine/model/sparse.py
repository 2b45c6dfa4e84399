"""Sparse matrices of expressions, handled in time that is linear in their entries."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np
from casadi import SX

from engine.model.pattern import Pattern, merged
from engine.model.symbolic import entries, gather
from engine.support.arrays import Flags, Indices

Multiply = Callable[[SX, SX], SX]


@dataclass(frozen=True)
class SymbolicMatrix:
    pattern: Pattern
    values: SX

    @staticmethod
    def of(matrix: SX) -> "SymbolicMatrix":
        rows, columns, values = entries(matrix)
        height, width = matrix.shape
        return SymbolicMatrix(
            Pattern(rows=rows, columns=columns, height=height, width=width), values
        )

    def part(self, chosen: Flags) -> "SymbolicMatrix":
        """The same matrix without its other entries."""
        rows, columns = self.pattern.rows[chosen], self.pattern.columns[chosen]
        values = pick(self.values, np.flatnonzero(chosen))
        return SymbolicMatrix(self.pattern._replace(rows=rows, columns=columns), values)

    def transposed(self) -> "SymbolicMatrix":
        rows, columns, height, width = self.pattern
        return SymbolicMatrix(
            Pattern(rows=columns, columns=rows, height=width, width=height), self.values
        )

    def joined(self, other: "SymbolicMatrix") -> "SymbolicMatrix":
        """With the entries of a matrix that has none in the same places."""
        rows = np.append(self.pattern.rows, other.pattern.rows)
        columns = np.append(self.pattern.columns, other.pattern.columns)
        values = casadi.vertcat(self.values, other.values)
        return SymbolicMatrix(self.pattern._replace(rows=rows, columns=columns), values)

    def times(self, other: "SymbolicMatrix", multiply: Multiply) -> "SymbolicMatrix":
        left, right = self.pattern, other.pattern
        by_row = np.argsort(right.rows, kind="stable")
        starts = np.searchsorted(right.rows[by_row], np.arange(right.height + 1))
        # Each of our entries meets every entry in the other's row that its column names.
        meetings = np.diff(starts)[left.columns]
        ours = np.repeat(np.arange(len(meetings)), meetings)
        shifts = starts[left.columns] - (np.cumsum(meetings) - meetings)
        theirs = by_row[np.arange(len(ours)) + shifts[ours]]
        values = multiply(pick(self.values, ours), pick(other.values, theirs))
        return added_up(left.rows[ours], right.columns[theirs], values, left.height, right.width)


def added_up(
    rows: Indices, columns: Indices, values: SX, height: int, width: int
) -> SymbolicMatrix:
    """The matrix in which entries at the same place are added, sorted by column."""
    pattern, places = merged(rows, columns, height, width)
    return SymbolicMatrix(pattern, gather(values, places, len(pattern.rows)))


def pick(vector: SX, places: Indices) -> SX:
    return vector[places.tolist(), 0]
