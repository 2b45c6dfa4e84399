"""What makes one setting better than another. The race and the search both rank by this."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.statistics import from_mean_log, shifted_log, standard_error
from sweep.spec.schema import CalibrateTable

ALLOWANCE = 1e-3
"""The allowance where path controls vary and the spec states none."""


class RunMetrics(NamedTuple):
    """What a calibration measures of each run, with a row per setting and a column per model."""

    work: Floats
    false: Flags
    lost: Floats
    """The share of the best known objective that a run misses."""

    def of(self, rows: Indices | slice, models: Indices | slice = slice(None)) -> "RunMetrics":
        """The metrics of some of the settings on some of the models."""
        return RunMetrics._make(each[rows][:, models] for each in self)


class MeanMetrics(NamedTuple):
    """Metrics averaged over the models, with an entry per setting."""

    work: Floats
    false: Floats
    lost: Floats
    aim: Floats
    """What the goal minimises: the work, or the objective lost in units of the gap."""
    excess: Floats
    """How far the setting is over the allowance or the work budget, or 0."""

    def followed_by(self, other: "MeanMetrics") -> "MeanMetrics":
        return MeanMetrics(*map(np.append, self, other))

    def ranking(self, most_false: float, changes: Indices | None = None) -> Indices:
        """The settings' indices, best first.

        They are ranked by excess, then by how far their false stops exceed `most_false`, and then
        by aim, work, false stops and the number of `changes`.
        """
        over = np.maximum(self.false - most_false, 0)
        keys = self.false, self.work, self.aim, over, self.excess
        return np.lexsort(keys if changes is None else (changes, *keys))


@dataclass(frozen=True)
class Goal:
    """What a calibration minimises, and within which limits."""

    budget: float
    """The largest share of models on which a setting may stop falsely."""
    gap: float
    allowance: float | None
    """Where the goal is the least work: how much more objective than the defaults it may lose."""
    work_budget: float | None
    """Where the goal is the best objective: the most work, as a multiple of the defaults'."""

    @classmethod
    def of(cls, options: CalibrateTable, gap: float, paths_vary: bool) -> Self:
        if options.goal == "objective":
            return cls(options.budget, gap, None, options.work_budget or 1.0)
        usual = ALLOWANCE if paths_vary else None
        allowance = usual if options.allowance is None else options.allowance
        return cls(options.budget, gap, allowance, None)

    @property
    def weighs_losses(self) -> bool:
        """Whether the objective lost plays any part in the ranking."""
        return self.allowance is not None or self.work_budget is not None

    def aims(self, metrics: RunMetrics) -> Floats:
        """For each run, the quantity whose mean the goal minimises."""
        return shifted_log(metrics.work) if self.work_budget is None else metrics.lost

    def means(self, metrics: RunMetrics, defaults: RunMetrics, caution: float = 1.0) -> MeanMetrics:
        """Average each setting's metrics over the models.

        The excess is taken `caution` standard errors above its mean, so that a lucky draw of models
        does not pass.
        """
        logs = shifted_log(metrics.work)
        # Rounded, so that equal work ties whatever the last bit of a logarithm.
        aim = work = np.round(from_mean_log(logs.mean(axis=1)), 9)
        lost, excess = metrics.lost.mean(axis=1), np.zeros(len(work))

        def upper(differences: Floats) -> Floats:
            bound: Floats = differences.mean(axis=1) + caution * standard_error(differences)
            return bound

        if self.work_budget is not None:
            usual = shifted_log(defaults.work)
            most = self.work_budget * from_mean_log(usual.mean())
            excess = from_mean_log(usual.mean() + upper(logs - usual)) - most
            aim = np.round(lost / self.gap)
        elif self.allowance is not None:
            excess = upper(self.given_up(metrics.lost, defaults.lost)) - self.allowance
        excess = np.maximum(np.round(excess, 9), 0)
        return MeanMetrics(work, metrics.false.mean(axis=1), lost, aim, excess)

    def given_up(self, lost: Floats, by_defaults: Floats) -> Floats:
        """The objective lost beyond what the defaults lose. A difference within the gap is 0."""
        return np.where(np.abs(lost - by_defaults) > self.gap, lost - by_defaults, 0.0)
