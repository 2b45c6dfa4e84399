"""The search for stop controls on a few paths. It solves nothing that is not solved already, and
a round depends on the seed and on earlier rounds alone."""

from collections.abc import Generator, Sequence
from functools import reduce

import numpy as np

from engine.controls import Given
from engine.support.arrays import Indices
from sweep.analysis.statistics import pareto_front
from sweep.calibration.bench import BASE, Bench
from sweep.calibration.goal import Goal, Standing
from sweep.calibration.space import Space, around, round_value, without
from sweep.calibration.split import folds_of
from sweep.spec.axes import Range, sobol_points
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

MOST_CHANGED = 3
_BEAM = 3
_POLISHING_ROUNDS = 12
_INNER_FOLDS = 5

_Steps = Generator[Settings, Indices, None]
"""It yields the settings that it wants, and is sent their rows on the bench."""


def conduct(searches: Sequence["Search"], first: Settings, bench: Bench) -> None:
    """In step, so that one round of runs serves them all."""
    rows, under_way = bench.rows(first), [search.steps() for search in searches]
    for search in searches:
        search.enter(rows)
    wanted = {steps: next(steps) for steps in under_way}
    while wanted:
        bench.rows(reduce(Settings.followed_by, wanted.values()))
        for steps, settings in list(wanted.items()):
            try:
                wanted[steps] = steps.send(bench.rows(settings))
            except StopIteration:
                del wanted[steps]


class Search:
    """It sees only its own models, and only the settings that it has asked for."""

    def __init__(
        self,
        space: Space,
        goal: Goal,
        options: CalibrateTable,
        bench: Bench,
        models: Indices,
        groups: Indices,
    ) -> None:
        self._space, self._goal, self._options, self._bench = space, goal, options, bench
        self.models, self._folds = models, folds_of(groups[models], _INNER_FOLDS, options.seed)
        self.rows = np.zeros(0, dtype=np.intp)
        """Of the settings that it has tried, on the bench. A *place* is one among these."""
        self.standing = Standing(*np.zeros((len(Standing._fields), 0)))
        self._changes = np.zeros(0, dtype=np.int64)
        self.most_false = goal.budget
        """The share of its own models on which it lets a setting stop falsely."""

    def steps(self) -> _Steps:
        rounds, axes = self._options.rounds, self._space.stop_axes
        for number in range(1, max(rounds, MOST_CHANGED - 1) + 1):
            self._leave_a_margin()
            candidates = self._sample_near(self.best(), number) if number <= rounds else []
            for place in self.ranking(changes=number)[:_BEAM] if number < MOST_CHANGED else ():
                candidates += around(self.changes_of(place), axes)
            self.enter((yield Settings.of([{}, *candidates])))
        self._leave_a_margin()
        for _ in range(_POLISHING_ROUNDS):
            best = self.best()
            changes, simpler = self.changes_of(best), self._simpler(best)
            places = self.enter((yield Settings.of([*simpler.values(), *around(changes, axes)])))
            order = np.argsort(self.standing.ranking(self.most_false, self._changes))
            idle = [
                name for name, at in zip(simpler, places, strict=False) if order[at] < order[best]
            ]
            if len(idle) > 1:
                self.enter((yield self._on_a_known_path([reduce(without, idle, changes)])))
            if self.best() == best:
                break

    def enter(self, rows: Indices) -> Indices:
        """Take these in, and return their places."""
        _, firsts = np.unique(rows, return_index=True)
        new = rows[np.sort(firsts)]
        if len(new := new[~np.isin(new, self.rows)]):
            self.rows = np.append(self.rows, new)
            found = self._standing(new, self.models)
            self.standing = Standing(*map(np.append, self.standing, found))
            counts = self._space.changes_in(self._bench.settings.take(new))
            self._changes = np.append(self._changes, counts)
        order = np.argsort(self.rows)
        return order[np.searchsorted(self.rows, rows, sorter=order)]

    def ranking(self, changes: int | None = None) -> Indices:
        order = self.standing.ranking(self.most_false, self._changes)
        return order if changes is None else order[self._changes[order] <= changes]

    def best(self) -> int:
        return int(self.ranking()[0])

    def changes_of(self, place: int) -> Given:
        return dict(self.values_of(place))

    def values_of(self, place: int) -> dict[str, float]:
        return self._space.changes_of(self._bench.settings, int(self.rows[place]))

    def front(self) -> Indices:
        """From the safest to the cheapest, of those with the least excess."""
        standing = self.standing
        allowed = np.flatnonzero(standing.excess == standing.excess.min())
        allowed = allowed[np.argsort(self._changes[allowed], kind="stable")]
        merits = np.column_stack((standing.aim, standing.work))[allowed]
        ranks = np.unique(merits, axis=0, return_inverse=True)[1].ravel()
        return allowed[pareto_front(ranks.astype(float), standing.false[allowed])]

    def sequence(self) -> Indices:
        """The order for a test. Even the safest of the front was chosen for just getting by here,
        so tighter forms of it come first, and the defaults if they are as safe."""
        front = self.front()
        tighter = Settings.of([*self._space.tighter(self.changes_of(front[0])), {}])
        places = self.enter(self._bench.rows(tighter))
        work, false, _, _, excess = self.standing
        as_safe = (false[places] <= false[front[0]]) & (excess[places] <= excess[front[0]])
        first = [each for each in dict.fromkeys(places[as_safe].tolist()) if each != front[0]]
        return np.array([*sorted(first, key=lambda each: -work[each]), *front])

    def _standing(self, rows: Indices, models: Indices) -> Standing:
        marks = self._bench.marks
        return self._goal.standing(marks(rows, models), marks(BASE, models))

    def _leave_a_margin(self) -> None:
        """The cheapest setting within the budget here is apt to break it elsewhere. So allow only
        as many false stops as keep the budget on each part of the models, chosen on the rest."""
        count = len(self.models)
        shares = [each / count for each in range(count + 1) if each / count <= self._goal.budget]
        if len(shares) == 1 or len(self._folds) < 2:
            return
        false = np.zeros(len(shares))
        for fold in self._folds:
            standing = self._standing(self.rows, np.delete(self.models, fold))
            chosen = [standing.ranking(share, self._changes)[0] for share in shares]
            false += self._bench.marks(self.rows[chosen], self.models[fold]).false.sum(axis=1)
        kept = np.logical_and.accumulate(false / count <= self._goal.budget)
        self.most_false = shares[max(int(kept.sum()) - 1, 0)]

    def _simpler(self, place: int) -> dict[str, Given]:
        """By the change that is dropped."""
        changes = self.changes_of(place)
        simpler = {name: without(changes, name) for name in changes}
        return {name: each for name, each in simpler.items() if len(self._on_a_known_path([each]))}

    def _on_a_known_path(self, candidates: list[Given]) -> Settings:
        settings = Settings.of(candidates).over(self._space.fixed)
        known = self._bench.settings.path_keys[self.rows]
        return settings.take(np.flatnonzero(np.isin(settings.path_keys, known)))

    def _sample_near(self, place: int, number: int) -> list[Given]:
        """Sobol points in a box around a setting, which halves with each round."""
        options, centre = self._options, self.changes_of(place)
        ranges = [axis for axis in self._space.stop_axes if isinstance(axis, Range)]
        if not ranges:
            return []
        width, columns = 0.5**number, {}
        points = sobol_points(len(ranges), options.points, options.seed + number)
        for axis, fractions in zip(ranges, points, strict=True):
            middle = axis.fraction_of(float((self._space.base | centre)[axis.name]))
            low = min(max(middle - width / 2, 0.0), 1 - width)
            columns[axis.name] = [round_value(axis, low + width * each) for each in fractions]
        return [
            centre | dict(zip(columns, row, strict=True))
            for row in zip(*columns.values(), strict=True)
        ]
