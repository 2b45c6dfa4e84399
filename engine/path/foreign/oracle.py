"""The problem as a user's solver sees it."""

import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from engine.model.problem import Problem
from engine.path.foreign.iterates import Values, vector_of
from engine.path.foreign.solver import STUB, ModelFiles
from engine.support.arrays import Floats
from engine.support.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Oracle:
    """Minimise sense·f(x), with lower ≤ x ≤ upper and row_lower ≤ c(x) ≤ row_upper.

    Every array is a copy, so a solver can do the model no harm.
    """

    def __init__(
        self, problem: Problem, start: Floats, name: str = "", files: ModelFiles | None = None
    ) -> None:
        self.name, self._files, self._start = name or problem.name, files, start
        self._problem, self.sense, self.start = problem, problem.sense, start.copy()
        self.lower, self.upper, self.row_lower, self.row_upper = (
            each.copy() for each in problem.bounds
        )
        self.variable_names, self.row_names = problem.variable_names, problem.row_names
        self.is_nonlinear = problem.is_nonlinear.copy()

    @cached_property
    def file(self) -> str:
        """The path of an .nl file of the model, with its variables and rows in the same order."""
        if self._files is None:
            raise InputError("only a solver in a sweep has problem.file")
        folder = tempfile.mkdtemp(prefix="slp-sweep-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        for name, content in self._files(self._start).items():
            Path(folder, name).write_bytes(content)
        return f"{folder}/{STUB}.nl"

    def values(self, x: Values) -> tuple[float, Floats]:
        """f(x) and c(x)."""
        cost, rows = self._problem.values(vector_of(x, self._problem.variable_names, "x"))
        return self._problem.sense * cost + 0.0, rows

    def derivatives(self, x: Values) -> tuple[Floats, "csr_array"]:
        """The gradient of f, and the Jacobian of c."""
        from scipy.sparse import csr_array  # slow to import

        problem, pattern = self._problem, self._problem.pattern
        point = problem.evaluate(vector_of(x, problem.variable_names, "x"))
        entries = point.jacobian, (pattern.rows, pattern.columns)
        return problem.sense * point.gradient, csr_array(entries, (pattern.height, pattern.width))
