"""Confidence intervals for figures over models that come in groups of related ones.

Groups are the independent draws. Unequal ones are worth less than their number, so they count as
Kish's (1965) effective sample size.
"""

import math

import numpy as np

from engine.support.arrays import Floats, Indices, Integers

Interval = tuple[float, float]

MISS = 0.05
"""The probability that an interval misses the truth."""
FEWEST_GROUPS = 10
"""With fewer groups than this, their spread says more about the draw than about the models."""
_BEYOND, _LEAST = 1.5, math.log(2)
"""How far from the mean an unseen group may lie: half as far again as any value that was seen, and
at least a factor of two."""


def effective_size(sizes: Integers | Floats) -> float:
    """The number of equal groups that would tell as much as groups of these sizes."""
    return float(sizes.sum() ** 2 / np.square(sizes, dtype=float).sum())


def exact_interval(share: float, trials: float, miss: float = MISS) -> Interval:
    """The interval for a binomial share, after Clopper and Pearson (1934). A share that is no whole
    number of these trials is treated as by Korn and Graubard (1998)."""
    hits, misses = share * trials, (1 - share) * trials
    low = _beta_quantile(hits, misses + 1, miss / 2) if hits else 0.0
    return low, _beta_quantile(hits + 1, misses, 1 - miss / 2) if misses else 1.0


def mean_interval(
    values: Floats, groups: Indices, bounds: Interval | None = None, miss: float = MISS
) -> Interval | None:
    """The interval for the mean of values that lie within `bounds`, or None for too few groups.

    It is Gaffke's (2005): the groups' means are averaged with Dirichlet weights, beside one more
    group at a bound, which stands for what has not been seen. A beta distribution with the same two
    moments gives the quantile. Values without bounds are logarithms: their bound on each side lies
    `_BEYOND` the furthest value there.
    """
    sizes, totals = np.bincount(groups), np.bincount(groups, values)
    sizes, totals = sizes[sizes > 0], totals[sizes > 0]
    if len(sizes) < FEWEST_GROUPS:
        return None
    mean = float(values.mean())
    below, above = (max(_BEYOND * abs(end - mean), _LEAST) for end in (values.min(), values.max()))
    low, high = bounds or (mean - float(below), mean + float(above))
    shares = np.clip((totals / sizes - low) / (high - low), 0, 1)
    weights, count = sizes / sizes.sum(), effective_size(sizes)

    def upper(shares: Floats) -> float:
        first, second = ((count * (weights @ shares**power) + 1) / (count + 1) for power in (1, 2))
        if (variance := (second - first**2) / (count + 2)) <= 1e-15:
            return 1.0
        size = first * (1 - first) / variance - 1
        return _beta_quantile(first * size, (1 - first) * size, 1 - miss / 2)

    return high - (high - low) * upper(1 - shares), low + (high - low) * upper(shares)


def _beta_quantile(a: float, b: float, probability: float) -> float:
    from scipy.special import betaincinv  # slow to import

    return float(betaincinv(a, b, probability))
