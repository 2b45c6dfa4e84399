"""Solve the .nl file that a client has written, and answer in its terms."""

from dataclasses import dataclass
from pathlib import Path

from engine.controls import resolve
from engine.model.nl.header import Header
from engine.model.nl.reader import read_nl_and_header, stub_of
from engine.model.nl.solution import solution_text
from engine.model.problem import Problem
from engine.result import Result
from engine.solving import solve_observed
from engine.support.arrays import Floats
from engine.support.errors import InputError, located
from sweep.clients.log import Write, solve_logged
from sweep.clients.options import Options
from sweep.clients.reduced_costs import reduced_costs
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
_SOLVED, _DOUBTFUL, _STOPPED_INFEASIBLE = 0, 100, 530


@dataclass(frozen=True)
class Answer:
    file: Path
    header: Header
    objective: int
    """Which one was used, from 1."""
    result: Result
    message: str
    lower_costs: Floats
    upper_costs: Floats

    @property
    def reduced_costs(self) -> Floats:
        return self.lower_costs + self.upper_costs

    @property
    def code(self) -> int:
        result = self.result
        if result.converged:
            return _SOLVED if result.optimal else _DOUBTFUL
        if result.feasible and result.stop in ("stalled", "no_progress"):
            return _DOUBTFUL
        return _CODES.get(result.stop, _STOPPED_INFEASIBLE)

    def write(self, with_suffixes: bool = True) -> Path:
        """The .sol file, beside the .nl file."""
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
        )
        solution = self.file.with_name(f"{stub_of(self.file)}.sol")
        try:
            solution.write_text(text, errors="replace")
        except OSError as error:
            raise InputError(f"{solution}: cannot be written ({error.strerror})") from None
        return solution


def answer_to(file: Path, options: Options, write: Write) -> Answer:
    """`write` gets the log, if the options ask for it, and the closing message."""
    controls = resolve(options.controls)
    model, header = read_nl_and_header(file, options.objective)
    with located(file):
        problem = Problem(model)
    result = (
        solve_logged(problem, controls, write) if options.log else solve_observed(problem, controls)
    )
    message = (
        f"slp-sweep {VERSION}: {result.stop} ({result.message})\n"
        f"{result.iterations} iterations, objective {result.objective:.10g}"
    )
    write(message)
    objective = 1 if options.objective is None else options.objective
    return Answer(file, header, objective, result, message, *reduced_costs(problem, result))
