"""Race paths over the training models, after irace (López-Ibáñez and others, 2016).

New paths are drawn near the best so far and run on ever more models, and those that fall behind
are dropped. A path stands for its best stop setting, since all of them are judged on one solve.
Work is counted in ticks, so no clock and no number of workers changes the result.
"""

import math
from dataclasses import dataclass
from itertools import chain, zip_longest
from random import Random

import numpy as np
from scipy import stats

from engine.controls import Given
from engine.support.arrays import Indices
from engine.support.errors import Say
from sweep.analysis.scores import Scores
from sweep.analysis.statistics import standard_error
from sweep.calibration.bench import BASE, Bench
from sweep.calibration.goal import Goal, Marks, Standing
from sweep.calibration.space import Space, without
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

_ELITES, _FINALISTS = 3, 2
_FIRST_TEST, _SIGNIFICANCE = 4, 0.05
"""Models that a path sees before a paired t-test may drop it, and that test's level."""
_SHORTEST_RACE = 5.0
"""In passes: solves of all training models at the defaults."""
_MOST_ENTRANTS, _DRAWS_PER_ENTRANT = 200, 10
_FIRST_SPREAD, _NARROWING = 0.4, 0.75


@dataclass(eq=False)
class _Entrant:
    path: Given
    models: Indices
    scores: Scores | None = None
    """Of the panel on that path, on those models."""

    @property
    def ticks(self) -> float:
        return float(self.scores.ticks.max(axis=0).sum()) if self.scores else 0.0

    def on(self, models: Indices) -> Scores:
        assert self.scores is not None
        order = np.argsort(self.models)
        return self.scores.of(
            slice(None), order[np.searchsorted(self.models, models, sorter=order)]
        )


class Race:
    def __init__(
        self, space: Space, goal: Goal, options: CalibrateTable, bench: Bench, models: Indices
    ) -> None:
        self._space, self._goal, self._bench, self._models = space, goal, bench, models
        self._seed, self._draw = options.seed, Random(options.seed)
        self._ticks = np.maximum(bench.scores.ticks[0], 1e-9) / bench.scores.ticks[0, models].sum()
        """Per model, at the defaults, in passes."""
        self._pass, self._budget = float(bench.scores.ticks[0, models].sum()), options.race_budget
        self.spent = 1.0
        """In passes, of which the defaults took the first."""
        self.tried = {int(bench.settings.keys[0])}
        panel = bench.rows(space.on(space.paths.take(BASE)))
        self._defaults = _Entrant({}, models, bench.scores.of(panel, models))
        self._elites = [self._defaults]
        """Best first. They have been run on every model."""
        self._dearness = [1.0]
        """What the paths that were entered cost, relative to the defaults."""

    def finalists(self, say: Say) -> list[Given]:
        """The best paths and the defaults'. The search solves them once more."""
        planned = 2 + int(math.log2(max(len(self._space.path_axes), 1)))
        planned = max(min(planned, int(self._left / _SHORTEST_RACE)), 1)
        number = 0
        while number < planned or self._left >= _SHORTEST_RACE:
            share = self._left / max(planned - number, 1)
            if not (entrants := self._entrants(number, share, is_last=number >= planned - 1)):
                break
            number += 1
            say(f"Race {number}: {len(entrants)} new paths, with {self._left:.3g} passes left")
            self._race(entrants, share)
        self.spent += self._reserve
        return [{}, *(each.path for each in self._challengers)]

    @property
    def _challengers(self) -> list[_Entrant]:
        return [each for each in self._elites if each is not self._defaults][:_FINALISTS]

    @property
    def _reserve(self) -> float:
        return sum(each.ticks for each in self._challengers) / self._pass

    @property
    def _left(self) -> float:
        return self._budget - self.spent - (self._reserve or _FINALISTS)

    @property
    def _stages(self) -> list[int]:
        """How many models have been seen at each test: twice as many each time."""
        count = len(self._models)
        return sorted({min(_FIRST_TEST << step, count) for step in range(count.bit_length())})

    def _entrants(self, number: int, share: float, is_last: bool) -> list[_Entrant]:
        """As many new paths as can reach the first test on twice the work of a later stage."""
        space, stages = self._space, self._stages
        each = np.mean(self._dearness) * stages[0] / len(self._models)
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
        settings, entrants = space.acting(Settings.of(paths)), list[_Entrant]()
        for place, key in enumerate(settings.keys.tolist()):
            if key not in self.tried and len(entrants) < count:
                self.tried.add(key)
                entrants.append(_Entrant(space.path_of(settings, place), self._models[:0]))
        return entrants

    def _parent(self) -> _Entrant:
        """The better an elite, the likelier."""
        weights = np.cumsum(np.arange(len(self._elites), 0, -1))
        return self._elites[int(np.searchsorted(weights, self._draw.random() * weights[-1]))]

    def _shuffled(self, count: int) -> Indices:
        return np.argsort([self._draw.random() for _ in range(count)])

    def _race(self, entrants: list[_Entrant], share: float) -> None:
        order, stages = self._models[self._shuffled(len(self._models))], self._stages
        first = order[: stages[0]]
        first[:] = first[np.argsort(self._ticks[first], kind="stable")]
        # One cheap model first shows what each path costs, before much is spent on it.
        self._run(entrants, order[:1])
        self._dearness += [min(self._cost_of(each), _SHORTEST_RACE) for each in entrants]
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
        _, standing = self._at_their_best(field, self._models, caution=1.0)
        self._elites = [field[place] for place in self._ranking(field, standing)[:_ELITES]]

    def _cost_of(self, entrant: _Entrant) -> float:
        """Relative to the defaults, on the models that it has seen."""
        return entrant.ticks / self._pass / float(self._ticks[entrant.models].sum())

    def _affordable(self, entrants: list[_Entrant], models: Indices, most: float) -> list[_Entrant]:
        """The first of them; and at least one, while the whole budget lasts."""
        costs = np.cumsum([self._cost_of(each) for each in entrants]) * self._ticks[models].sum()
        count = max(np.count_nonzero(costs <= most), np.count_nonzero(costs[:1] <= self._left))
        return entrants[:count]

    def _run(self, entrants: list[_Entrant], models: Indices) -> None:
        if not len(models):
            return
        settings = self._space.on(Settings.of([each.path for each in entrants]))
        scores, size = self._bench.run(settings, models), len(self._space.panel)
        for place, entrant in enumerate(entrants):
            own = scores.of(np.arange(place * size, (place + 1) * size), slice(None))
            self.spent += float(own.ticks.max(axis=0).sum()) / self._pass
            entrant.scores = entrant.scores.with_models(own) if entrant.scores else own
            entrant.models = np.append(entrant.models, models)

    def _survivors(self, entrants: list[_Entrant], models: Indices) -> list[_Entrant]:
        """Best first: those that are not surely over a limit or behind the leader, and that do not
        just repeat a better one's results."""
        field, goal = [*self._elites, *entrants], self._goal
        marks, standing = self._at_their_best(field, models, caution=0.0)
        order = self._ranking(field, standing)
        sure = stats.t.ppf(1 - _SIGNIFICANCE, max(len(models) - 1, 1))
        out = goal.standing(marks, self._bench.marks(BASE, models), -sure).excess > 0
        out[order[0]] = False
        behind = goal.aims(marks) - goal.aims(marks)[order[0]]
        out |= behind.mean(axis=1) > sure * standard_error(behind)
        _, firsts = np.unique(np.hstack((marks.work, marks.lost))[order], axis=0, return_index=True)
        kept = order[np.sort(firsts)]
        return [field[place] for place in kept if place >= len(self._elites) and not out[place]]

    def _at_their_best(
        self, field: list[_Entrant], models: Indices, caution: float
    ) -> tuple[Marks, Standing]:
        """A row per path, for its best stop setting on these models."""
        goal, defaults, rows = self._goal, self._bench.marks(BASE, models), []
        for entrant in field:
            marks = self._bench.marks_of(entrant.on(models), models)
            rows.append(marks.of(goal.standing(marks, defaults, caution).ranking(goal.budget)[:1]))
        best = Marks(*map(np.vstack, zip(*rows, strict=True)))
        return best, goal.standing(best, defaults, caution)

    def _ranking(self, field: list[_Entrant], standing: Standing) -> Indices:
        return standing.ranking(self._goal.budget, np.array([len(each.path) for each in field]))
