"""Importing this gives both of Pyomo's factories the solver "slp_sweep", which runs in process.

Pyomo has no entry point by which an installed package could do so unasked.
"""

import pyomo.environ  # noqa: F401  (registers the .nl writer and the .sol reader)
from pyomo.contrib.solver.common.factory import SolverFactory

from sweep.clients.pyomo.classic import ClassicSolver
from sweep.clients.pyomo.common import NAME
from sweep.clients.pyomo.contrib import Solver

# Pyomo's own wrapper for the classic factory would keep one call's options for the next.
SolverFactory.register(NAME, doc="Successive linear programming")(Solver, ClassicSolver)
