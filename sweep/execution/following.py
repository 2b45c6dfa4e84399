"""Follow a path to its end, and gather what else is known of where it should have stopped."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from engine.controls.ipopt import TIGHT
from engine.convergence.batch import Batch
from engine.convergence.stops import STOP, STOP_TESTS
from engine.incumbent import FEASIBLE, yardsticks
from engine.path import ForeignPath
from engine.support.errors import InputError
from engine.walk import WalkResult, walk
from sweep.execution.labels import END_TOLERANCE, STATIONARY, TO_THE_END, is_settled
from sweep.execution.replay import Evidence, FollowedPath, Replay
from sweep.execution.task import RunOptions, Task
from sweep.spec.options import OptionValue, solver_options
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Source

SolverOptions = Mapping[str, OptionValue]
Beat = Callable[[], object]

_BELIEVABLE = 1e-3
"""The most `kkt` at which a tight run is taken at its word."""


class RunEnd(NamedTuple):
    """Where a solver ends by itself. A run that fails, or ends infeasible, shows nothing."""

    cost: float = math.inf
    kkt: float = math.inf
    is_claimed: bool = False


def tight_options(solver: Source) -> SolverOptions | None:
    """Those with which it does not stop early, where they are known."""
    return TIGHT if solver.is_ipopt else definition_of(solver).tight


def follow(
    replay: Replay,
    task: Task,
    position: int,
    run_with: Callable[[SolverOptions], RunEnd],
    beat: Beat,
) -> FollowedPath:
    """The path of the setting at this position. How far other runs have gone does not count."""
    solver, tolerances = task.solver_at(position), replay.structure.tolerances
    controls = TO_THE_END | {"timelimit": task.options.longest_time}
    if solver:
        # Ipopt is known to have an end of its own, and may reach it after standing still for
        # longer than any test would wait. So may a solver that has its own tolerances.
        controls = _own_stop(tolerances, task.options)
        controls["ownstop"] = float(solver.is_ipopt or bool(tolerances))
    walked = walk(replay, Batch(controls), None, lambda *_: beat(), pulses=replay)
    last, stop = walked.cut_short[-1][1] if walked.cut_short else walked.history[-1], _stop(walked)
    evidence = None
    if solver:
        own = solver_options(task.settings.resolved(position), task.settings.options)
        evidence = _evidence(walked, replay.structure.sense, task, solver, own, run_with)
    return FollowedPath(walked.history, last.ticks, stop == STOP["unbounded"], evidence)


def _evidence(
    walked: WalkResult,
    sense: float,
    task: Task,
    solver: Source,
    own: SolverOptions,
    run_with: Callable[[SolverOptions], RunEnd],
) -> Evidence:
    """A path that ends at its solver's own stop cannot show that stop to be early. So the solver is
    run again: with its tight options over the path's own, and failing that with those alone."""
    stop, tight, cost = _stop(walked), tight_options(solver), math.inf
    if stop < len(STOP_TESTS) and not walked.cut_short:  # the tightest tolerances have held
        return Evidence(cost, is_enough=True)
    is_enough = is_settled(walked.history, sense, task.options.gap or 0.0)
    is_claimed = stop == STOP["solver"] or (stop == STOP["stalled"] and walked.ends_with_a_claim)
    may_be_loose = any(own.get(name, value) != value for name, value in (tight or {}).items())
    if (is_claimed or stop == STOP["no_progress"]) and (may_be_loose or not is_enough):
        for options in ({**own, **(tight or {})}, tight or {})[tight is None :]:
            end = _end_of(walked, sense, is_claimed) if options == own else run_with(options)
            cost = min(cost, end.cost if options != own else math.inf)
            # Only Ipopt's tight options are known to undo every loose one.
            most = math.inf if solver.is_ipopt else STATIONARY if tight is None else _BELIEVABLE
            if is_enough := is_enough or end.kkt <= (most if end.is_claimed else STATIONARY):
                break
    if not is_enough and task.reference is not None:
        return Evidence(min(cost, sense * task.reference), is_enough=True)
    return Evidence(cost, is_enough)


def end_of_run(begin: Callable[[], ForeignPath], options: RunOptions, beat: Beat) -> RunEnd:
    with suppress(InputError):
        path = begin()
        batch = Batch(_own_stop(path.structure.tolerances, options))
        walked = walk(
            path, batch, None, lambda *_: beat(), pulses=path.work, watch=lambda _: beat()
        )
        return _end_of(walked, path.structure.sense, _stop(walked) == STOP["solver"])
    return RunEnd()


def _end_of(walked: WalkResult, sense: float, is_claimed: bool) -> RunEnd:
    end = walked.history[-1]
    if not (end.infeasibility <= FEASIBLE and walked.history[1:]):
        return RunEnd()
    costs = yardsticks(np.array([sense * end.objective]), np.array([end.infeasibility]))
    return RunEnd(float(costs[-1, 0]), end.kkt, is_claimed)  # less what it may owe to a violation


def _own_stop(tolerances: tuple[str, ...], options: RunOptions) -> dict[str, float]:
    most = max(options.most_iterations, TO_THE_END["iterlimit"])
    limits = {"ownstop": 1.0, "iterlimit": most, "timelimit": options.longest_time}
    return TO_THE_END | dict.fromkeys(tolerances, END_TOLERANCE) | limits


def _stop(walked: WalkResult) -> int:
    return int(walked.outcomes.stop[0])
