"""WTOL's memory: the practical solution that a run may go back to."""

import numpy as np

from engine.convergence.batch import Batch
from engine.convergence.names import C
from engine.support.arrays import Flags, Floats, Integers


class SavedPoints:
    """Per setting, the saved iteration (0 for none) and the last that was significantly better."""

    def __init__(self, size: int) -> None:
        self.iteration = np.zeros(size, dtype=np.int64)
        self._cost = np.zeros(size)
        self._last_better = np.zeros(size, dtype=np.int64)

    def update(
        self,
        running: Integers,
        controls: Batch,
        tightening: Floats,
        status: Integers,
        iteration: int,
        cost: float,
    ) -> tuple[Flags, Flags]:
        """Which settings save this iteration, and which are due to restore an earlier one.

        `cost` is the objective, negated if it is maximised. It is significantly better when
        gain > wtol_a and gain > abs(saved) · wtol_r.
        """
        on = controls.switched_on("wtol") & (controls["wcount"] > 0)
        has_saved, saved_cost = self.iteration[running] > 0, self._cost[running]
        gain = saved_cost - cost
        better = (
            has_saved
            & (gain > controls.tolerance("wtol_a", tightening))
            & (gain > np.abs(saved_cost) * controls.tolerance("wtol_r", tightening))
        )
        saves = on & (status == C) & (better | ~has_saved)
        self.iteration[running[saves]] = iteration
        self._cost[running[saves]] = cost
        self._last_better[running[saves | better]] = iteration
        due = has_saved & (iteration - self._last_better[running] >= controls["wcount"])
        return saves, due

    def drop(self, settings: Integers) -> None:
        self.iteration[settings] = 0
