"""One solve: a batch of one."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from engine.controls import ControlsLike, given_controls, parse_controls, resolve
from engine.convergence.batch import Batch
from engine.convergence.judge import Verdict
from engine.convergence.user import Callback
from engine.loading.sources import Loadable, load
from engine.measurement import Measurement, Total
from engine.model.problem import Problem
from engine.path import ForeignPath, ForeignSolver, Path, prepare
from engine.result import Result, result_of
from engine.support.interrupts import interruptible
from engine.walk import walk


def solve(
    model: Loadable | Problem,
    controls: ControlsLike | None = None,
    *,
    callback: Callback | None = None,
    **more_controls: object,
) -> Result:
    """Solve a model, a compiled one, or anything that `load` takes.

    Controls come as a mapping or a file's name, as keywords (which win), or both.
    """
    given = given_controls(controls) | parse_controls(more_controls)
    problem = model if isinstance(model, Problem) else Problem(load(model))
    return solve_observed(problem, resolve(given), callback)


@interruptible
def solve_observed(
    problem: Problem,
    controls: Mapping[str, float],
    callback: Callback | None = None,
    observe: Callable[[Measurement, Verdict], object] | None = None,
    watch: Callable[[Total], object] | None = None,
    solver: ForeignSolver | None = None,
) -> Result:
    """`observe` hears of each iteration, and `watch` of the work within a long one."""
    if solver is None:
        prepare(problem, controls)
    began = time.perf_counter()
    last: Verdict | None = None

    def remember(measured: Measurement, verdict: Verdict) -> None:
        nonlocal last
        last = verdict
        if observe is not None:
            observe(measured, verdict)

    path = ForeignPath(problem, controls, solver) if solver else Path(problem, controls)
    walked = walk(path, Batch(controls), callback, remember, pulses=path.work, watch=watch)
    result = result_of(problem, walked, last, path.work.total())
    has_ended = result.stop == path.ending or (solver is not None and path.ending is not None)
    return replace(
        result,
        seconds=time.perf_counter() - began,
        lp_seconds=path.work.lp_seconds,
        cause=path.cause(result.x, result.feasible) if has_ended else "",
    )
