"""Race paths over the training models, after irace (López-Ibáñez and others, 2016).

New paths are drawn near the best so far and run on ever more models, and those that fall behind
are dropped. A path stands for its best stop setting, since all of them are judged on one solve.
Cost is counted in ticks, or for another solver in its unit of work. So the number of workers does
not change the result, and nor does a clock unless that unit is time.
"""

import math
from dataclasses import dataclass
from itertools import chain, zip_longest
from random import Random

import numpy as np
from scipy.special import stdtrit

from engine.controls import Given
from engine.support.arrays import Indices
from engine.support.errors import Say, counted
from sweep.analysis.statistics import standard_error
from sweep.calibration.evaluator import DEFAULTS_ROW, Evaluator
from sweep.calibration.goal import Goal, MeanMetrics, RunMetrics
from sweep.calibration.scores import Scores
from sweep.calibration.space import SearchSpace, without
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

_ELITES, _FINALISTS = 3, 2
_FIRST_TEST, _SIGNIFICANCE = 4, 0.05
"""How many models a path is run on before a paired t-test may drop it, and that test's level."""
_SHORTEST_RACE = 5.0
"""The least budget of a race, in passes."""
_MOST_ENTRANTS, _DRAWS_PER_ENTRANT = 200, 10
_FIRST_SPREAD, _NARROWING = 0.4, 0.75


@dataclass(eq=False)
class _RacedPath:
    """A path in a race, with the models that it has been run on so far."""

    path: Given
    models: Indices
    scores: Scores | None = None
    """A row per stop setting of the search space, and a column for each of `models`."""

    @property
    def ticks(self) -> float:
        """What it has cost: on each model, the ticks of its longest run."""
        return float(self.scores.ticks.max(axis=0).sum()) if self.scores else 0.0

    def scores_on(self, models: Indices) -> Scores:
        assert self.scores is not None
        order = np.argsort(self.models)
        return self.scores.of(
            slice(None), order[np.searchsorted(self.models, models, sorter=order)]
        )


class Race:
    """Finds the best few paths within a budget of ticks.

    Costs are in *passes*: one pass is what it takes to solve all training models at the defaults.
    """

    def __init__(
        self,
        space: SearchSpace,
        goal: Goal,
        options: CalibrateTable,
        evaluator: Evaluator,
        models: Indices,
    ) -> None:
        self._space, self._goal, self._evaluator, self._models = space, goal, evaluator, models
        self._seed, self._draw = options.seed, Random(options.seed)
        ticks = evaluator.scores.ticks[0]
        self._pass, self._budget = float(ticks[models].sum()), options.race_budget
        self._ticks = np.maximum(ticks, 1e-9) / self._pass
        """Each model's cost at the defaults, in passes."""
        self.spent = 1.0
        """The passes spent so far, of which the defaults took the first."""
        self.tried = {int(evaluator.settings.keys[0])}
        rows = evaluator.rows(space.with_stop_settings(space.paths.take(DEFAULTS_ROW)))
        self._defaults = _RacedPath({}, models, evaluator.scores.of(rows, models))
        self._elites = [self._defaults]
        """The best paths so far, best first. They have been run on every model."""
        self._relative_costs = [1.0]
        """The cost of each path that was entered, relative to the defaults'."""

    def finalists(self, say: Say) -> list[Given]:
        """Run races until the budget is spent, and return the default path and the best others."""
        planned = 2 + int(math.log2(max(len(self._space.path_axes), 1)))
        planned = max(min(planned, int(self._left / _SHORTEST_RACE)), 1)
        number = 0
        while number < planned or self._left >= _SHORTEST_RACE:
            share = self._left / max(planned - number, 1)
            if not (entrants := self._entrants(number, share, is_last=number >= planned - 1)):
                break
            number += 1
            paths = counted(len(entrants), "new path")
            say(f"Race {number}: {paths}; passes left: {self._left:.3g}")
            self._race(entrants, share)
        self.spent += self._reserve
        return [{}, *(each.path for each in self._challengers)]

    @property
    def _challengers(self) -> list[_RacedPath]:
        """The best paths other than the defaults'."""
        return [each for each in self._elites if each is not self._defaults][:_FINALISTS]

    @property
    def _reserve(self) -> float:
        """The passes that the search will need to solve the finalists once more."""
        return sum(each.ticks for each in self._challengers) / self._pass

    @property
    def _left(self) -> float:
        """The passes that races may still spend."""
        return self._budget - self.spent - (self._reserve or _FINALISTS)

    @property
    def _stages(self) -> list[int]:
        """The number of models after which each test comes. It doubles from one to the next."""
        count = len(self._models)
        return sorted({min(_FIRST_TEST << step, count) for step in range(count.bit_length())})

    def _entrants(self, number: int, share: float, is_last: bool) -> list[_RacedPath]:
        """Draw new paths for a race of `share` passes: as many as can reach the first test, whose
        stage gets twice the budget of a later one."""
        space, stages = self._space, self._stages
        each = np.mean(self._relative_costs) * stages[0] / len(self._models)
        count = min(int(share * 2 / (len(stages) + 1) / each), _MOST_ENTRANTS)
        if count < 1:
            return []
        draws, spread = count * _DRAWS_PER_ENTRANT, _FIRST_SPREAD * _NARROWING**number
        near = [space.path_near(self._parent().path, spread, self._draw) for _ in range(draws)]
        listed = [space.paths.as_given(at) for at in self._shuffled(len(space.paths))[:draws]]
        if number == 0:
            sampled = space.sampled_paths(count, self._seed)
            paths = [*chain(*zip_longest(near, sampled, listed, fillvalue=near[0]))]
        else:  # of equal paths the simpler wins, so the last race tries to drop the best's changes
            best = self._elites[0].path
            paths = [*(without(best, name) for name in best if is_last), *near, *listed]
        settings, entrants = space.normalised(Settings.of(paths)), list[_RacedPath]()
        for place, key in enumerate(settings.keys.tolist()):
            if key not in self.tried and len(entrants) < count:
                self.tried.add(key)
                entrants.append(_RacedPath(space.path_of(settings, place), self._models[:0]))
        return entrants

    def _parent(self) -> _RacedPath:
        """Draw an elite to vary, with better ones more likely."""
        weights = np.cumsum(np.arange(len(self._elites), 0, -1))
        return self._elites[int(np.searchsorted(weights, self._draw.random() * weights[-1]))]

    def _shuffled(self, count: int) -> Indices:
        return np.argsort([self._draw.random() for _ in range(count)])

    def _race(self, entrants: list[_RacedPath], share: float) -> None:
        """Run the entrants on ever more models, drop the worse ones, and update the elites."""
        order, stages = self._models[self._shuffled(len(self._models))], self._stages
        first = order[: stages[0]]
        first[:] = first[np.argsort(self._ticks[first], kind="stable")]
        # One cheap model first shows what each path costs, before much is spent on it.
        self._run(entrants, order[:1])
        self._relative_costs += [min(self._cost_of(each), _SHORTEST_RACE) for each in entrants]
        entrants = sorted(entrants, key=self._cost_of)
        end, seen = self.spent + share, 1
        for step, stage in enumerate(stages):
            weight = (2 if step == 0 else 1) / (len(stages) - step + (step == 0))
            entrants = self._affordable(entrants, order[seen:stage], weight * (end - self.spent))
            if not entrants:
                return
            self._run(entrants, order[seen:stage])
            entrants, seen = self._survivors(entrants, order[:stage]), stage
        field = [*self._elites, *entrants]
        _, means = self._at_best_stop_settings(field, self._models, caution=1.0)
        self._elites = [field[place] for place in self._ranking(field, means)[:_ELITES]]

    def _cost_of(self, entrant: _RacedPath) -> float:
        """A path's cost relative to the defaults', on the models that it has been run on."""
        return entrant.ticks / self._pass / float(self._ticks[entrant.models].sum())

    def _affordable(
        self, entrants: list[_RacedPath], models: Indices, most: float
    ) -> list[_RacedPath]:
        """As many of the first entrants as `most` passes can run on these models, and at least one
        while the whole budget lasts."""
        costs = np.cumsum([self._cost_of(each) for each in entrants]) * self._ticks[models].sum()
        count = max(np.count_nonzero(costs <= most), np.count_nonzero(costs[:1] <= self._left))
        return entrants[:count]

    def _run(self, entrants: list[_RacedPath], models: Indices) -> None:
        if not len(models):
            return
        settings = self._space.with_stop_settings(Settings.of([each.path for each in entrants]))
        scores, size = self._evaluator.run(settings, models), len(self._space.stop_settings)
        for place, entrant in enumerate(entrants):
            own = scores.of(np.arange(place * size, (place + 1) * size), slice(None))
            self.spent += float(own.ticks.max(axis=0).sum()) / self._pass
            entrant.scores = entrant.scores.with_models(own) if entrant.scores else own
            entrant.models = np.append(entrant.models, models)

    def _survivors(self, entrants: list[_RacedPath], models: Indices) -> list[_RacedPath]:
        """The entrants that stay in the race, best first.

        One is dropped if it is significantly over a limit or behind the leader, or if it only
        repeats a better one's results.
        """
        field, goal = [*self._elites, *entrants], self._goal
        metrics, means = self._at_best_stop_settings(field, models, caution=0.0)
        order = self._ranking(field, means)
        sure = stdtrit(max(len(models) - 1, 1), 1 - _SIGNIFICANCE)
        out = goal.means(metrics, self._evaluator.metrics(DEFAULTS_ROW, models), -sure).excess > 0
        out[order[0]] = False
        behind = goal.aims(metrics) - goal.aims(metrics)[order[0]]
        out |= behind.mean(axis=1) > sure * standard_error(behind)
        _, firsts = np.unique(
            np.hstack((metrics.work, metrics.lost))[order], axis=0, return_index=True
        )
        kept = order[np.sort(firsts)]
        return [field[place] for place in kept if place >= len(self._elites) and not out[place]]

    def _at_best_stop_settings(
        self, field: list[_RacedPath], models: Indices, caution: float
    ) -> tuple[RunMetrics, MeanMetrics]:
        """The metrics of each path at its best stop setting on these models, and their means."""
        goal, defaults, rows = self._goal, self._evaluator.metrics(DEFAULTS_ROW, models), []
        for entrant in field:
            metrics = self._evaluator.metrics_of(entrant.scores_on(models), models)
            rows.append(metrics.of(goal.means(metrics, defaults, caution).ranking(goal.budget)[:1]))
        best = RunMetrics(*map(np.vstack, zip(*rows, strict=True)))
        return best, goal.means(best, defaults, caution)

    def _ranking(self, field: list[_RacedPath], means: MeanMetrics) -> Indices:
        return means.ranking(self._goal.budget, np.array([len(each.path) for each in field]))
