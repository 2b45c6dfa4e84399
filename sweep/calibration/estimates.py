"""Estimate a setting's figures on a set of models, with bootstrap intervals over their groups."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import stats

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
        self._seed, self._goal, self._defaults, self._tight = seed, goal, defaults, tight
        self._own = own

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

        def statistic(drawn: Indices, axis: int = -1) -> Floats:
            count = sizes[drawn].sum(axis)
            return of_means(*(total[drawn].sum(axis) / count for total in totals))

        every, low, high = np.arange(len(sizes)), least, math.inf
        if len(sizes) >= FEWEST_GROUPS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", stats.DegenerateDataWarning)
                low, high = stats.bootstrap(
                    (every,),
                    lambda drawn, axis: statistic(drawn.astype(np.intp), axis),
                    n_resamples=_RESAMPLES,
                    method="percentile",
                    rng=self._seed,
                ).confidence_interval
        value = float(statistic(every))
        return Estimate(value=round(value, 9), low=round(low, 9), high=round(high, 9))


def _ratio(mine: Floats, theirs: Floats) -> Floats:
    """The ratio of two shifted geometric means, given their mean logarithms."""
    return np.maximum(from_mean_log(mine), 1e-9) / np.maximum(from_mean_log(theirs), 1e-9)
