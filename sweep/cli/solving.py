"""`solve`: the iteration log, the closing lines and the JSON."""

import json
import math
from pathlib import Path

import numpy as np

from engine.controls import CONTROLS, DEFAULTS, Given, parse_assignments, read_controls, resolve
from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES
from engine.convergence.stops import NO_STOP, STOPS
from engine.loading.references import find_reference
from engine.loading.sources import load
from engine.loading.user_code import load_callback
from engine.measurement import Measurement, Total
from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.path import is_too_dense
from engine.solving import Result, solve_observed
from engine.support.errors import InputError, located
from sweep.cli.output import show, show_table

_SCALARS = (
    *("stop", "status", "converged", "feasible", "optimal", "objective", "infeasibility", "kkt"),
    *("iterations", "returned_iteration", "lp_solves", "lp_iterations", "seconds", "message"),
)
_MOST_VALUES = 30
_SILENCE = 5.0
"""The most seconds between two lines of the log, while the path gives signs of life."""


def solve_one(
    source: str, assignments: list[str], file: Path | None, callback: str | None, as_json: bool
) -> None:
    given = (read_controls(file) if file else {}) | parse_assignments(assignments)
    controls = resolve(given)
    reference = find_reference(callback) if callback else None
    if callback and not reference:
        raise InputError(f"--callback: {callback!r} is not of the form FILE.py:FUNCTION")
    user_test, model = load_callback(reference) if reference else None, load(source)
    with located(source):
        problem = Problem(model)
    if as_json:
        show(
            json.dumps(
                _as_json(solve_observed(problem, controls, user_test), given), allow_nan=False
            )
        )
        return
    show(
        f"{problem.name}: {'maximise' if problem.sense < 0 else 'minimise'} over "
        f"{len(problem.variable_names)} variables ({len(problem.nonlinear)} nonlinear), "
        f"{len(problem.row_names)} rows, {len(problem.term_rows)} terms\n"
    )
    if is_too_dense(problem, controls):
        show("This model has too many second derivatives for Newton steps; expect a slow end.\n")
    show("iter         objective  infeas     kkt    step penalty  pivots unconv status")
    log = Log()
    _conclude(solve_observed(problem, controls, user_test, log.iteration, log.pulse))


class Log:
    """A line per iteration, and one now and then within a long one."""

    def __init__(self) -> None:
        self._iteration, self._seconds = 0, 0.0

    def iteration(self, measured: Measurement, verdict: Verdict) -> None:
        self._iteration, self._seconds = measured.iteration, measured.seconds
        show(_line(measured, verdict))

    def pulse(self, spent: Total) -> None:
        if spent.seconds >= self._seconds + _SILENCE:
            self._seconds = spent.seconds
            show(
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


def _conclude(result: Result) -> None:
    def target(met: bool) -> str:
        return "meets its target" if met else "misses its target"

    show(
        f"\n{'Converged' if result.converged else 'Not converged'} ({result.stop}): "
        f"{result.message}."
    )
    show(
        f"  objective      {result.objective:.10g}, at iteration {result.returned_iteration}, "
        f"status ({result.status})"
    )
    show(f"  infeasibility  {result.infeasibility:.2g}, {target(result.feasible)}")
    show(f"  kkt            {result.kkt:.2g}, {target(result.optimal)}")
    show(
        f"  work           {result.iterations} iterations, {result.lp_solves} LPs, "
        f"{result.seconds:.3g} s\n"
    )
    values = [
        [name, f"{value:.10g}"] for name, value in zip(result.variable_names, result.x, strict=True)
    ]
    show_table(["variable", "value"], values[:_MOST_VALUES])
    if len(values) > _MOST_VALUES:
        show(f"and {len(values) - _MOST_VALUES} more; --json gives them all")


def _as_json(result: Result, given: Given) -> dict[str, object]:
    def strict(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {name: strict(getattr(result, name)) for name in _SCALARS} | {
        "x": [strict(value) for value in result.x.tolist()],
        "duals": [strict(value) for value in result.duals.tolist()],
        "variables": result.variable_names,
        "codes": result.codes,
        "controls": {
            name: CONTROLS[name].domain.show(value)
            for name, value in resolve(given).items()
            if not CONTROLS[name].expert or name in given or value != DEFAULTS[name]
        },
    }
