"""Estimate a setting's figures on a set of models, with intervals over their groups."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from engine.support.arrays import Floats, Indices
from sweep import signals
from sweep.analysis.intervals import MISS, Interval, effective_size, mean_interval
from sweep.analysis.statistics import SHIFT, from_mean_log, shifted_log
from sweep.calibration.goal import Goal, RunMetrics
from sweep.calibration.schema import Contender, Estimate, Rate

ACROSS_FOLDS = MISS / 10
"""Folds share their training models, so their errors go together (Bates, Hastie and Tibshirani,
2024). Aiming at this probability of a miss allows for twice the variance."""
_NEXT_TO_NONE = 1e-9


@dataclass(frozen=True)
class Estimator:
    """Compares settings with the defaults, with tight tolerances, and with the solver's own stop.

    All metrics here have one row, with a column for each model in `groups`.
    """

    groups: Indices
    goal: Goal
    defaults: RunMetrics
    tight: RunMetrics
    own: RunMetrics | None = None
    miss: float = MISS

    def contender(
        self, name: str, setting: str | None, metrics: RunMetrics, perfect: Floats
    ) -> Contender:
        """All the figures of one setting. `perfect` is the perfect rule's work on its paths."""
        signals.check()
        given_up = self.goal.given_up(metrics.lost, self.defaults.lost)[0]
        trials = effective_size(np.bincount(self.groups))
        logs = shifted_log(metrics.work[0])
        ends = mean_interval(logs, self.groups, miss=self.miss)
        work = np.maximum(from_mean_log(np.array([logs.mean(), *(ends or (0, math.inf))])), 0)
        return Contender(
            name=name,
            setting=setting,
            work=_estimate(*work),
            false_convergence=Rate.among(metrics.false.sum(), len(logs), trials, self.miss),
            versus_defaults=self._ratio(metrics.work[0], self.defaults.work[0]),
            versus_tight=self._ratio(metrics.work[0], self.tight.work[0]),
            versus_perfect=self._ratio(metrics.work[0], perfect[0]),
            versus_own_stop=self._ratio(metrics.work[0], self.own.work[0]) if self.own else None,
            lost=self._mean(metrics.lost[0], (0, 1)),
            given_up=self._mean(given_up, (-1, 1)),
            worse=int(np.sum(given_up > 0)),
            better=int(np.sum(given_up < 0)),
        )

    def _mean(self, shares: Floats, bounds: Interval) -> Estimate:
        unbounded = -math.inf if bounds[0] else 0, math.inf
        ends = mean_interval(shares, self.groups, bounds, self.miss)
        return _estimate(shares.mean(), *(ends or unbounded))

    def _ratio(self, mine: Floats, theirs: Floats) -> Estimate:
        """Of the shifted geometric means, on the models where they have a figure: the perfect rule
        has none on a path without an accurate point, since no stop is right there."""
        if not (known := ~np.isnan(theirs)).any():
            return _estimate(math.nan, 0, math.inf)
        logs = shifted_log(np.array([mine[known], theirs[known]]))
        means = np.maximum(from_mean_log(logs.mean(axis=1)), _NEXT_TO_NONE)
        # The delta method: what each model adds to the logarithm of the ratio.
        slopes = np.array([1, -1]) * (means + SHIFT) / means
        terms = slopes @ (logs - logs.mean(axis=1, keepdims=True))
        ends, ratio = mean_interval(terms, self.groups[known], miss=self.miss), means[0] / means[1]
        if ends is None or means.min() <= _NEXT_TO_NONE:
            return _estimate(ratio, 0, math.inf)
        with np.errstate(over="ignore"):
            return _estimate(ratio, *ratio * np.exp(ends))


def against_itself(contender: Contender, rivals: Mapping[str, str | None]) -> Contender:
    """With no doubt about the figures in which it is its own rival. `rivals` has the setting that
    each figure is relative to. Merely equal runs would leave room for chance."""
    own = (name for name, setting in rivals.items() if setting == contender.setting)
    exact = {name: _estimate(*[float(name != "given_up")] * 3) for name in own}
    return contender.model_copy(update=exact)


def _estimate(value: float, low: float, high: float) -> Estimate:
    return Estimate(value=round(value, 9), low=round(low, 9), high=round(high, 9))
