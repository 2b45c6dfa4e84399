"""Validation: the veto on a stop whose point misses a target, and its waiver."""

import numpy as np

from engine.convergence.batch import Batch, Column, distinct_of
from engine.incumbent import FEASIBLE, SIGNIFICANT
from engine.support.arrays import Flags, Floats, Integers

DECIDED_BY = (
    *("validationtarget_r", "validationtarget_k", "convergenceops"),
    *("validationfactor", "validationcount"),
)
_AT_ONCE = 32
"""Iterations whose misses are worked out together: all would take iterations × settings memory."""


def feasible(controls: Batch, infeasibility: Floats | float) -> Flags:
    """infeasibility ≤ validationtarget_r."""
    holds: Flags = infeasibility <= controls["validationtarget_r"]
    return holds


def optimal(controls: Batch, kkt: Floats | float) -> Flags:
    """kkt ≤ validationtarget_k."""
    holds: Flags = kkt <= controls["validationtarget_k"]
    return holds


def misses_a_target(controls: Batch, infeasibility: Floats | float, kkt: Floats | float) -> Flags:
    return (controls.switched_on("feasibility") & ~feasible(controls, infeasibility)) | (
        controls.switched_on("kkt") & ~optimal(controls, kkt)
    )


def is_beaten(controls: Batch, shortfall: Floats | float) -> Flags:
    """An earlier feasible point is better by more than validationtarget_k, and than SIGNIFICANT."""
    by_far: Flags = shortfall > np.maximum(controls["validationtarget_k"], SIGNIFICANT)
    return by_far & controls.switched_on("kkt")


def miss(controls: Batch, infeasibility: Column, kkt: Column) -> Floats:
    """The larger ratio of a measure to its target, among those switched on. NaN is infinite."""
    by_rows = infeasibility / controls["validationtarget_r"]
    by_kkt = kkt / controls["validationtarget_k"]
    ratio = np.maximum(
        np.where(controls.switched_on("feasibility"), by_rows, 0.0),
        np.where(controls.switched_on("kkt"), by_kkt, 0.0),
    )
    return np.where(np.isnan(ratio), np.inf, ratio)


class Waiver:
    """Against validationcount iterations ago, the smallest miss so far is not below
    (1 − validationfactor) times what it was, and the objective has gained no more than
    validationtarget_k, nor has it since halfway.

    Only the path can tell that there is no feasible point, so a veto stands until one is near.
    """

    def __init__(self, batch: Batch) -> None:
        first, self._groups = distinct_of(batch.groups(DECIDED_BY))
        self._distinct, self._iterations = batch.take(first), 0
        self._smallest = self._before = np.full(len(first), np.inf)
        """The smallest miss when last asked, and validationcount iterations before that."""

    def holds(self, infeasibilities: Floats, kkts: Floats, gains: Floats) -> Flags:
        """Per setting of the whole batch. The arguments are by iteration; `gains` is relative."""
        distinct, iterations = self._distinct, len(kkts)

        def least_miss(places: Integers) -> Floats:
            places = np.maximum(places, 0)
            least: Floats = miss(distinct, infeasibilities[places], kkts[places]).min(axis=0)
            return least

        earlier = iterations - distinct["validationcount"].astype(np.intp)
        then = np.maximum(earlier, 1) - 1
        unseen, self._iterations = np.arange(iterations - self._iterations)[:, None], iterations
        for first in range(0, len(unseen), _AT_ONCE):
            back = unseen[first : first + _AT_ONCE]
            self._smallest = np.minimum(self._smallest, least_miss(iterations - 1 - back))
            self._before = np.minimum(self._before, least_miss(then - back))
        shrunk = self._smallest < (1 - distinct["validationfactor"]) * self._before
        stuck: Flags = (earlier >= 1) & ~shrunk
        gain = np.maximum(gains[then], gains[(then + iterations) // 2])
        stuck = stuck & ~(gain > distinct["validationtarget_k"])
        nearest = np.fmin.reduce(infeasibilities)
        near = (nearest <= FEASIBLE) | feasible(distinct, nearest)
        holds: Flags = stuck & (near | ~distinct.switched_on("feasibility"))
        return holds[self._groups]
