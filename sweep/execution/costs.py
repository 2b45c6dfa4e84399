"""How long the work that is left will take, by what has been measured."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sweep.execution.jobs import Job
from sweep.execution.task import TaskResult

_LEAST_BYTES = 2000
"""The smallest model still costs something."""
_MODELS_REMEMBERED = 50


@dataclass(frozen=True)
class Cost:
    """In seconds: to load a model, to solve a path, and to judge a run."""

    model: float = 0.0
    path: float = 0.0
    run: float = 0.0

    def of(self, paths: int, runs: int) -> float:
        return paths * self.path + runs * self.run


@dataclass
class _TimeSpent:
    """The seconds that one model has taken so far, and for how many paths and runs."""

    loading: float = 0.0
    solving: float = 0.0
    judging: float = 0.0
    paths: int = 0
    runs: int = 0

    def cost(self) -> Cost:
        return Cost(self.loading, self.solving / self.paths, self.judging / max(self.runs, 1))


class CostModel:
    """Measures each model's costs, and estimates those of the others."""

    def __init__(self) -> None:
        self._spent: dict[Job, _TimeSpent] = {}
        self._latest: deque[Job] = deque(maxlen=_MODELS_REMEMBERED)

    def record(self, job: Job, result: TaskResult, new_paths: int) -> None:
        if job not in self._spent:
            self._spent[job] = _TimeSpent()
            self._latest.append(job)
        spent = self._spent[job]
        spent.loading = max(spent.loading, result.loading_seconds)
        spent.solving += result.solving_seconds
        spent.judging += result.seconds - result.solving_seconds
        spent.paths += new_paths
        spent.runs += result.runs

    def measured(self, job: Job) -> Cost | None:
        return self._spent[job].cost() if job in self._spent else None

    def expected(
        self, jobs: Sequence[Job], under_way: Iterable[tuple[Job, float]] = ()
    ) -> list[Cost]:
        """Each job's cost: as measured, or else as stored, or else that of other models scaled by
        size. A path that is under way takes at least the seconds that it has had."""
        raised: dict[Job, _TimeSpent] = {}
        for job, seconds in under_way:
            spent = raised.setdefault(job, replace(self._spent.get(job, _TimeSpent())))
            spent.solving, spent.paths = spent.solving + seconds, spent.paths + 1
        known = {job: Cost(path=job.usual_seconds) for job in jobs if job.usual_seconds}
        stored = dict(known)
        known |= {job: cost for job in (*self._latest, *jobs) if (cost := self.measured(job))}
        for job, spent in raised.items():
            if job not in known or spent.cost().path > known[job].path:
                known[job] = spent.cost()
        # A median, so that one slow model does not speak for all.
        examples = dict.fromkeys([*self._latest, *raised]) or stored
        rates = [np.divide([*vars(known[job]).values()], _weight(job)) for job in examples]
        model, path, run = np.median(rates, axis=0).tolist() if rates else (0.0, 0.0, 0.0)
        return [
            known.get(job) or Cost(model * weight, path * weight, run * weight)
            for job, weight in zip(jobs, map(_weight, jobs), strict=True)
        ]

    def longest_first(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs in order of their longest known or expected path, and of size where none is."""
        longest = {
            job: max(job.long_paths.values(), default=cost.path)
            for job, cost in zip(jobs, self.expected(jobs), strict=True)
        }
        return sorted(jobs, key=lambda job: (-longest[job], -job.source.size))


def _weight(job: Job) -> int:
    return job.source.size + _LEAST_BYTES
