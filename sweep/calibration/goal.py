"""What makes one setting better than another. The race and the search both rank by this."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.statistics import from_mean_log, shifted_log, standard_error
from sweep.spec.schema import CalibrateTable

ALLOWANCE = 1e-3
"""Where path controls vary and the spec states none."""


class Marks(NamedTuple):
    """A row per setting and a column per model."""

    work: Floats
    false: Flags
    lost: Floats
    """The share of the best known objective that a run misses."""

    def of(self, rows: Indices | slice, models: Indices | slice = slice(None)) -> "Marks":
        return Marks._make(each[rows][:, models] for each in self)


class Standing(NamedTuple):
    """An entry per setting."""

    work: Floats
    false: Floats
    lost: Floats
    aim: Floats
    """What is to be least."""
    excess: Floats
    """How far it is over the allowance or the budget of work."""

    def ranking(self, most_false: float, changes: Indices | None = None) -> Indices:
        """Least excess; least over `most_false`; then aim, work, false stops and changes."""
        over = np.maximum(self.false - most_false, 0)
        keys = self.false, self.work, self.aim, over, self.excess
        return np.lexsort(keys if changes is None else (changes, *keys))


@dataclass(frozen=True)
class Goal:
    budget: float
    gap: float
    allowance: float | None
    """Most objective lost beyond the defaults' loss, where the goal is the least work."""
    work_budget: float | None
    """Most work, as a multiple of the defaults', where the goal is the best objective."""

    @classmethod
    def of(cls, options: CalibrateTable, gap: float, paths_vary: bool) -> Self:
        if options.goal == "objective":
            return cls(options.budget, gap, None, options.work_budget or 1.0)
        usual = ALLOWANCE if paths_vary else None
        allowance = usual if options.allowance is None else options.allowance
        return cls(options.budget, gap, allowance, None)

    @property
    def weighs_losses(self) -> bool:
        return self.allowance is not None or self.work_budget is not None

    def aims(self, marks: Marks) -> Floats:
        """Per run, what is to be least on average."""
        return shifted_log(marks.work) if self.work_budget is None else marks.lost

    def standing(self, marks: Marks, defaults: Marks, caution: float = 1.0) -> Standing:
        """The excess is taken `caution` standard errors above its mean over the models, so that a
        lucky draw of them does not pass."""
        logs = shifted_log(marks.work)
        # Rounded, so that equal work ties whatever the last bit of a logarithm.
        aim = work = np.round(from_mean_log(logs.mean(axis=1)), 9)
        lost, excess = marks.lost.mean(axis=1), np.zeros(len(work))

        def upper(differences: Floats) -> Floats:
            bound: Floats = differences.mean(axis=1) + caution * standard_error(differences)
            return bound

        if self.work_budget is not None:
            usual = shifted_log(defaults.work)
            most = self.work_budget * from_mean_log(usual.mean())
            excess = from_mean_log(usual.mean() + upper(logs - usual)) - most
            aim = np.round(lost / self.gap)
        elif self.allowance is not None:
            excess = upper(self.given_up(marks.lost, defaults.lost)) - self.allowance
        excess = np.maximum(np.round(excess, 9), 0)
        return Standing(work, marks.false.mean(axis=1), lost, aim, excess)

    def given_up(self, lost: Floats, by_defaults: Floats) -> Floats:
        """Against the defaults. Two answers within the gap are the same."""
        return np.where(np.abs(lost - by_defaults) > self.gap, lost - by_defaults, 0.0)
