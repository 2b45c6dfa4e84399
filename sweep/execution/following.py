"""Follow a path to its end, and gather what else is known of where it should have stopped."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress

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
from sweep.execution.task import RunOptions
from sweep.spec.options import OptionValue
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Source

SolverOptions = Mapping[str, OptionValue]
TightRun = Callable[[SolverOptions], tuple[float, bool, bool]]
"""See `end_of_run`."""


def tight_options(solver: Source) -> SolverOptions | None:
    """Those with which it does not stop early, where they are known."""
    return TIGHT if solver.is_ipopt else definition_of(solver).tight


def follow(
    replay: Replay, solver: Source | None, options: RunOptions, beat: Callable[[], object]
) -> tuple[FollowedPath, bool]:
    """With whether it ended because the tightest tolerances held."""
    controls = _to_the_end(solver, replay.structure.tolerances, options)
    walked = walk(replay, Batch(controls), None, lambda *_: beat(), pulses=replay)
    last, stop = walked.cut_short[-1][1] if walked.cut_short else walked.history[-1], _stop(walked)
    followed = FollowedPath(walked.history, last.ticks, is_unbounded=stop == STOP["unbounded"])
    return followed, stop < len(STOP_TESTS) and not walked.cut_short


def evidence_for(
    replay: Replay,
    followed: FollowedPath,
    has_converged: bool,
    solver: Source,
    own: SolverOptions,
    tight_run: TightRun,
    reference: float | None,
    gap: float,
) -> Evidence:
    """A path that ends at its solver's own stop cannot show that stop to be early. So the solver is
    run again: with its tight options, or for want of those with none."""
    sense, tight, cost = replay.structure.sense, tight_options(solver), math.inf
    is_enough = has_converged or is_settled(followed.history, sense, gap)
    may_be_loose = tight is not None and any(
        own.get(name, tight[name]) != tight[name] for name in tight
    )
    if replay.ending == "solver" and not has_converged and (may_be_loose or not is_enough):
        options = {} if tight is None else {**own, **tight}
        if options == own:
            is_enough = tight is not None
        else:
            cost, is_claimed, is_stationary = tight_run(options)
            is_enough |= is_stationary or (is_claimed and tight is not None)
    if not is_enough and reference is not None:
        cost, is_enough = min(cost, sense * reference), True
    return Evidence(cost, is_enough)


def end_of_run(
    begin: Callable[[], ForeignPath], options: RunOptions, beat: Callable[[], object]
) -> tuple[float, bool, bool]:
    """The cost at which a solver ends by itself, whether it claims that point, and whether that is
    stationary. A run that fails, or ends infeasible, shows nothing."""
    with suppress(InputError):
        path = begin()
        controls = _to_the_end(None, path.structure.tolerances, options)
        controls |= {"ownstop": 1.0, "iterlimit": _most_iterations(options)}
        walked = walk(
            path, Batch(controls), None, lambda *_: beat(), pulses=path.work, watch=lambda _: beat()
        )
        end = walked.history[-1]
        if end.infeasibility <= FEASIBLE and walked.history[1:]:
            point = np.array([path.structure.sense * end.objective]), np.array([end.infeasibility])
            cost = float(yardsticks(*point)[-1, 0])
            return cost, _stop(walked) == STOP["solver"], end.kkt <= STATIONARY
    return math.inf, False, False


def _to_the_end(
    solver: Source | None, tolerances: tuple[str, ...], options: RunOptions
) -> dict[str, float]:
    """Ipopt is known to have an end of its own, and may reach it after standing still for longer
    than any test would wait. So may a solver that has its own tolerances."""
    controls = TO_THE_END | dict.fromkeys(tolerances, END_TOLERANCE)
    if solver:
        is_own = solver.is_ipopt or bool(tolerances)
        controls |= {"ownstop": float(is_own), "iterlimit": _most_iterations(options)}
    return controls | {"timelimit": options.longest_time}


def _most_iterations(options: RunOptions) -> float:
    return max(options.most_iterations, TO_THE_END["iterlimit"])


def _stop(walked: WalkResult) -> int:
    return int(walked.outcomes.stop[0])
