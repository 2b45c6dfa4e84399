"""Statistics for benchmarks. In a matrix, rows are solvers and columns are problems."""

import numpy as np

from engine.support.arrays import Floats, Indices

SHIFT = 10.0
"""Keeps problems that take next to no work from dominating a geometric mean."""
WORK_NAMES = {
    "iterations": "iterations",
    "lp_solves": "LP solves",
    "lp_iterations": "simplex pivots",
    "ticks": "ticks",
    "seconds": "milliseconds",
}


def shifted_log(work: Floats) -> Floats:
    return np.log(work + SHIFT)


def from_mean_log(mean: Floats) -> Floats:
    """The shifted geometric mean, given the mean of `shifted_log`."""
    return np.exp(mean) - SHIFT


def shifted_geometric_mean(work: Floats, axis: int = -1) -> Floats:
    """(Π (work + s))^(1/n) − s."""
    return from_mean_log(shifted_log(work).mean(axis=axis))


def standard_error(samples: Floats) -> Floats:
    """The standard error of each row's mean."""
    error: Floats = samples.std(axis=1) / np.sqrt(max(samples.shape[1] - 1, 1))
    return error


def pareto_front(work: Floats, error: Floats) -> Indices:
    """The indices of the points that no other point dominates, by rising error.

    Of equal points, only the first is kept.
    """
    order = np.lexsort((work, error))
    least_before = np.append(np.inf, np.minimum.accumulate(work[order])[:-1])
    return order[work[order] < least_before]


def performance_profiles(work: Floats) -> list[tuple[Floats, Floats]]:
    """Per solver, the share of problems solved within a factor of the best (Dolan and Moré, 2002).

    Work is infinite where a solver failed.
    """
    work = np.maximum(work, 1.0)
    with np.errstate(invalid="ignore"):
        return [_cumulative(ratios) for ratios in work / work.min(axis=0)]


def data_profiles(work: Floats) -> list[tuple[Floats, Floats]]:
    """Per solver, the share of problems solved within a budget (Moré and Wild, 2009)."""
    return [_cumulative(row) for row in work]


def _cumulative(values: Floats) -> tuple[Floats, Floats]:
    """The empirical distribution: each distinct finite value, and the share that is no larger."""
    steps, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return steps, np.cumsum(counts) / len(values)
