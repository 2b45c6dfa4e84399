"""The LP of the scoring rule: can a small move that keeps the linearised rows gain anything?

HiGHS's status is not trusted. "No" needs multipliers that bound the gain, and "yes" a move that
keeps the rows. Both are checked here, and other settings are tried until one of them is found.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy.sparse import csc_array

from engine.model.point import Point
from engine.model.problem import Problem
from engine.support.arrays import Floats

_COMMON = {"output_flag": False, "time_limit": 60.0, "small_matrix_value": 1e-12}
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_TRIES = (
    # The interior point method is first since a cold simplex takes minutes on a large network.
    (True, {"solver": "ipx", "run_crossover": "off"}),
    (True, {"solver": "simplex"} | _TIGHT),
    (False, {"solver": "simplex"}),
    (False, {"solver": "ipx", "presolve": "off"}),
    (True, {"solver": "simplex", "presolve": "off", "simplex_strategy": 4} | _TIGHT),
)
"""Whether to divide each row by its largest entry, and HiGHS's options."""
_KEPT, _ROUNDING = 1e-7, 1e-9
"""A move keeps a row if it misses by no more than the first, plus the second of Σ|J_ij·δ_j|."""


@dataclass(frozen=True)
class Moves:
    """Each variable is in units of its reach, and the cost in units of the gain that counts."""

    cost: Floats
    matrix: csc_array
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def gains(self, move: Floats) -> bool:
        move = np.clip(move, self.lower, self.upper)
        rows, slack = self.matrix @ move, _KEPT + _ROUNDING * (abs(self.matrix) @ np.abs(move))
        kept = (self.row_lower - slack <= rows) & (rows <= self.row_upper + slack)
        return bool(kept.all() and self.cost @ move <= -1)

    def none_gains(self, duals: Floats) -> bool:
        """By weak duality, which holds for any multipliers however they were found."""
        sides = np.where(duals > 0, self.row_lower, self.row_upper)
        duals, sides = (np.where(np.isfinite(sides), each, 0) for each in (duals, sides))
        reduced = self.cost - self.matrix.T @ duals
        return bool(duals @ sides + reduced @ np.where(reduced > 0, self.lower, self.upper) > -1)


def is_stationary(problem: Problem, point: Point, reach: Floats, gain: float) -> bool | None:
    """Whether no move within `reach` makes that `gain`. None if no try could show either."""
    pattern, bounds = problem.pattern, problem.bounds
    entries = point.jacobian * reach[pattern.columns]
    # Standing still is always allowed, so what is already missed by a hair stays missed.
    moves = Moves(
        cost=point.gradient * reach / gain,
        matrix=csc_array(
            (entries, (pattern.rows, pattern.columns)), (pattern.height, pattern.width)
        ),
        lower=np.clip((bounds.lower - point.x) / reach, -1, 0),
        upper=np.clip((bounds.upper - point.x) / reach, 0, 1),
        row_lower=np.minimum(bounds.row_lower - point.rows, 0),
        row_upper=np.maximum(bounds.row_upper - point.rows, 0),
    )
    largest = np.zeros(pattern.height)
    np.maximum.at(largest, pattern.rows, np.abs(entries))
    for scaled, options in _TRIES:
        move, duals = _solve(moves, np.where(scaled & (largest > 0), largest, 1.0), options)
        if moves.none_gains(duals):
            return True
        if moves.gains(move):
            return False
    return None


def _solve(moves: Moves, row_sizes: Floats, options: dict[str, object]) -> tuple[Floats, Floats]:
    """The move and the rows' multipliers, or zeros for those that HiGHS does not give."""
    highs, matrix = highspy.Highs(), moves.matrix
    height, width = matrix.shape
    for name, value in (_COMMON | options).items():
        highs.setOptionValue(name, value)
    accepted = highs.passModel(
        width, height, matrix.nnz, int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize), 0.0, moves.cost, moves.lower, moves.upper,
        moves.row_lower / row_sizes, moves.row_upper / row_sizes, matrix.indptr[:-1],
        matrix.indices, matrix.data / row_sizes[matrix.indices], np.zeros(width, np.int32),
    )  # fmt: skip
    if accepted != highspy.HighsStatus.kError:
        highs.run()
    found = highs.getSolution()
    return (
        np.array(found.col_value) if len(found.col_value) == width else np.zeros(width),
        found.row_dual / row_sizes if len(found.row_dual) == height else np.zeros(height),
    )
