"""Solve the .nl file that a client has written, and give the solution as AMPL solvers do."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from engine.controls import resolve
from engine.convergence.user import Callback
from engine.loading.starts import read_start
from engine.model.lifted import lifted_of
from engine.model.nl.header import Header
from engine.model.nl.reader import read_nl_file, stub_of
from engine.model.nl.solution import solution_text
from engine.model.problem import Problem
from engine.model.start import Start
from engine.result import Result
from engine.support.arrays import Flags, Floats
from engine.support.errors import InputError, counted, located
from sweep.clients.log import Write, solve_logged
from sweep.clients.options import UNIQUE_DUAL, ClientOptions
from sweep.version import VERSION

_CODES = {
    "infeasible": 200,
    "unbounded": 300,
    "iteration_limit": 400,
    "time_limit": 401,
    "stalled": 500,
    "no_progress": 501,
    "lp_failure": 510,
    "evaluation_error": 520,
}
"""AMPL's result code for each stop that is no convergence."""
_SOLVED, _DOUBTFUL, _STOPPED_INFEASIBLE = 0, 410, 530
"""AMPL's own range for doubt is 100 to 199, but JuMP and Pyomo read that as solved."""


@dataclass(frozen=True)
class AmplSolution:
    """The result of solving an .nl file, with all else that its .sol file needs."""

    file: Path
    header: Header
    objective: int
    """The number of the objective that was used, from 1."""
    result: Result
    message: str
    lower_costs: Floats
    upper_costs: Floats
    """Each variable's reduced cost at its lower bound, and at its upper."""

    @property
    def reduced_costs(self) -> Floats:
        return self.lower_costs + self.upper_costs

    @property
    def code(self) -> int:
        """AMPL's result code, `solve_result_num`."""
        result = self.result
        if result.converged:
            return _SOLVED if result.optimal else _DOUBTFUL
        if result.conflict and result.conflict.certain:  # whatever ended the run
            return _CODES["infeasible"]
        if result.feasible and result.stop in ("stalled", "no_progress"):
            return _DOUBTFUL
        return _CODES.get(result.stop, _STOPPED_INFEASIBLE)

    def write(self, with_suffixes: bool = True) -> Path:
        """Write the .sol file beside the .nl file, and return its path."""
        suffixes = {
            "rc": self.reduced_costs,
            # JuMP reads the duals of bounds under these names alone.
            "ipopt_zL_out": self.lower_costs,
            "ipopt_zU_out": self.upper_costs,
        }
        text = solution_text(
            self.header,
            self.message,
            duals=self.result.duals,
            x=self.result.x,
            code=self.code,
            objective=self.objective,
            suffixes=suffixes if with_suffixes else {},
            row_flags={UNIQUE_DUAL: self.result.unique_duals} if with_suffixes else {},
        )
        target = self.file.with_name(f"{stub_of(self.file)}.sol")
        try:
            target.write_text(text, errors="replace")
        except OSError as error:
            raise InputError(f"{target}: cannot be written ({error.strerror})") from None
        return target


def solve_nl_file(
    file: Path,
    options: ClientOptions,
    write: Write,
    callback: Callback | None = None,
    warm_duals: Mapping[str, float] | None = None,
) -> AmplSolution:
    """Solve the file. `write` gets the log, if the options ask for it, and the closing message.
    `warm_duals` asks for a warm start from the file's values, with these duals by name."""
    controls = resolve(options.controls)
    model, header, duals = read_nl_file(file, options.objective)
    with located(file):
        problem = Problem(model)
    start = None
    if options.start is not None:
        start = read_start(options.start, problem)
    elif warm_duals is not None:
        named = enumerate(problem.row_names)
        start = _warm_start(
            problem, {at: warm_duals[name] for at, name in named if name in warm_duals} | duals
        )
    elif any(duals.values()) and not controls["startseed"]:  # AMPL sends duals unasked
        start = _warm_start(problem, duals)
    log = write if options.log else None
    result, remarks = solve_logged(problem, controls, log, callback, start, options.starts)
    message = (
        f"slp-sweep {VERSION}: {result.stop} ({result.message})\n"
        f"{counted(result.iterations, 'iteration')}, objective {result.objective:.10g}"
    )
    for line in (*remarks, message):
        write(line)
    objective = 1 if options.objective is None else options.objective
    return AmplSolution(file, header, objective, result, message, *_reduced_costs(problem, result))


def _warm_start(problem: Problem, duals: Mapping[int, float]) -> Start | None:
    """None while no variable has a value, as in the first solve of a loop."""
    if np.isnan(problem.start).all():
        return None
    known = np.array([duals.get(row, np.nan) for row in range(len(problem.row_names))])
    return Start(problem.variable_names, problem.start, problem.row_names, known if duals else None)


_NEAR = 1e-6
"""Relative distance within which a variable is on its bound, or a piece on its kink."""


def _reduced_costs(problem: Problem, result: Result) -> tuple[Floats, Floats]:
    """The objective's change per unit of each lower bound, and of each upper, in its own sense."""
    lifted = lifted_of(problem) if problem.has_kinks else None
    model, width = lifted or problem, len(result.x)
    point = model.evaluate(result.x)
    if not point.finite:
        return np.zeros(width), np.zeros(width)
    pattern, height = model.pattern, len(result.duals)
    on_lower, on_upper = _near(point.x, model.bounds.lower), _near(point.x, model.bounds.upper)

    def residual(duals: Floats) -> Floats:
        products = point.jacobian * duals[pattern.rows]
        return point.gradient - np.bincount(pattern.columns, products, pattern.width)

    duals = np.append(problem.sense * result.duals, np.zeros(pattern.height - height))
    if lifted:
        # A kink has no slope of its own: its pieces' duals are those that leave the free
        # variables without a reduced cost.
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import lsqr

        kinks = point.x[width + lifted.owners]
        pieces = height + np.flatnonzero(_near(kinks - point.rows[height:], kinks))
        free = np.flatnonzero(~on_lower & ~on_upper)
        entries = (point.jacobian, (pattern.columns, pattern.rows))
        slopes = csr_array(entries, shape=(pattern.width, pattern.height))[free][:, pieces]
        duals[pieces] = lsqr(slopes, residual(duals)[free], atol=1e-12, btol=1e-12)[0]

    costs = residual(duals)
    lower = problem.sense * np.where(on_lower & (costs > 0), costs, 0.0) + 0.0  # −0 becomes 0
    upper = problem.sense * np.where(on_upper & (costs < 0), costs, 0.0) + 0.0
    return lower[:width], upper[:width]


def _near(values: Floats, targets: Floats) -> Flags:
    return np.abs(values - targets) <= _NEAR * np.maximum(1, np.abs(values))
