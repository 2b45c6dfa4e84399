"""Solve a model while writing an iteration log."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES
from engine.convergence.stops import NO_STOP, STOPS
from engine.convergence.user import Callback
from engine.measurement import Measurement, Stage, Total
from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.model.start import Start
from engine.path import is_too_dense, why_no_interior_phase
from engine.result import Result
from engine.solving import solve_from_seeds, solve_observed
from engine.support.errors import counted
from sweep.clients.remarks import held_back, nonunique_duals, optima_reached

Write = Callable[[str], object]
"""Takes one line of the log, without its newline."""

_SILENCE = 5.0
"""The seconds after which the log says that a long iteration is still under way."""
_DROPPED = "     the interior phase has lost its way, and its point is dropped"


def solve_logged(
    problem: Problem,
    controls: Mapping[str, float],
    write: Write | None,
    callback: Callback | None = None,
    start: Start | None = None,
    starts: int | None = None,
) -> tuple[Result, list[str]]:
    """Solve, and write a description of the model and then a line per stage and iteration. With
    the result come the lines to show after it. Without `write` there are neither."""
    if write is not None:
        _describe(problem, controls, write)
    if starts is not None:  # they run side by side, so none has a log
        result = solve_from_seeds(problem, controls, starts, callback, start)
        return result, [*optima_reached(result, starts), *nonunique_duals(result)] if write else []
    if write is None:
        return solve_observed(problem, controls, callback, start=start), []
    if reason := why_no_interior_phase(problem, controls, start):
        write(f"No interior phase comes first: {reason}.\n")
    write("iter         objective  infeas     kkt    step penalty  pivots unconv status")
    log = _IterationLog(write)
    result = solve_observed(problem, controls, callback, log.iteration, log.pulse, start=start)
    remarks = list(nonunique_duals(result))
    if not (result.converged or result.conflict) and log.last:
        remarks += held_back(problem, controls, result.stop, *log.last)
    return result, remarks


def _describe(problem: Problem, controls: Mapping[str, float], write: Write) -> None:
    write(
        f"{problem.name}: {'maximise' if problem.sense < 0 else 'minimise'} over "
        f"{counted(len(problem.variable_names), 'variable')} "
        f"({len(problem.nonlinear):,} nonlinear), "
        f"{counted(len(problem.row_names), 'row')}, {counted(len(problem.term_rows), 'term')}\n"
    )
    if is_too_dense(problem, controls):
        write("This model has too many second derivatives for Newton steps; expect a slow end.\n")


class _IterationLog:
    """Writes a line per interior stage and per iteration, and one every few seconds between."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._iteration, self._seconds = 0, 0.0
        self._stages: list[Stage] = []
        self.last: tuple[Measurement, Verdict] | None = None

    def iteration(self, measured: Measurement, verdict: Verdict) -> None:
        self._write_stages(measured.stages)
        self._iteration, self._seconds = measured.iteration, measured.seconds
        self.last = measured, verdict
        self._write(_line(measured, verdict))

    def pulse(self, spent: Total) -> None:
        self._write_stages(spent.stages)
        if spent.seconds >= self._seconds + _SILENCE:
            self._seconds = spent.seconds
            self._write(
                f"     working on iteration {self._iteration + 1}: {spent.seconds:.0f} s, "
                f"{counted(spent.lp_solves, 'LP')} and "
                f"{counted(spent.lp_iterations, 'pivot')} so far"
            )

    def _write_stages(self, stages: Sequence[Stage]) -> None:
        """A stage that has been written may since have become the last of a dropped phase."""
        written = self._stages
        if written and stages[len(written) - 1].outcome != written[-1].outcome:
            written[-1] = stages[len(written) - 1]
            self._write(_DROPPED)
        for stage in stages[len(written) :]:
            written.append(stage)
            self._seconds = max(self._seconds, stage.seconds)
            number = sum(each.iteration == stage.iteration for each in written)
            self._write(_stage_line(stage, number))
            if stage.outcome == "dropped":
                self._write(_DROPPED)


def _stage_line(stage: Stage, number: int) -> str:
    steps = counted(stage.steps, "step")
    return (
        f"   - {stage.objective:17.10g} {stage.infeasibility:7.1e} interior stage {number}: "
        f"barrier {stage.barrier:.1e}, {steps}{', unsolved' * (stage.outcome == 'unsolved')}"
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
