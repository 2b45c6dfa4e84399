"""The set of all multipliers at a point: the solutions (z, λ) of z + Aᵀλ = g that have the right
signs. It is more than a point where the active rows and bounds are dependent."""

import random
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from engine.model.pattern import Pattern, dot, merged, times, transposed_times
from engine.path.diagnosis.farkas import ElasticLp, LinearSystem
from engine.path.lp import LinearProgram, LpUnsolved, Simplex
from engine.path.precision import TOLERANCE
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, clip

_DEPENDENT = 1e-5
"""Scaled rows that cancel but for this are dependent, as far as a solution's accuracy can tell."""
_WIDEST = 1e3
"""The most that one multiplier may move to shift another by the inverse of this."""


class MultiplierSet(NamedTuple):
    """In scaled terms. Flags are per activity: the variables, and then the rows."""

    pattern: Pattern
    matrix: Floats
    gradient: Floats
    duals: Floats
    """One known solution. What it leaves of g is kept, even where no bound accounts for it."""
    may_be_positive: Flags
    """Its lower bound is active."""
    may_be_negative: Flags

    def values(self) -> Floats:
        costs = self.gradient - transposed_times(self.pattern, self.matrix, self.duals)
        return np.append(costs, self.duals)

    def fitted(self, unknown: Flags) -> "MultiplierSet":
        """With those values of the `unknown` duals, now 0, that leave the least of g."""
        width, costs = self.pattern.width, self.values()[: self.pattern.width]
        lower = np.where(self.may_be_negative, -np.inf, 0.0)
        upper = np.where(self.may_be_positive, np.inf, 0.0)
        pattern, matrix = self._transposed(unknown)
        system = LinearSystem(
            pattern=pattern,
            matrix=matrix,
            lower=np.append(lower[width:][unknown], costs - upper[:width]),
            upper=np.append(upper[width:][unknown], costs - lower[:width]),
        )
        duals = self.duals.copy()
        duals[unknown] = ElasticLp(pattern, np.ones(width), Work()).solve(system).step
        return self._replace(duals=duals)

    def varying(self) -> Flags:
        """The rows whose dual is not the same in all solutions."""
        width = self.pattern.width
        rises, falls = (room > TOLERANCE for room in self._rooms(self.values()))
        moves = self._dependent(rises | falls)
        if (moves & (rises != falls)).any():
            with suppress(LpUnsolved):  # then too many are flagged, which is safe
                moves = self._dependent(self._despite_signs(moves & rises, moves & falls))
        return moves[width:]

    def least(self, varying: Flags, counted: Flags, is_firm: Flags) -> Floats:
        """The duals with the least Σ abs(λ) over the `counted` rows. Entries that are not firm are
        left out, unless that spoils stationarity."""
        if not self.duals[varying & counted].any():
            return self.duals.copy()
        width = self.pattern.width
        rises, falls = self._rooms(self.values())
        varying = varying | ~counted
        move = self._replace(matrix=self.matrix * is_firm)._shrinking(
            varying, counted, rises, falls
        )
        change = -transposed_times(self.pattern, self.matrix, move)
        if (np.maximum(change - rises[:width], -change - falls[:width]) > 10 * TOLERANCE).any():
            move = self._shrinking(varying, counted, rises, falls)
        return self.duals + move

    def _rooms(self, values: Floats) -> tuple[Floats, Floats]:
        """How far each multiplier may rise, and fall. An inactive bound's stays as it is."""
        positive, negative = self.may_be_positive, self.may_be_negative
        rises = np.where(positive, np.inf, np.where(negative, np.maximum(-values, 0), 0.0))
        falls = np.where(negative, np.inf, np.where(positive, np.maximum(values, 0), 0.0))
        return rises, falls

    def _transposed(self, rows: Flags) -> tuple[Pattern, Floats]:
        """Aᵀ, with a column for each of these rows."""
        kept = rows[self.pattern.rows] & (self.matrix != 0)
        columns = (np.cumsum(rows) - 1)[self.pattern.rows[kept]]
        pattern, places = merged(
            self.pattern.columns[kept], columns, self.pattern.width, int(np.count_nonzero(rows))
        )
        matrix = np.empty(len(places))
        matrix[places] = self.matrix[kept]
        return pattern, matrix

    def _dependent(self, free: Flags) -> Flags:
        """The `free` multipliers that change along the null space, whatever their signs."""
        width, moves = self.pattern.width, np.zeros(len(free))
        if (rows := free[width:]).any():
            pattern, matrix = self._transposed(rows)
            moves[width:][rows] = _null_vector(pattern, matrix, free[:width])
            moves[:width] = transposed_times(self.pattern, self.matrix, moves[width:])
        return free & (np.abs(moves) > TOLERANCE)

    def _despite_signs(self, rises: Flags, falls: Flags) -> Flags:
        """Those that may move, but for any that is 0 and is kept there by the signs of others.

        Directions add up, so one LP moves all the one-sided ones that can move at all (Freund,
        Roundy and Todd, 1985). Each has a column that pays for the first bit of its movement.
        """
        width, moves = self.pattern.width, rises | falls
        pattern, matrix = self._transposed(rows := moves[width:])
        signs = rises.astype(float) - falls
        bounds, ones = np.flatnonzero(signs[:width]), np.flatnonzero(signs[width:][rows])
        again = np.isin(pattern.columns, ones)
        count, own = pattern.width, signs[width:][rows]
        paid = Pattern(
            rows=np.concatenate((pattern.rows, pattern.rows[again], bounds)),
            columns=np.concatenate((
                pattern.columns,
                count + np.searchsorted(ones, pattern.columns[again]),
                count + len(ones) + np.arange(len(bounds)),
            )),
            height=width,
            width=count + len(ones) + len(bounds),
        )  # fmt: skip
        units = np.ones(paid.width - count)
        program = LinearProgram(
            lower=np.append(-_WIDEST * falls[width:][rows], 0 * units),
            upper=np.append(_WIDEST * rises[width:][rows], units / _WIDEST),
            row_lower=np.where(rises[:width], -np.inf, 0.0),
            row_upper=np.where(falls[:width], np.inf, 0.0),
            matrix=np.concatenate((matrix, (matrix * own[pattern.columns])[again], signs[bounds])),
        )
        values = _solved(paid, np.append(np.zeros(count), -units), program)
        one_sided = np.append(width + np.flatnonzero(rows)[ones], bounds)
        moves[one_sided] = values[count:] > TOLERANCE
        return moves

    def _shrinking(self, rows: Flags, counted: Flags, rises: Floats, falls: Floats) -> Floats:
        """The move of these rows' duals that lessens their norm the most. Each has three columns:
        towards 0, on beyond it, and away from it."""
        width, duals, weights = self.pattern.width, self.duals[rows], counted[rows].astype(float)
        pattern, matrix = self._transposed(rows)
        count, signs = pattern.width, np.where(duals < 0, -1.0, 1.0)
        inwards = np.where(duals < 0, rises[width:][rows], falls[width:][rows])
        outwards = np.where(duals < 0, falls[width:][rows], rises[width:][rows])
        to_zero = np.minimum(np.abs(duals), inwards)
        thrice = Pattern(
            rows=np.tile(pattern.rows, 3),
            columns=np.concatenate([pattern.columns + part * count for part in range(3)]),
            height=width,
            width=3 * count,
        )
        matrix = matrix * signs[pattern.columns]
        program = LinearProgram(
            lower=np.zeros(3 * count),
            upper=np.concatenate((to_zero, inwards - to_zero, outwards)),
            row_lower=-rises[:width],
            row_upper=falls[:width],
            matrix=np.concatenate((-matrix, -matrix, matrix)),
        )
        cost, move = np.concatenate((-weights, weights, weights)), np.zeros(len(rows))
        try:
            values = _solved(thrice, cost, program)
        except LpUnsolved:
            return move
        if dot(cost, values) < -TOLERANCE:
            towards, beyond, away = np.split(clip(values, program.lower, program.upper), 3)
            move[rows] = signs * (away - towards - beyond)
        return move


def _solved(pattern: Pattern, cost: Floats, program: LinearProgram) -> Floats:
    """These LPs are very degenerate. One that fails is solved as a large one is, less exactly."""
    try:
        return Simplex(pattern, Work(), primal=False).solve(cost, program).values
    except LpUnsolved:
        return Simplex(pattern, Work(), large=True, primal=False).solve(cost, program).values


def _null_vector(pattern: Pattern, matrix: Floats, free_rows: Flags) -> Floats:
    """A solution of A·x = 0 in the other rows that is 0 only where all are. The columns that
    depend on others get random values, so that nothing cancels, and the rest follow."""
    simplex, zeros = Simplex(pattern, Work(), primal=False), np.zeros(pattern.width)
    columns, rows = np.split(simplex.crash(matrix, free_rows), [pattern.width])
    if columns.all():
        return zeros
    generator = random.Random(0)  # Python promises that this stream never changes
    given = np.array([1 + generator.random() for _ in zeros])
    reach, held = np.where(columns, np.inf, given), ~rows
    while True:
        slack = np.where(held, 0.0, np.inf)
        program = LinearProgram(-reach, reach, -slack, slack, matrix)
        vector = simplex.solve(np.where(columns, 0.0, given), program).values
        # To save fill, the elimination may give up a column that is independent after all.
        missed = ~held & ~free_rows & (np.abs(times(pattern, matrix, vector)) > _DEPENDENT)
        if not missed.any():
            return vector
        held |= missed
