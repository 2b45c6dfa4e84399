"""The LP of an iteration: posing it, steering its penalty, solving it, and cascading."""

from engine.path.lp.cascading import cascade
from engine.path.lp.highs import LinearProgram, LpUnsolved, Simplex
from engine.path.lp.penalty import Penalty
from engine.path.lp.pieces import Pieces
from engine.path.lp.reduced import MOST_SUPERBASICS, QpSolution, QuadraticProgram, local_minimum
from engine.path.lp.small import simplex_for
from engine.path.lp.subproblem import (
    DWARFING,
    FINEST_UNIT,
    ElasticForm,
    LpStep,
    Subproblem,
    slope_of,
)

__all__ = [
    "DWARFING",
    "FINEST_UNIT",
    "MOST_SUPERBASICS",
    "ElasticForm",
    "LinearProgram",
    "LpStep",
    "LpUnsolved",
    "Penalty",
    "Pieces",
    "QpSolution",
    "QuadraticProgram",
    "Simplex",
    "Subproblem",
    "cascade",
    "local_minimum",
    "simplex_for",
    "slope_of",
]  # fmt: skip
