"""What is said after a solve, beyond its result: what held it back, and what else it found."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from engine.convergence.judge import Verdict
from engine.convergence.names import UNCONVERGED
from engine.convergence.stops import STOPS
from engine.measurement import Measurement
from engine.model.problem import Problem
from engine.result import Result
from engine.support.arrays import Floats, Indices
from engine.support.errors import counted, some_of

_MOST_LINES = 8
_TARGETS = {"infeasibility": "validationtarget_r", "kkt": "validationtarget_k"}


def held_back(
    problem: Problem,
    controls: Mapping[str, float],
    stop: str,
    measured: Measurement,
    verdict: Verdict,
) -> Iterator[str]:
    """Why the run did not converge at this iteration, which was its last."""

    def variables(places: Indices, heading: str, numbers: Floats) -> Iterator[str]:
        rows = [
            [problem.variable_names[index], f"{measured.actual.x[index]:.6g}"]
            + [f"{each[at]:.2g}" for each in (measured.step, numbers)]
            for at, index in zip(places, problem.nonlinear[places], strict=True)
        ]
        return _table(["variable", "value", "step", heading], rows)

    of_all = f"of {counted(len(problem.nonlinear), 'nonlinear variable')}"
    if len(places := np.flatnonzero(verdict.codes[:, 0] == UNCONVERGED)):
        relative = np.abs(measured.step) / np.maximum(1, np.abs(measured.assumed))
        yield f"Unconverged at iteration {measured.iteration}: {len(places)} {of_all}."
        order = np.argsort(-relative[places], kind="stable")
        yield from variables(places[order], "relative step", relative)
    if active := int(verdict.active_step_bounds[0]):
        costs = measured.step_bound_multipliers
        yield f"On an active step bound at iteration {measured.iteration}: {active} {of_all}."
        yield from variables(np.argsort(-costs, kind="stable")[:active], "reduced cost", costs)
    if verdict.vetoed[0] or stop == "no_progress":
        test = STOPS[verdict.proposal[0]]
        misses = [
            f"{name} {value:.2g} misses {target} = {controls[target]:g}"
            for name, target in _TARGETS.items()
            if not (value := getattr(measured.actual, name)) <= controls[target]
        ]
        if test == "wtol":  # it proposes another point than this one
            misses = ["the saved point misses a target, or an earlier one is better"]
        cause = " and ".join(misses) or "an earlier feasible point is better"
        yield f"At iteration {measured.iteration} the test {test} held, but was vetoed: {cause}."


def optima_reached(result: Result, starts: int) -> Iterator[str]:
    converged = sum(len(each.seeds) for each in result.optima)
    count = len(result.optima)
    reached = f", to {counted(count, 'optimum', 'distinct optima')}" * bool(count)
    seeds = f"{converged} of {counted(starts, 'seed')}"
    yield f"{seeds} converged{reached}. This is seed {result.startseed}."
    if count:
        rows = [
            [f"{each.objective:.10g}", some_of(list(map(str, each.seeds)))]
            for each in result.optima
        ]
        yield from _table(["objective", "seeds"], rows, most=20)


def nonunique_duals(result: Result) -> Iterator[str]:
    """Only a solution has duals of which this can be told."""
    if result.feasible and result.optimal and not result.unique_duals.all():
        names = [result.row_names[row] for row in np.flatnonzero(~result.unique_duals)]
        yield (
            f"Duals that are not unique, in {len(names):,} of "
            f"{counted(len(result.row_names), 'row')}: {some_of(names, 5)}."
        )


def _table(
    columns: Sequence[str], rows: Sequence[Sequence[str]], most: int = _MOST_LINES
) -> Iterator[str]:
    lines = [columns, *rows[:most]]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        yield f"  {'  '.join(map(str.ljust, line, widths))}".rstrip()
    if len(rows) > most:
        yield f"  and {len(rows) - most:,} more"
