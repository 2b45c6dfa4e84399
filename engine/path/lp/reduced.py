"""A local minimum of a quadratic program that need not be convex, by a reduced-space method:

minimise    g·v + ½·vᵀ·H·v + a penalty on basic activities outside their bounds
subject to  [−A I]·v = 0,   lower ≤ v ≤ upper.

As in MINOS (Murtagh and Saunders, 1978), an activity is basic, superbasic or held where it is. One
is set free at a time, so only the last can bring negative curvature, which is followed to a bound.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from engine.model.pattern import largest
from engine.path.factors import (
    UPDATES,
    Basis,
    Columns,
    backward,
    factorise_basis,
    forward,
    has_room,
    replace,
)
from engine.path.precision import TOLERANCE
from engine.support.arrays import Flags, Floats, Indices, Matrix
from engine.support.kernel import helper, kernel, lean

MOST_SUPERBASICS = 200
"""The degrees of freedom that a QP can have, since their Hessian is dense."""
_PREFERRED = 1e3
"""Multiplies the gain of an activity that no bound holds. Setting those free first saves pivots."""
_PENALTY = 100.0
"""Relative to the objective's slope. More would go a long way to mend a row by a hair."""


class QuadraticProgram(NamedTuple):
    matrix: Columns
    hessian_starts: Indices
    hessian_rows: Indices
    hessian: Floats
    """By columns, both triangles."""
    gradient: Floats
    lower: Floats
    upper: Floats


class QpSolution(NamedTuple):
    activities: Floats
    reduced_costs: Floats
    """Of every activity, so those of the rows are the duals."""
    quadratic_term: float
    is_solved: bool
    iterations: int
    missed: float
    """The most by which a basic activity is still outside its bounds."""


class _Subspace(NamedTuple):
    """The superbasic activities, in the first places of each array."""

    members: Indices
    directions: Matrix
    """Zᵀ: a row for each, in which it moves by 1 and the basic activities follow."""
    slopes: Floats
    hessian: Matrix
    """ZᵀHZ."""
    factor: Matrix


@lean
def _column_times(matrix: Columns, column: int, vector: Floats) -> float:
    total = 0.0
    for entry in range(unsigned(matrix.starts[column]), unsigned(matrix.starts[column + 1])):
        total += matrix.values[entry] * vector[unsigned(matrix.rows[entry])]
    return total


@lean
def _add_column(matrix: Columns, column: int, factor: float, vector: Floats) -> None:
    for entry in range(unsigned(matrix.starts[column]), unsigned(matrix.starts[column + 1])):
        vector[unsigned(matrix.rows[entry])] += factor * matrix.values[entry]


@lean
def _add_curvature(program: QuadraticProgram, column: int, factor: float, vector: Floats) -> None:
    starts = program.hessian_starts
    for entry in range(unsigned(starts[column]), unsigned(starts[column + 1])):
        vector[unsigned(program.hessian_rows[entry])] += factor * program.hessian[entry]


@helper
def _balance(matrix: Columns, basis: Basis, v: Floats) -> None:
    """Give the basic activities the values that the others leave them."""
    residual = np.zeros(len(basis.heads))
    for column in basis.heads:
        v[column] = 0.0
    for column, value in enumerate(v):
        if value:
            _add_column(matrix, column, -value, residual)
    forward(basis, residual)
    for row, column in enumerate(basis.heads):
        v[column] = residual[row]


@lean
def _price(
    program: QuadraticProgram,
    basis: Basis,
    v: Floats,
    gradient: Floats,
    penalty: float,
    duals: Floats,
) -> None:
    """Work out the duals, negated."""
    for row, column in enumerate(basis.heads):
        above = v[column] > program.upper[column] + TOLERANCE
        below = v[column] < program.lower[column] - TOLERANCE
        duals[row] = gradient[column] + penalty * (above - below)
    backward(basis, duals)


@lean
def _entering(
    program: QuadraticProgram, v: Floats, gradient: Floats, duals: Floats, is_held: Flags
) -> int:
    """The held activity that gains most by moving, or −1."""
    entering, best = -1, 0.0
    for column in range(unsigned(len(v))):
        if is_held[column] and program.lower[column] < program.upper[column]:
            cost = gradient[column] - _column_times(program.matrix, column, duals)
            below, above = v[column] - program.lower[column], program.upper[column] - v[column]
            if abs(cost) > TOLERANCE and (below if cost > 0 else above) > TOLERANCE:
                gain = abs(cost) * (_PREFERRED if min(below, above) > TOLERANCE else 1.0)
                if gain > best:
                    entering, best = column, gain
    return int(entering)


@lean
def _widen(
    program: QuadraticProgram,
    basis: Basis,
    subspace: _Subspace,
    last: int,
    by_row: Floats,
    curved: Floats,
) -> None:
    """Work out the last member's direction, and its row and column of ZᵀHZ."""
    member, direction, hessian = subspace.members[last], subspace.directions[last], subspace.hessian
    by_row.fill(0.0)
    curved.fill(0.0)
    direction.fill(0.0)
    _add_column(program.matrix, member, -1.0, by_row)
    forward(basis, by_row)
    direction[member] = 1.0
    _add_curvature(program, member, 1.0, curved)
    for row, column in enumerate(basis.heads):
        if by_row[row]:
            direction[column] = by_row[row]
            _add_curvature(program, column, by_row[row], curved)
    for place in range(last + 1):
        hessian[last, place] = 0.0
    for column in range(len(curved) - len(by_row)):
        if curved[column]:
            for place in range(unsigned(last + 1)):
                hessian[last, place] += subspace.directions[place, column] * curved[column]
    for place in range(last):
        hessian[place, last] = hessian[last, place]


@lean
def _direction(subspace: _Subspace, count: int, step: Floats) -> float:
    """Newton's step, and 1; or a way down on which the curvature is not positive, and infinity."""
    hessian, factor, slopes, rank = subspace.hessian, subspace.factor, subspace.slopes, 0
    while rank < count:
        pivot = hessian[rank, rank]
        for column in range(rank):
            value = hessian[rank, column]
            for inner in range(column):
                value -= factor[rank, inner] * factor[column, inner]
            factor[rank, column] = value / factor[column, column]
            pivot -= factor[rank, column] * factor[rank, column]
        if not pivot > TOLERANCE * max(abs(hessian[rank, rank]), TOLERANCE):
            break
        factor[rank, rank] = math.sqrt(pivot)
        rank += 1
    for row in range(count):
        if rank < count:
            step[row] = -factor[rank, row] if row < rank else 1.0 * (row == rank)
        else:
            value = -slopes[row]
            for inner in range(row):
                value -= factor[row, inner] * step[inner]
            step[row] = value / factor[row, row]
    for row in range(rank - 1, -1, -1):
        step[row] /= factor[row, row]
        for inner in range(row):
            step[inner] -= factor[row, inner] * step[row]
    if rank == count:
        return 1.0
    slope = 0.0
    for row in range(count):
        slope += slopes[row] * step[row]
    for row in range(count if slope > 0 else 0):
        step[row] = -step[row]
    return np.inf


@lean
def _room(program: QuadraticProgram, column: int, value: float, rate: float) -> float:
    """To the bound ahead; or for an activity outside its bounds, to where it comes back in."""
    behind, ahead = value - program.lower[column], program.upper[column] - value
    if rate < 0:
        behind, ahead = ahead, behind
    return -behind if behind < -TOLERANCE else ahead if ahead >= -TOLERANCE else np.inf


@lean
def _ratio_test(
    program: QuadraticProgram, v: Floats, move: Floats, moving: Indices, longest: float
) -> tuple[float, int]:
    """How far to go, and the activity that blocks there, or −1. Of those that block at about the
    same length, it is the quickest (Harris, 1973)."""
    limit, length, blocker, quickest = longest, longest, -1, 0.0
    for column in moving:
        room = _room(program, column, v[column], move[column]) + TOLERANCE / 2
        if room < limit * abs(move[column]):
            limit = max(room, 0.0) / abs(move[column])
    for column in moving[: len(moving) if limit < longest else 0]:
        room, speed = _room(program, column, v[column], move[column]), abs(move[column])
        if room <= limit * speed and speed > quickest:
            length, blocker, quickest = max(room, 0.0) / speed, column, speed
    return length, blocker


@lean
def _add_multiple(vector: Floats, factor: float, other: Floats) -> None:
    for index in range(unsigned(len(vector) if factor else 0)):
        vector[index] += factor * other[index]


@lean
def _hold(basis: Basis, subspace: _Subspace, count: int, blocker: int, by_row: Floats) -> None:
    """Drop the member that moves the blocker most, and let the others move so that it stays. If
    the blocker is basic, that member takes its place."""
    members, directions, slopes, hessian, _ = subspace
    best, last = 0, count - 1
    for place in range(count):
        best = place if abs(directions[place, blocker]) > abs(directions[best, blocker]) else best
    for place in range(count):
        share = -directions[place, blocker] / directions[best, blocker]
        if share and place != best:
            _add_multiple(directions[place], share, directions[best])
            directions[place, blocker] = 0.0
            slopes[place] += share * slopes[best]
            _add_multiple(hessian[place, :count], share, hessian[best, :count])
            for other in range(count):
                hessian[other, place] += share * hessian[other, best]
    if members[best] != blocker:
        pivot_row = 0
        for row, column in enumerate(basis.heads):
            by_row[row] = -directions[best, column]
            pivot_row = row if column == blocker else pivot_row
        replace(basis, pivot_row, members[best], by_row)
    members[best], slopes[best] = members[last], slopes[last]
    for column in range(directions.shape[1]):
        directions[best, column] = directions[last, column]
    for other in range(count):
        hessian[best, other] = hessian[last, other]
    for other in range(count):
        hessian[other, best] = hessian[other, last]


@helper
def _basic(basis: Basis, size: int) -> Flags:
    is_basic = np.zeros(size, np.bool_)
    for column in basis.heads:
        is_basic[column] = True
    return is_basic


@kernel
def local_minimum(
    program: QuadraticProgram, start: Floats, basis: Basis, abandoned: Flags
) -> QpSolution:
    """From a factorised basis, with the other activities at their `start`, to a minimum or for
    twice as many iterations as there are activities. The basis is left as it ends."""
    matrix, v, size = program.matrix, start.copy(), len(start)
    _balance(matrix, basis, v)
    is_held, gradient = ~_basic(basis, size), program.gradient.copy()
    for column in range(size):
        _add_curvature(program, column, v[column], gradient)
    duals, by_row = np.empty(len(basis.heads)), np.empty(len(basis.heads))
    move, moving = np.empty(size), np.empty(size, np.int64)
    room = min(size, MOST_SUPERBASICS) if len(program.hessian) else 1
    subspace = _Subspace(
        members=np.empty(room, np.int64),
        directions=np.empty((room, size)),
        slopes=np.empty(room),
        hessian=np.empty((room, room)),
        factor=np.empty((room, room)),
    )
    step, count, iterations, blocker, factorised = np.empty(room), 0, 0, -1, basis.used[0]
    is_solved, penalty = False, _PENALTY * max(largest(program.gradient), 1.0)
    while iterations <= 2 * size and not abandoned[0]:
        iterations += 1
        if basis.used[0] == factorised + UPDATES or not has_room(basis):
            was_basic = _basic(basis, size)
            if not (factorise_basis(matrix, was_basic, basis) and has_room(basis)):
                break
            factorised = basis.used[0]
            if (_basic(basis, size) != was_basic).any():
                is_held, count = ~_basic(basis, size), 0

        # At the minimum of the subspace, set free the activity that gains most.
        if blocker < 0 or not count:
            _price(program, basis, v, gradient, penalty, duals)
            entering = _entering(program, v, gradient, duals, is_held)
            if entering < 0 or count == room:
                is_solved = entering < 0
                break
            subspace.members[count], is_held[entering] = entering, False
            _widen(program, basis, subspace, count, by_row, move)
            count += 1
            for place, member in enumerate(subspace.members[:count]):
                subspace.slopes[place] = gradient[member] - _column_times(matrix, member, duals)

        # Go towards that minimum, or along negative curvature, as far as the bounds allow.
        longest, fastest, movers = _direction(subspace, count, step), 0.0, 0
        move[:] = 0.0
        for place in range(count):
            _add_multiple(move, step[place], subspace.directions[place])
            fastest = max(fastest, abs(step[place]))
        for column in range(size):
            moving[movers] = column
            movers += abs(move[column]) > TOLERANCE * fastest
        length, blocker = _ratio_test(program, v, move, moving[:movers], longest)
        if length == np.inf:
            break
        for column in moving[: movers if length else 0]:
            v[column] += length * move[column]
            _add_curvature(program, column, length * move[column], gradient)
        if blocker >= 0:
            for place in range(count):
                _add_multiple(
                    subspace.slopes[:count], length * step[place], subspace.hessian[place]
                )
            _hold(basis, subspace, count, blocker, by_row)
            is_held[blocker], count = True, count - 1

    _price(program, basis, v, gradient, 0.0, duals)
    costs, quadratic_term = np.empty(size), 0.0
    for column in range(size):
        costs[column] = is_held[column] * (gradient[column] - _column_times(matrix, column, duals))
        quadratic_term += v[column] * (gradient[column] - program.gradient[column]) / 2
    missed = 0.0
    for column in basis.heads:
        missed = max(missed, v[column] - program.upper[column], program.lower[column] - v[column])
    return QpSolution(v, costs, quadratic_term, is_solved, iterations, missed)
