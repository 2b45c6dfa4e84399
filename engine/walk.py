"""Walk one path for a batch of settings, until the last of them has stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from engine.convergence.batch import Batch
from engine.convergence.judge import Judge, Outcomes, Verdict
from engine.convergence.user import Callback
from engine.measurement import Iterate, Measurement, Structure, Summary, Total, summary_of
from engine.support.arrays import Integers
from engine.support.interrupts import interruptible

_PRUNING = 16
"""Iterations between two looks for points that no run can return any more."""


class Trajectory(Protocol):
    """A source of measurements: a live path, or a recorded one."""

    @property
    def structure(self) -> Structure: ...

    @property
    def start(self) -> Iterate: ...

    @property
    def ending(self) -> str | None:
        """Why the measurements ran out, once they have."""

    @property
    def total(self) -> Total | None:
        """What they had cost by then, where that is known."""

    def __iter__(self) -> Iterator[Measurement]: ...


class Pulses(Protocol):
    """What tells a watcher of a trajectory's work between two measurements."""

    watcher: Callable[[Total], object] | None


@dataclass(frozen=True)
class Walked:
    outcomes: Outcomes
    history: list[Summary]
    """By iteration; the first is the start."""
    points: dict[int, Iterate]
    """By iteration, for those that a run returns."""
    cut_short: list[tuple[Integers, Total]]
    """The settings that ended within an iteration, by their time limit or with the path, and
    their work by then."""


class _Abandoned(Exception):
    """No run is left to use the iteration that the path is working on."""


@interruptible
def walk(
    trajectory: Trajectory,
    batch: Batch,
    callback: Callback | None = None,
    observe: Callable[[Measurement, Verdict], object] | None = None,
    *,
    counting: bool = False,
    pulses: Pulses | None = None,
    watch: Callable[[Total], object] | None = None,
) -> Walked:
    """With `counting`, each verdict says how many variables have each code. `watch` hears the
    trajectory's `pulses`.

    An iteration counts for a run only if it is complete within the run's time limit. So a pulse
    only tells sooner what the next measurement would, and a recording is judged as its path was.
    """
    judge = Judge(trajectory.structure, trajectory.start, batch, callback, counting)
    history, points = [summary_of(trajectory.start)], {0: trajectory.start}
    cut_short: list[tuple[Integers, Total]] = []

    def check_the_time(spent: Total | Measurement) -> None:
        if (late := judge.expire(spent.seconds)) is not None:
            total = Total(spent.lp_solves, spent.lp_iterations, spent.seconds, spent.ticks)
            cut_short.append((late, total))
            if not len(judge.running):
                raise _Abandoned

    def watcher(spent: Total) -> None:
        check_the_time(spent)
        if watch is not None:
            watch(spent)

    if pulses is not None:
        pulses.watcher = watcher
    try:
        for measured in trajectory:
            check_the_time(measured)
            history.append(summary_of(measured.actual, measured))
            points[measured.iteration] = measured.actual
            verdict = judge.judge(measured)
            if observe is not None:
                observe(measured, verdict)
            if not len(judge.running):
                break
            if measured.iteration % _PRUNING == 0:
                points = {iteration: points[iteration] for iteration in judge.returnable()}
        else:
            if trajectory.total is not None:
                check_the_time(trajectory.total)
                cut_short.append((judge.running, trajectory.total))
    except _Abandoned:
        pass
    finally:
        if pulses is not None:
            pulses.watcher = None
    outcomes = judge.outcomes(trajectory.ending)
    return Walked(outcomes=outcomes, history=history, points=points, cut_short=cut_short)
