"""Search the stop controls on a few paths.

It solves no new path, and each round depends only on the seed and on earlier rounds.
"""

from collections.abc import Generator, Sequence
from functools import lru_cache, reduce

import numpy as np

from engine.controls import Given
from engine.support.arrays import Indices
from sweep.analysis.statistics import pareto_front
from sweep.calibration.evaluator import DEFAULTS_ROW, Evaluator
from sweep.calibration.goal import Goal, MeanMetrics
from sweep.calibration.space import SearchSpace, round_value, scans_through, without
from sweep.calibration.split import folds_of
from sweep.spec.axes import RangeAxis, sobol_points
from sweep.spec.options import OptionValue
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

MOST_CHANGED = 3
_BEAM = 3
_POLISHING_ROUNDS = 12
_INNER_FOLDS = 5
_NO_MEANS = MeanMetrics(*np.zeros((len(MeanMetrics._fields), 0)))

_Steps = Generator[Settings, Indices, None]
"""A search in progress. It yields the settings to try next, and is sent their evaluator rows."""


def run_searches(
    searches: Sequence["StopControlSearch"], first: Settings, evaluator: Evaluator
) -> None:
    """Run the searches in step from the settings `first`, so that one round of runs serves all."""
    rows, under_way = evaluator.rows(first), [search.steps() for search in searches]
    for search in searches:
        search.enter(rows)
    wanted = {steps: next(steps) for steps in under_way}
    while wanted:
        evaluator.rows(reduce(Settings.followed_by, wanted.values()))
        for steps, settings in list(wanted.items()):
            try:
                wanted[steps] = steps.send(evaluator.rows(settings))
            except StopIteration:
                del wanted[steps]


class StopControlSearch:
    """A local search that sees only its own models, and the settings that it has asked for.

    A *place* is an index among the settings that it has tried.
    """

    def __init__(
        self,
        space: SearchSpace,
        goal: Goal,
        options: CalibrateTable,
        evaluator: Evaluator,
        models: Indices,
        groups: Indices,
    ) -> None:
        self._space, self._goal, self._options, self._evaluator = space, goal, options, evaluator
        self.models, self._folds = models, folds_of(groups[models], _INNER_FOLDS, options.seed)
        self.rows = np.zeros(0, dtype=np.intp)
        """For each place, the setting's row in the evaluator."""
        self.means = _NO_MEANS
        self._changes = np.zeros(0, dtype=np.int64)
        self._without_folds: list[MeanMetrics] = []
        self._best_known = evaluator.best.copy()
        """The means without each inner fold, so far, and the best costs that they go by."""
        self.most_false = goal.budget
        """The largest share of its own models on which it lets a setting stop falsely."""

    def steps(self) -> _Steps:
        """Sample near the best setting and scan one control at a time; then polish the best, and
        drop the changes that it does not need."""
        rounds, axes = self._options.rounds, self._space.stop_axes
        for number in range(1, max(rounds, MOST_CHANGED - 1) + 1):
            self._leave_a_margin()
            candidates = self._sample_near(self.best(), number) if number <= rounds else []
            for place in self.ranking(changes=number)[:_BEAM] if number < MOST_CHANGED else ():
                candidates += scans_through(self.changes_of(place), axes)
            self.enter((yield Settings.of([{}, *candidates])))
        self._leave_a_margin()
        for _ in range(_POLISHING_ROUNDS):
            best = self.best()
            changes, simpler = self.changes_of(best), self._simpler(best)
            places = self.enter(
                (yield Settings.of([*simpler.values(), *scans_through(changes, axes)]))
            )
            order = np.argsort(self.means.ranking(self.most_false, self._changes))
            idle = [
                name for name, at in zip(simpler, places, strict=False) if order[at] < order[best]
            ]
            if len(idle) > 1:
                self.enter((yield self._on_a_known_path([reduce(without, idle, changes)])))
            if self.best() == best:
                break

    def enter(self, rows: Indices) -> Indices:
        """Add the settings in these evaluator rows to those tried, and return their places."""
        _, firsts = np.unique(rows, return_index=True)
        new = rows[np.sort(firsts)]
        if len(new := new[~np.isin(new, self.rows)]):
            self.rows = np.append(self.rows, new)
            self.means = self.means.followed_by(self._means_on(new, self.models))
            counts = self._space.changes_in(self._evaluator.settings.take(new))
            self._changes = np.append(self._changes, counts)
        order = np.argsort(self.rows)
        return order[np.searchsorted(self.rows, rows, sorter=order)]

    def ranking(self, changes: int | None = None) -> Indices:
        """The places, best first; with `changes`, only of settings that change no more controls."""
        order = self.means.ranking(self.most_false, self._changes)
        return order if changes is None else order[self._changes[order] <= changes]

    def best(self) -> int:
        return int(self.ranking()[0])

    def changes_of(self, place: int) -> Given:
        """`values_of`, as a setting to which further controls can be given."""
        return dict(self.values_of(place))

    def values_of(self, place: int) -> dict[str, float]:
        """The controls in which the setting at this place differs from the defaults."""
        return self._space.changes_of(self._evaluator.settings, int(self.rows[place]))

    def shown(self, place: int) -> dict[str, OptionValue]:
        return self._space.shown(self.values_of(place))

    def front(self) -> Indices:
        """The Pareto front of aim and false stops, safest first, among those of least excess."""
        means = self.means
        allowed = np.flatnonzero(means.excess == means.excess.min())
        allowed = allowed[np.argsort(self._changes[allowed], kind="stable")]
        merits = np.column_stack((means.aim, means.work))[allowed]
        ranks = np.unique(merits, axis=0, return_inverse=True)[1].ravel()
        return allowed[pareto_front(ranks.astype(float), means.false[allowed])]

    def sequence(self) -> Indices:
        """The places in the order in which to test them for a guarantee.

        Even the safest setting of the front was chosen because it only just got by on these models.
        So tighter forms of it come first, and the defaults if they are as safe.
        """
        front = self.front()
        tighter = Settings.of([*self._space.tighter(self.changes_of(front[0])), {}])
        places = self.enter(self._evaluator.rows(tighter))
        work, false, _, _, excess = self.means
        as_safe = (false[places] <= false[front[0]]) & (excess[places] <= excess[front[0]])
        first = [each for each in dict.fromkeys(places[as_safe].tolist()) if each != front[0]]
        return np.array([*sorted(first, key=lambda each: -work[each]), *front])

    def _means_on(self, rows: Indices, models: Indices) -> MeanMetrics:
        metrics = self._evaluator.metrics
        return self._goal.means(metrics(rows, models), metrics(DEFAULTS_ROW, models))

    def _leave_a_margin(self) -> None:
        """Lower `most_false` by an inner cross-validation.

        The cheapest setting within the budget on these models is apt to break it on others. So the
        limit is the largest at which the choices still keep the budget on the folds left out.
        """
        count = len(self.models)
        shares = [each / count for each in range(count + 1) if each / count <= self._goal.budget]
        if len(shares) == 1 or len(self._folds) < 2:
            return
        false = np.zeros(len(shares))
        for fold, means in zip(self._folds, self._means_without_folds(), strict=True):
            chosen = [means.ranking(share, self._changes)[0] for share in shares]
            false += self._evaluator.metrics(self.rows[chosen], self.models[fold]).false.sum(axis=1)
        kept = np.logical_and.accumulate(false / count <= self._goal.budget)
        self.most_false = shares[max(int(kept.sum()) - 1, 0)]

    def _means_without_folds(self) -> list[MeanMetrics]:
        """Only for settings that are new, unless a better objective has been found since."""
        evaluator = self._evaluator
        if not (self._without_folds and np.array_equal(self._best_known, evaluator.best)):
            self._without_folds, self._best_known = (
                [_NO_MEANS] * len(self._folds),
                evaluator.best.copy(),
            )
        new = self.rows[len(self._without_folds[0].work) :]
        metrics, defaults = (evaluator.metrics(each, self.models) for each in (new, DEFAULTS_ROW))
        for number, fold in enumerate(self._folds):
            others = slice(None), np.delete(np.arange(len(self.models)), fold)
            found = self._goal.means(metrics.of(*others), defaults.of(*others))
            self._without_folds[number] = self._without_folds[number].followed_by(found)
        return self._without_folds

    def _simpler(self, place: int) -> dict[str, Given]:
        """The setting without each of its changes in turn, keyed by the control that is reset."""
        changes = self.changes_of(place)
        simpler = {name: without(changes, name) for name in changes}
        return {name: each for name, each in simpler.items() if len(self._on_a_known_path([each]))}

    def _on_a_known_path(self, candidates: list[Given]) -> Settings:
        """Those of the candidates whose path the search has already tried."""
        settings = self._space.completed(Settings.of(candidates))
        known = self._evaluator.settings.path_keys[self.rows]
        return settings.take(np.flatnonzero(np.isin(settings.path_keys, known)))

    def _sample_near(self, place: int, number: int) -> list[Given]:
        """Sobol points in a box around a setting. The box halves with each round's `number`."""
        options, centre = self._options, self.changes_of(place)
        ranges = [axis for axis in self._space.stop_axes if isinstance(axis, RangeAxis)]
        if not ranges:
            return []
        width, columns = 0.5**number, {}
        points = sobol_points(len(ranges), options.points, options.seed + number)
        for axis, fractions in zip(ranges, points, strict=True):
            middle = axis.fraction_of(float((self._space.base | centre)[axis.name]))
            low = min(max(middle - width / 2, 0.0), 1 - width)
            columns[axis.name] = _values_in(axis, low, width, tuple(fractions))
        return [
            centre | dict(zip(columns, row, strict=True))
            for row in zip(*columns.values(), strict=True)
        ]


@lru_cache(maxsize=256)  # the searches of all folds mostly ask for the same
def _values_in(
    axis: RangeAxis, low: float, width: float, fractions: tuple[float, ...]
) -> list[float | str]:
    return [round_value(axis, low + width * each) for each in fractions]
