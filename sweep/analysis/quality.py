"""How good a run's answer is: beside the end of its own path, and beside the best that is known.

A *cost* is the objective, negated if it is maximised.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from engine.incumbent import FEASIBLE, best_of, yardsticks
from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.columns import among, numbers

Runs: TypeAlias = pa.RecordBatch | pa.Table

COLUMNS = (
    *("stop", "maximize", "objective", "infeasibility", "reference"),
    *("label", "path_best", "perfect_iterations"),
)
"""What the functions here read."""
OPTIMAL, AT_REFERENCE = 1e-5, 1e-4
SIZEABLE_WORK, SIZEABLE_FALSE, SIZEABLE_LOSS = 0.02, 0.01, 0.001


def falsely_stopped(runs: Runs) -> Flags:
    """A claim that was wrong, or giving up on a path that does reach an accurate point."""
    gave_up = among(runs["label"], "not_converged") & ~np.isnan(numbers(runs["perfect_iterations"]))
    return among(runs["label"], "too_early", "infeasible_claim") | gave_up


def solved(runs: Runs) -> Flags:
    """By the point alone, whatever its solver claims. It also reads `kkt` and `reference_gap`."""
    is_good = (numbers(runs["kkt"]) <= OPTIMAL) | (numbers(runs["reference_gap"]) <= AT_REFERENCE)
    return (numbers(runs["infeasibility"]) <= FEASIBLE) & is_good


def as_cost(runs: Runs, column: str) -> Floats:
    return np.where(numbers(runs["maximize"]) == 1, -1, 1) * numbers(runs[column])


def costs_of(runs: Runs) -> Floats:
    """Infinite where a run failed or its point is infeasible, and −∞ where it found no end."""
    costs = as_cost(runs, "objective")
    costs = np.where((numbers(runs["infeasibility"]) <= FEASIBLE) & ~np.isnan(costs), costs, np.inf)
    return np.where(among(runs["stop"], "unbounded"), -np.inf, costs)


def lost(costs: Floats, best: Floats, gap: float) -> Floats:
    """(cost − best) / max(1, abs(best), abs(cost)), from 0 within the gap to 1 without a feasible
    point. Nothing is lost on a model that has no best."""
    with np.errstate(invalid="ignore"):
        share = (costs - best) / np.maximum(np.maximum(np.abs(costs), np.abs(best)), 1)
        share = np.where(costs == np.inf, 1, np.minimum(share, 1))
        return np.where(np.isfinite(best) & (share > gap), share, 0.0)


def matters(
    work: Floats, false: Floats, lost: Floats, starts: Sequence[int] | Indices = (0,)
) -> bool:
    """Whether settings differ by enough to care in any of these means, within one of the stretches
    that have these `starts`."""
    means = np.array([work, false, lost])
    least, most = (end.reduceat(means, starts, axis=1) for end in (np.minimum, np.maximum))
    (work_by, false_by, lost_by), cheapest = most - least, least[0]
    by_work = work_by > SIZEABLE_WORK * cheapest
    return bool((by_work | (false_by >= SIZEABLE_FALSE) | (lost_by >= SIZEABLE_LOSS)).any())


class Bests:
    """Per model, the least cost that a path or the reference has reached."""

    def __init__(self, models: int, labelled: bool) -> None:
        self._least, self._labelled = np.full((3, models), np.inf), labelled

    def add(self, runs: Runs, models: Indices) -> None:
        """`models` has the place of each run's."""
        ran = ~np.isnan(numbers(runs["maximize"]))
        known = np.fmin(as_cost(runs, "reference"), as_cost(runs, "path_best"))
        found = yardsticks(known, np.where(ran, 0.0, np.inf))
        if not self._labelled:
            returned = yardsticks(as_cost(runs, "objective"), numbers(runs["infeasibility"]))
            found = np.minimum(found, returned)
        found[:, among(runs["stop"], "unbounded")] = -np.inf
        for least, costs in zip(self._least, found, strict=True):
            np.minimum.at(least, models, costs)

    @property
    def costs(self) -> Floats:
        return best_of(self._least)
