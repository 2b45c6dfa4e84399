"""The LP of an iteration: posing it, steering its penalty, solving it, and cascading."""

from engine.path.lp.cascading import cascade
from engine.path.lp.highs import TOLERANCE, Program, Simplex, Unsolved
from engine.path.lp.penalty import Penalty
from engine.path.lp.pieces import Pieces
from engine.path.lp.subproblem import ElasticForm, LpStep, Subproblem, slope_of

__all__ = [
    "TOLERANCE", "ElasticForm", "LpStep", "Penalty", "Pieces", "Program", "Simplex",
    "Subproblem", "Unsolved", "cascade", "slope_of",
]  # fmt: skip
