"""Another solver's iterates as a path, measured by the code that measures the engine's."""

from engine.path.foreign.generators import generator_solver
from engine.path.foreign.ipopt import IPOPT
from engine.path.foreign.iterates import ForeignIterate, Values, vector_of
from engine.path.foreign.measurer import IterateMeasurer
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.path import ForeignPath
from engine.path.foreign.solver import ForeignSolver

__all__ = [
    "IPOPT",
    "ForeignIterate",
    "ForeignPath",
    "ForeignSolver",
    "IterateMeasurer",
    "Oracle",
    "Values",
    "generator_solver",
    "vector_of",
]  # fmt: skip
