"""Estimate a setting's figures on a set of models, with bootstrap intervals over their groups."""

import math
from collections.abc import Callable

import numpy as np

from engine.support.arrays import Floats, Indices
from sweep import signals
from sweep.analysis.statistics import from_mean_log, shifted_log
from sweep.calibration.goal import Goal, RunMetrics
from sweep.calibration.schema import FEWEST_GROUPS, Contender, Estimate, Rate

_RESAMPLES = 2000


class BootstrapEstimator:
    """Compares settings with the defaults, with tight tolerances, and with the solver's own stop.

    All metrics here have one row, with a column for each model in `groups`.
    """

    def __init__(
        self,
        groups: Indices,
        seed: int,
        goal: Goal,
        defaults: RunMetrics,
        tight: RunMetrics,
        own: RunMetrics | None = None,
    ) -> None:
        self._groups = np.unique(groups, return_inverse=True)[1]
        self._goal, self._defaults, self._tight, self._own = goal, defaults, tight, own
        count = self._groups.max() + 1
        drawn = np.random.default_rng(seed).integers(count, size=(_RESAMPLES, count))
        drawn += count * np.arange(_RESAMPLES)[:, None]
        self._draws = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape) * 1.0
        """How often each resample has drawn each group."""

    def contender(
        self, name: str, setting: str | None, metrics: RunMetrics, perfect: Floats
    ) -> Contender:
        """All the figures of one setting. `perfect` is the perfect rule's work on its paths."""
        logs, given_up = (
            shifted_log(metrics.work),
            self._goal.given_up(metrics.lost, self._defaults.lost),
        )

        def versus(work: Floats) -> Estimate:
            return self._estimate(_ratio, logs, shifted_log(work))

        return Contender(
            name=name,
            setting=setting,
            work=self._estimate(from_mean_log, logs),
            false_convergence=Rate.among(
                metrics.false.sum(), metrics.false.size, self._groups.max() + 1
            ),
            versus_defaults=versus(self._defaults.work),
            versus_tight=versus(self._tight.work),
            versus_perfect=self._versus_perfect(logs, perfect),
            versus_own_stop=versus(self._own.work) if self._own else None,
            lost=self._estimate(np.positive, metrics.lost),
            given_up=self._estimate(np.positive, given_up, least=-math.inf),
            worse=int(np.sum(given_up > 0)),
            better=int(np.sum(given_up < 0)),
        )

    def _versus_perfect(self, logs: Floats, perfect: Floats) -> Estimate:
        """The work relative to the perfect rule's. It covers only the models whose path has an
        accurate point, since elsewhere no stop is right."""

        def ratio(mine: Floats, theirs: Floats, share: Floats) -> Floats:
            share = np.maximum(share, 1e-12)
            return _ratio(mine / share, theirs / share)

        if not (known := ~np.isnan(perfect)).any():
            return Estimate(value=math.nan, low=0.0, high=math.inf)
        return self._estimate(
            ratio, logs * known, shifted_log(np.nan_to_num(perfect)) * known, known * 1.0
        )

    def _estimate(
        self, of_means: Callable[..., Floats], *samples: Floats, least: float = 0.0
    ) -> Estimate:
        """Estimate a function of the samples' means over the models, resampling whole groups."""
        signals.check()
        sizes = np.bincount(self._groups)
        totals = [np.bincount(self._groups, sample.ravel()) for sample in samples]
        value = float(of_means(*(total.sum() / sizes.sum() for total in totals)))
        low, high = least, math.inf
        if len(sizes) >= FEWEST_GROUPS:
            count, *sums = (np.einsum("rg,g", self._draws, each) for each in (sizes, *totals))
            low, high = np.percentile(of_means(*(each / count for each in sums)), [2.5, 97.5])
        return Estimate(value=round(value, 9), low=round(low, 9), high=round(high, 9))


def _ratio(mine: Floats, theirs: Floats) -> Floats:
    """The ratio of two shifted geometric means, given their mean logarithms."""
    return np.maximum(from_mean_log(mine), 1e-9) / np.maximum(from_mean_log(theirs), 1e-9)
