"""Another solver's iterates as a path, measured by the code that measures the engine's."""

from engine.path.foreign.gauge import Gauge
from engine.path.foreign.generators import generator_solver
from engine.path.foreign.ipopt import IPOPT
from engine.path.foreign.offers import Offer, Values, vector_of
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.path import ForeignPath
from engine.path.foreign.solver import Solver

__all__ = [
    "IPOPT", "ForeignPath", "Gauge", "Offer", "Oracle", "Solver", "Values", "generator_solver",
    "vector_of",
]  # fmt: skip
