"""Learn then Test (Angelopoulos, Bates, Candès, Jordan and Lei, 2021), in a fixed sequence.

The settings are put in order without a look at the held-out models, and then tested on them in
that order until one fails. To return a setting whose true rate is over the budget, the first such
setting in the order must have passed. It does so with a probability of at most 1 − confidence,
however many there are.
"""

import math

import numpy as np
from scipy.special import betaincinv

from engine.support.arrays import Flags, Indices


def false_groups(false: Flags, groups: Indices) -> Indices:
    """For each setting, the number of groups in which any model stops falsely.

    Groups count as independent trials, which related models are not.
    """
    members = np.unique(groups)[:, None] == groups
    counts: Indices = np.count_nonzero(false.astype(np.int64) @ members.T.astype(np.int64), axis=1)
    return counts


def upper_bound(false: int, groups: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound on the true rate, from `false` of `groups` trials."""
    return float(betaincinv(false + 1, groups - false, confidence)) if false < groups else 1.0


def groups_needed(budget: float, confidence: float, false: int = 0) -> int:
    """The fewest groups among which `false` false ones still give a bound within the budget."""
    rough = math.log1p(-confidence) / math.log1p(-budget) if budget < 1 else 0
    low = high = max(int(rough) - 1, false)
    while not high or upper_bound(false, high, confidence) > budget:
        low, high = high, 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if upper_bound(false, middle, confidence) <= budget else (middle, high)
        )
    return high
