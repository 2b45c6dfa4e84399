"""The LP of an iteration: posing it, steering its penalty, solving it, and cascading."""

from engine.path.lp.cascading import cascade
from engine.path.lp.highs import TOLERANCE, LinearProgram, LpUnsolved, Simplex
from engine.path.lp.penalty import Penalty
from engine.path.lp.pieces import Pieces
from engine.path.lp.subproblem import ElasticForm, LpStep, Subproblem, slope_of

__all__ = [
    "TOLERANCE",
    "ElasticForm",
    "LinearProgram",
    "LpStep",
    "LpUnsolved",
    "Penalty",
    "Pieces",
    "Simplex",
    "Subproblem",
    "cascade",
    "slope_of",
]  # fmt: skip
