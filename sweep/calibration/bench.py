"""Have settings run on models, and mark the runs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from engine.controls import Given
from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.quality import lost
from sweep.analysis.scores import Scores
from sweep.calibration.goal import Marks
from sweep.spec.settings import Settings

Solve = Callable[[Settings, Indices, bool], Scores]
"""From settings, the places of some models, and whether their paths will be needed again."""

BASE = np.zeros(1, dtype=np.intp)
"""The row of the defaults, which are run first."""


class Bench:
    """It knows only the runs that it was asked for, so a resumed calibration chooses as an
    unbroken one does. A run that fails is a false stop that loses the whole objective."""

    def __init__(self, solve: Solve, fixed: Given, defaults: Scores, gap: float) -> None:
        self._solve, self.fixed, self._gap = solve, fixed, gap
        self.best: Floats = defaults.best.copy()
        """Per model, the least cost that any path or the reference has reached."""
        self.failed_runs = 0
        self.settings = Settings.of([fixed])
        self.scores = defaults
        """Of the settings that have been run on every model."""
        self._rows = {int(self.settings.keys[0]): 0}

    def run(self, settings: Settings, models: Indices, keep: bool = False) -> Scores:
        scores = self._solve(settings.over(self.fixed), models, keep)
        self.best[models] = np.minimum(self.best[models], scores.best)
        if not (failed := np.isnan(scores.work)).any():
            return scores
        self.failed_runs += int(np.count_nonzero(failed))
        work = np.where(failed, self.scores.work[0, models], scores.work)
        return replace(scores, work=work, false=scores.false | failed)

    def rows(self, settings: Settings) -> Indices:
        """Run those that are new on every model, and say where each one is."""
        settings = settings.over(self.fixed)
        keys = settings.keys.tolist()
        new = settings.take(np.flatnonzero([key not in self._rows for key in keys])).distinct()
        if len(new):
            scores = self.run(new, np.arange(len(self.best)), keep=True)
            self._rows |= {key: len(self.settings) + at for at, key in enumerate(new.keys.tolist())}
            self.settings, self.scores = (
                self.settings.followed_by(new),
                self.scores.with_settings(scores),
            )
        return np.array([self._rows[key] for key in keys], dtype=np.intp)

    def marks(self, rows: Indices, models: Indices) -> Marks:
        return self.marks_of(self.scores.of(rows, models), models)

    def marks_of(self, scores: Scores, models: Indices) -> Marks:
        return Marks(scores.work, scores.false, lost(scores.cost, self.best[models], self._gap))


def usable(defaults: Scores, unbuilt: Flags) -> Flags:
    """The models that the defaults can be run on. Whatever is stored of an unbuilt one is stale."""
    ran: Flags = ~np.isnan(defaults.work[0]) & ~unbuilt
    return ran
