"""How long work will take, by what has been measured, and how many actors it is worth."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from sweep.execution.task import Effort
from sweep.spec.sources import Source

_LEAST_BYTES = 2000
"""The smallest model still costs something."""
_MODELS_REMEMBERED = 50
_SECONDS_FOR_A_FREE_CPU = 2.0
"""About what it costs to start an actor."""
_SECONDS_FOR_A_NEW_CPU = 60.0
"""About what it costs to start a machine."""


class Cost(NamedTuple):
    """In seconds: to load a model, to solve a path, and to judge a run."""

    model: float = 0.0
    path: float = 0.0
    run: float = 0.0

    def of(self, paths: int, runs: float) -> float:
        return paths * self.path + runs * self.run

    def times(self, factor: float) -> "Cost":
        return Cost(self.model * factor, self.path * factor, self.run * factor)


def _cost_of(spent: Effort) -> Cost:
    path, run = spent.solving / max(spent.paths, 1), spent.judging / max(spent.runs, 1)
    return Cost(spent.loading, path, run)


def _weight(source: Source) -> int:
    return source.size + _LEAST_BYTES


def _typical(rates: Iterable[Cost]) -> Cost:
    """A median, so that one slow model does not speak for all."""
    return Cost(*map(median, zip(*rates, strict=True)))


class CostModel:
    """Each model's cost: as measured, or else as stored, or else that of others scaled by size."""

    def __init__(self) -> None:
        self.paths, self.seconds = 0, 0.0
        """All that has been measured."""
        self.long_paths: Mapping[str, Mapping[int, float]] = {}
        """The seconds of each path that the folder knows to be long, by model and key."""
        self._spent: dict[str, Effort] = defaultdict(Effort)
        self._known: dict[str, Cost] = {}
        self._latest: dict[str, Cost] = {}
        """The costs of the models that were measured last, over their weights."""
        self._rate: Cost | None = Cost()

    def take_stored(self, models: Iterable[Source], usual: Callable[[str], float | None]) -> None:
        """`usual` gives the mean time of a model's stored runs."""
        stored = [(each, Cost(path=time)) for each in models if (time := usual(each.name))]
        self._known = {each.name: cost for each, cost in stored} | self._known
        if not self._latest:
            self._rate = _typical(cost.times(1 / _weight(each)) for each, cost in stored)

    def record(self, source: Source, effort: Effort, runs: int) -> None:
        """`runs` is the amount of judging, as it is given to `Cost.of`."""
        spent = self._spent[source.name]
        spent.loading = max(spent.loading, effort.loading)
        spent.solving += effort.solving
        spent.judging += effort.judging
        spent.paths, spent.runs = spent.paths + effort.paths, spent.runs + runs
        self.paths += effort.paths
        self.seconds += effort.loading + effort.solving + effort.judging
        self._known[source.name] = cost = _cost_of(spent)
        self._latest[source.name], self._rate = cost.times(1 / _weight(source)), None
        if len(self._latest) > _MODELS_REMEMBERED:
            del self._latest[next(iter(self._latest))]

    def is_measured(self, source: Source) -> bool:
        return source.name in self._spent

    def known(self, source: Source) -> Cost | None:
        return self._known.get(source.name)

    def expected(self, source: Source) -> Cost:
        return self._known.get(source.name) or self.rate().times(_weight(source))

    def longest_path(self, source: Source) -> float:
        return max(
            self.long_paths.get(source.name, {}).values(), default=self.expected(source).path
        )

    def rate(self, more: Sequence[tuple[Source, Cost]] = ()) -> Cost:
        """The usual cost over a model's weight. The costs in `more` count as measured."""
        if more:
            rates = {each.name: cost.times(1 / _weight(each)) for each, cost in more}
            return _typical((self._latest | rates).values())
        self._rate = self._rate or _typical(self._latest.values())
        return self._rate

    def raised(self, under_way: Iterable[tuple[Source, float]]) -> list[tuple[Source, Cost]]:
        """The costs that must be higher than expected, since paths have had so many seconds."""
        efforts: dict[str, tuple[Source, Effort]] = {}
        for source, seconds in under_way:
            before = replace(self._spent.get(source.name, Effort()))
            _, spent = efforts.setdefault(source.name, (source, before))
            spent.solving, spent.paths = spent.solving + seconds, spent.paths + 1
        costs = ((source, _cost_of(spent)) for source, spent in efforts.values())
        return [(each, cost) for each, cost in costs if cost.path > self.expected(each).path]


class _Queued(NamedTuple):
    """Seconds where a model's cost is known. Elsewhere, weights to multiply by the usual rate."""

    seconds: float = 0.0
    models: int = 0
    paths: int = 0
    runs: int = 0


class QueuedWork:
    """The seconds of the work that no worker has. Only a model that has changed is added anew."""

    def __init__(self, costs: CostModel) -> None:
        self._costs = costs
        self._amounts: dict[str, tuple[int, int]] = {}
        self._changed: dict[str, Source] = {}
        self._queued: dict[str, _Queued] = {}
        self._total = _Queued()

    def change(self, source: Source, paths: int = 0, runs: int = 0) -> None:
        """Without amounts, it is the model's cost that has changed."""
        old_paths, old_runs = self._amounts.get(source.name, (0, 0))
        self._amounts[source.name] = old_paths + paths, old_runs + runs
        self._changed[source.name] = source

    def seconds(self, under_way: Iterable[tuple[Source, float]]) -> float:
        while self._changed:
            name, source = self._changed.popitem()
            new = self._queued_of(source, self._costs.known(source))
            self._total = _replaced(self._total, self._queued.get(name, _Queued()), new)
            self._queued[name] = new
        raised, total = self._costs.raised(under_way), self._total
        for source, cost in raised:
            total = _replaced(total, self._queued[source.name], self._queued_of(source, cost))
        rate = self._costs.rate(raised)
        return max(total.seconds + rate.model * total.models + rate.of(total.paths, total.runs), 0)

    def _queued_of(self, source: Source, cost: Cost | None) -> _Queued:
        (paths, runs), weight = self._amounts[source.name], _weight(source)
        if cost is not None:
            return _Queued(seconds=cost.of(paths, runs))
        return _Queued(0.0, weight * (runs > 0), weight * paths, weight * runs)


def _replaced(total: _Queued, old: _Queued, new: _Queued) -> _Queued:
    return _Queued._make(
        whole - out + come for whole, out, come in zip(total, old, new, strict=True)
    )


@dataclass(frozen=True)
class RemainingWork:
    """The work that is left, and how many actors it is worth."""

    under_way: Sequence[float]
    """The seconds that each bundle has had, which is also the best guess at what it has left."""
    bundles: int
    """How many more could be under way at once."""
    seconds: float
    """The expected time of the work that is not under way."""
    later: float = 0.0
    """A guess at a calibration's later rounds: as long as its earlier ones took."""

    @property
    def most_actors(self) -> int:
        return len(self.under_way) + self.bundles

    def actors_worth(self, cpus_at_hand: int) -> int:
        """How many actors would be busy for longer than they take to start. Any beyond the CPUs at
        hand would make an autoscaler start machines, which takes longer."""
        at_hand = min(self._kept_busy_for(_SECONDS_FOR_A_FREE_CPU, self.later), cpus_at_hand)
        return min(max(at_hand, self._kept_busy_for(_SECONDS_FOR_A_NEW_CPU), 1), self.most_actors)

    def seconds_saved(self, cpus: int) -> float:
        """By so many CPUs, in place of one."""
        work = self.seconds + self.later + sum(self.under_way)
        return work * (1 - 1 / max(min(cpus, self.most_actors), 1))

    def _kept_busy_for(self, seconds: float, more: float = 0.0) -> int:
        work = self.seconds + more + sum(min(each, seconds) for each in self.under_way)
        return math.ceil(work / seconds)
