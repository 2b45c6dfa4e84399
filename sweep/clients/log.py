"""Solve a model while writing an iteration log."""

from collections.abc import Callable, Mapping

import numpy as np

from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES
from engine.convergence.stops import NO_STOP, STOPS
from engine.convergence.user import Callback
from engine.measurement import Measurement, Total
from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.path import is_too_dense
from engine.result import Result
from engine.solving import solve_observed

Write = Callable[[str], object]
"""Takes one line of the log, without its newline."""

_SILENCE = 5.0
"""The seconds after which the log says that a long iteration is still under way."""


def solve_logged(
    problem: Problem, controls: Mapping[str, float], write: Write, callback: Callback | None = None
) -> Result:
    """Solve, and write a description of the model and then a line per iteration."""
    write(
        f"{problem.name}: {'maximise' if problem.sense < 0 else 'minimise'} over "
        f"{len(problem.variable_names)} variables ({len(problem.nonlinear)} nonlinear), "
        f"{len(problem.row_names)} rows, {len(problem.term_rows)} terms\n"
    )
    if is_too_dense(problem, controls):
        write("This model has too many second derivatives for Newton steps; expect a slow end.\n")
    write("iter         objective  infeas     kkt    step penalty  pivots unconv status")
    log = _IterationLog(write)
    return solve_observed(problem, controls, callback, log.iteration, log.pulse)


class _IterationLog:
    """Writes a line per iteration, and one every few seconds within a long iteration."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._iteration, self._seconds = 0, 0.0

    def iteration(self, measured: Measurement, verdict: Verdict) -> None:
        self._iteration, self._seconds = measured.iteration, measured.seconds
        self._write(_line(measured, verdict))

    def pulse(self, spent: Total) -> None:
        if spent.seconds >= self._seconds + _SILENCE:
            self._seconds = spent.seconds
            self._write(
                f"     working on iteration {self._iteration + 1}: {spent.seconds:.0f} s, "
                f"{spent.lp_solves} LPs and {spent.lp_iterations} pivots so far"
            )


def _line(measured: Measurement, verdict: Verdict) -> str:
    actual, events = measured.actual, ["saved"] * bool(verdict.saved[0])
    if verdict.proposal[0] != NO_STOP:
        events.append(STOPS[verdict.proposal[0]] + ", vetoed" * bool(verdict.vetoed[0]))
    sizes = actual.infeasibility, actual.kkt, largest(measured.step), measured.penalty
    cells = [
        f"{measured.iteration:4} {actual.objective:17.10g}",
        *(f"{each:7.1e}" for each in sizes),
    ]
    cells.append(f"{measured.lp_iterations:7} {np.count_nonzero(verdict.codes == 0):6}")
    return f"{' '.join(cells)}    ({STATUSES[verdict.status[0]]}) {'; '.join(events)}".rstrip()
