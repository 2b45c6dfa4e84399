"""How many actors the work that is left is worth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_SECONDS_FOR_A_FREE_CPU = 2.0
"""About what it costs to start an actor."""
_SECONDS_FOR_A_NEW_CPU = 60.0
"""About what it costs to start a machine."""


@dataclass(frozen=True)
class Outlook:
    under_way: Sequence[float]
    """The seconds that each task has had, which is also the best guess at what it has left."""
    tasks: int
    """How many more could be under way."""
    seconds: float
    """Of the work that is not under way."""

    @property
    def most_actors(self) -> int:
        return len(self.under_way) + self.tasks

    def actors_worth(self, cpus_at_hand: int) -> int:
        """Any beyond the CPUs at hand would make an autoscaler start machines."""
        at_hand = min(self._kept_busy_for(_SECONDS_FOR_A_FREE_CPU), cpus_at_hand)
        return min(max(at_hand, self._kept_busy_for(_SECONDS_FOR_A_NEW_CPU), 1), self.most_actors)

    def _kept_busy_for(self, seconds: float) -> int:
        work = self.seconds + sum(min(each, seconds) for each in self.under_way)
        return math.ceil(work / seconds)
