"""Walk one path for a batch of settings, until the last of them has stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from engine.convergence.batch import Batch
from engine.convergence.judge import Judge, Outcomes, Verdict
from engine.convergence.user import Callback
from engine.measurement import Iterate, Measurement, Structure, Total
from engine.support.arrays import Integers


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
    iterates: list[Iterate]
    """By iteration; the first is the start."""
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
    iterates = [trajectory.start]
    for measured in trajectory:
        iterates.append(measured.actual)
        verdict = judge.judge(measured)
        if observe is not None:
            observe(measured, verdict)
        if not len(judge.running):
            break
    return Walked(
        outcomes=judge.outcomes(trajectory.ending),
        iterates=iterates,
        outlasting=judge.running,
        total=trajectory.total,
    )
