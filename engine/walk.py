"""Walk one path for a batch of settings, until the last of them has stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from engine.convergence.batch import Batch
from engine.convergence.judge import Judge, Outcomes, Verdict
from engine.convergence.user import Callback
from engine.measurement import Iterate, Measurement, Structure, Summary, Total, summary_of
from engine.support.arrays import Integers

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


@dataclass(frozen=True)
class Walked:
    outcomes: Outcomes
    history: list[Summary]
    """By iteration; the first is the start."""
    points: dict[int, Iterate]
    """By iteration, for those that a run returns."""
    outlasting: Integers
    """The settings that were still running when the path ended."""
    total: Total | None
    """Their work."""


def walk(
    trajectory: Trajectory,
    batch: Batch,
    callback: Callback | None = None,
    observe: Callable[[Measurement, Verdict], object] | None = None,
    *,
    counting: bool = False,
) -> Walked:
    """With `counting`, each verdict says how many variables have each code."""
    judge = Judge(trajectory.structure, trajectory.start, batch, callback, counting)
    history, points = [summary_of(trajectory.start)], {0: trajectory.start}
    for measured in trajectory:
        history.append(summary_of(measured.actual, measured))
        points[measured.iteration] = measured.actual
        verdict = judge.judge(measured)
        if observe is not None:
            observe(measured, verdict)
        if not len(judge.running):
            break
        if measured.iteration % _PRUNING == 0:
            points = {iteration: points[iteration] for iteration in judge.returnable()}
    return Walked(
        outcomes=judge.outcomes(trajectory.ending),
        history=history,
        points=points,
        outlasting=judge.running,
        total=trajectory.total,
    )
