"""Another solver's iterates as a path, measured by the code that measures the engine's."""

from engine.path.foreign.executables import Command, executable_solver
from engine.path.foreign.generators import generator_solver
from engine.path.foreign.ipopt import IPOPT, ipopt_with
from engine.path.foreign.iterates import ForeignIterate, Values, vector_of
from engine.path.foreign.measurer import IterateMeasurer
from engine.path.foreign.oracle import Oracle
from engine.path.foreign.path import ForeignPath
from engine.path.foreign.solver import STUB, ForeignSolver

__all__ = [
    "IPOPT",
    "STUB",
    "Command",
    "ForeignIterate",
    "ForeignPath",
    "ForeignSolver",
    "IterateMeasurer",
    "Oracle",
    "Values",
    "executable_solver",
    "generator_solver",
    "ipopt_with",
    "vector_of",
]  # fmt: skip
