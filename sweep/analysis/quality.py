"""Measures of a run's answer, against the end of its own path and against the best known objective.

A *cost* is the objective, negated if it is maximised.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from engine.incumbent import FEASIBLE, best_of, yardsticks
from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.columns import as_floats, is_in, is_true

Runs: TypeAlias = pa.RecordBatch | pa.Table

COSTS = ("stop", "maximize", "objective", "infeasibility", "reference", "path_best")
"""The columns of `runs` that `costs_of` and `BestCosts` read."""
COLUMNS = (*COSTS, "label", "perfect_iterations")
"""The columns of `runs` that the functions here read."""
OPTIMAL, AT_REFERENCE = 1e-5, 1e-4
"""A point counts as solved at this kkt, or at this gap to the reference objective."""
SAME_ANSWER = 1e-6
"""Objectives this close, relative to max(1, abs(objective)), are the same answer."""
SIZEABLE_WORK, SIZEABLE_FALSE, SIZEABLE_LOSS = 0.02, 0.01, 0.001
"""The least differences that `matters` counts: in relative work, in the share of false stops, and
in the share of the objective that is lost."""


def falsely_stopped(runs: Runs) -> Flags:
    """Which runs claim convergence wrongly or with nothing to bear it out, or give up on a path
    that has an accurate point."""
    gave_up = is_in(runs["label"], "not_converged") & ~np.isnan(
        as_floats(runs["perfect_iterations"])
    )
    return is_in(runs["label"], "too_early", "infeasible_claim", "unjudged") | gave_up


def solved(runs: Runs) -> Flags:
    """Which runs returned a feasible point that is optimal or at the reference objective, whatever
    their solver claims. Besides `COLUMNS`, it reads `kkt` and `reference_gap`."""
    is_good = (as_floats(runs["kkt"]) <= OPTIMAL) | (
        as_floats(runs["reference_gap"]) <= AT_REFERENCE
    )
    return (as_floats(runs["infeasibility"]) <= FEASIBLE) & is_good


def succeeded(runs: Runs, labelled: bool) -> Flags:
    """Which runs are accurate; in a sweep without labels, which converged."""
    return is_in(runs["label"], "accurate") if labelled else is_true(runs["converged"])


def at_reference(runs: Runs) -> Flags:
    """Which runs are `feasible`, with a small `reference_gap`."""
    return (as_floats(runs["reference_gap"]) <= AT_REFERENCE) & is_true(runs["feasible"])


def as_cost(runs: Runs, column: str) -> Floats:
    """A column of objectives as costs."""
    return np.where(is_true(runs["maximize"]), -1, 1) * as_floats(runs[column])


def costs_of(runs: Runs) -> Floats:
    """Each run's cost: +∞ if it failed or its point is infeasible, and −∞ if it ended unbounded."""
    costs = as_cost(runs, "objective")
    costs = np.where(
        (as_floats(runs["infeasibility"]) <= FEASIBLE) & ~np.isnan(costs), costs, np.inf
    )
    return np.where(is_in(runs["stop"], "unbounded"), -np.inf, costs)


def lost(costs: Floats, best: Floats, gap: float) -> Floats:
    """The share of the best known objective that each run misses.

    It is (cost − best) / max(1, abs(best), abs(cost)), but 0 within the gap and 1 without a
    feasible point. Nothing is lost on a model that has no best.
    """
    with np.errstate(invalid="ignore"):
        share = (costs - best) / np.maximum(np.maximum(np.abs(costs), np.abs(best)), 1)
        share = np.where(costs == np.inf, 1, np.minimum(share, 1))
        return np.where(np.isfinite(best) & (share > gap), share, 0.0)


def matters(
    work: Floats, false: Floats, lost: Floats, starts: Sequence[int] | Indices = (0,)
) -> bool:
    """Whether settings differ by a sizeable amount in mean work, false stops or objective lost.

    The settings are cut into slices that begin at `starts`, and compared only within a slice.
    """
    means = np.array([work, false, lost])
    least, most = (end.reduceat(means, starts, axis=1) for end in (np.minimum, np.maximum))
    (work_by, false_by, lost_by), cheapest = most - least, least[0]
    by_work = work_by > SIZEABLE_WORK * cheapest
    return bool((by_work | (false_by >= SIZEABLE_FALSE) | (lost_by >= SIZEABLE_LOSS)).any())


class BestCosts:
    """Collects, for each model, the least cost that any path or the reference has reached."""

    def __init__(self, models: int, labelled: bool) -> None:
        self._least, self._labelled = np.full((3, models), np.inf), labelled

    def add(self, runs: Runs, models: Indices) -> None:
        """Take these runs into account. `models` has the index of each run's model."""
        ran = ~np.isnan(as_floats(runs["maximize"]))
        known = np.fmin(as_cost(runs, "reference"), as_cost(runs, "path_best"))
        found = yardsticks(known, np.where(ran, 0.0, np.inf))
        if not self._labelled:
            returned = yardsticks(as_cost(runs, "objective"), as_floats(runs["infeasibility"]))
            found = np.minimum(found, returned)
        found[:, is_in(runs["stop"], "unbounded")] = -np.inf
        for least, costs in zip(self._least, found, strict=True):
            np.minimum.at(least, models, costs)

    @property
    def costs(self) -> Floats:
        return best_of(self._least)

    def costs_of(self, models: Indices) -> Floats:
        return best_of(self._least[:, models])
