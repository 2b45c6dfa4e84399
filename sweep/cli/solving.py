"""The subcommand `solve`."""

import json
import math
from dataclasses import asdict
from pathlib import Path

from engine.controls import CONTROLS, DEFAULTS, Given, given_controls, parse_assignments, resolve
from engine.loading.references import find_reference
from engine.loading.sources import load
from engine.loading.starts import read_start
from engine.loading.user_code import guarded, load_function
from engine.model.problem import Problem
from engine.path import Conflict
from engine.result import Result
from engine.support.arrays import Floats
from engine.support.errors import InputError, counted, located
from sweep.cli.output import show, show_table, suggest
from sweep.clients.log import solve_logged

_SCALARS = (
    *("stop", "status", "converged", "feasible", "optimal", "objective", "infeasibility", "kkt"),
    *("iterations", "returned_iteration", "lp_solves", "lp_iterations", "seconds", "message"),
)
_ROWS_SHOWN = 10


def solve_one(
    source: str,
    assignments: list[str],
    file: Path | None,
    callback: str | None,
    start_file: Path | None,
    starts: int | None,
    as_json: bool,
    verbose: bool,
) -> None:
    """Solve one model, and print either its log and result or one JSON object."""
    given = given_controls(file) | parse_assignments(assignments)
    controls = resolve(given)
    reference = find_reference(callback) if callback else None
    if callback and not reference:
        raise InputError(f"--callback: {callback!r} is not of the form FILE.py:FUNCTION")
    user_test = guarded(load_function(reference), reference.file) if reference else None
    model = load(source)
    with located(source):
        problem = Problem(model)
    start = read_start(start_file, problem) if start_file else None
    write = None if as_json else show
    result, remarks = solve_logged(problem, controls, write, user_test, start, starts)
    if as_json:
        show(json.dumps(_as_json(result, given), allow_nan=False))
    else:
        if starts is None:  # there was a log
            show()
        _show_details(result, remarks, None if verbose else _ROWS_SHOWN)
        _show_verdict(result)
        suggest(_next_step(result, starts))


def _show_details(result: Result, remarks: list[str], most: int | None) -> None:
    values = [
        [name, f"{value:.10g}"] for name, value in zip(result.variable_names, result.x, strict=True)
    ]
    _show_some(["variable", "value"], values, most)
    show()
    if result.conflict:
        _show_conflict(result.conflict, most)
    if remarks:
        show("\n".join([*remarks, ""]))


def _show_verdict(result: Result) -> None:
    def target(met: bool) -> str:
        return "meets its target" if met else "misses its target"

    message = result.message
    if result.conflict:  # the table reads better
        message = message.replace(str(result.conflict), "see the conflict above")
    show(f"{'Converged' if result.converged else 'Not converged'} ({result.stop}): {message}.")
    show(
        f"  objective      {result.objective:.10g}, at iteration {result.returned_iteration}, "
        f"status ({result.status})"
    )
    show(f"  infeasibility  {result.infeasibility:.2g}, {target(result.feasible)}")
    show(f"  kkt            {result.kkt:.2g}, {target(result.optimal)}")
    show(
        f"  work           {counted(result.iterations, 'iteration')}, "
        f"{counted(result.lp_solves, 'LP')}, {result.seconds:.3g} s"
    )


def _next_step(result: Result, starts: int | None) -> str:
    if result.conflict and result.conflict.certain:
        return "relax the rows or bounds above."
    if starts is not None:
        return f"leave out --starts and add --set startseed={result.startseed} to see this log."
    if result.converged:
        return "--starts 8 looks for a better optimum, and --json gives the duals too."
    return "--set changes a limit or another control, and --starts 8 tries other starts."


def _show_conflict(conflict: Conflict, most: int | None) -> None:
    if conflict.certain:
        show("These rows and bounds contradict each other for certain.")
    elif conflict.local:
        show("These rows and bounds conflict locally, so another startseed may do better.")
    else:
        show("These rows and bounds seem to conflict, but that is not certain.")
    alone = "ends it if moved by" + ", to first order" * conflict.local
    members = [[each.kind, str(each), f"{each.amount:.10g}"] for each in conflict.members]
    _show_some(["kind", "bound", alone], members, most)
    further = "There are further conflicts. " * conflict.further
    show(f"\n{further}For {'all' if conflict.local else 'the linear'} rows to hold, relax these.")
    moves = [[each.kind, str(each), f"{each.amount:.10g}"] for each in conflict.relaxation]
    _show_some(["kind", "bound", "by"], moves, most)
    show()


def _show_some(columns: list[str], rows: list[list[str]], most: int | None) -> None:
    show_table(columns, shown := rows[:most])
    if more := len(rows) - len(shown):
        show(f"and {more:,} more; --verbose lists them all")


def _as_json(result: Result, given: Given) -> dict[str, object]:
    """The result and its controls as JSON values, with null for a number that is not finite."""

    def strict(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    def strict_table(pairs: list[tuple[str, object]]) -> dict[str, object]:
        return {name: strict(value) for name, value in pairs}

    def numbers(values: Floats | None) -> list[object] | None:
        return None if values is None else [strict(value) for value in values.tolist()]

    return {name: strict(getattr(result, name)) for name in _SCALARS} | {
        "x": numbers(result.x),
        "duals": numbers(result.duals),
        "step_bounds": numbers(result.step_bounds),
        "variables": result.variable_names,
        "rows": result.row_names,
        "codes": result.codes,
        "unique_duals": result.unique_duals.tolist(),
        "conflict": result.conflict and asdict(result.conflict, dict_factory=strict_table),
        "startseed": result.startseed,
        "optima": [
            {"objective": strict(each.objective), "seeds": each.seeds} for each in result.optima
        ],
        "controls": {
            name: CONTROLS[name].domain.show(value)
            for name, value in resolve(given).items()
            if not CONTROLS[name].expert or name in given or value != DEFAULTS[name]
        },
    }
