"""The runs that no worker has, in queues with work stealing (Blumofe and Leiserson, 1999).

A worker's own queue has the runs that it can do most cheaply: it has compiled their model, or keeps
their path. All others are in a common queue, with the longest paths first.
"""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from sweep.execution.costs import CostModel, QueuedWork
from sweep.execution.jobs import Job, RunOrders

_LEAST_GAIN = 0.1
"""Seconds. Estimates are too rough to move work for less."""


@dataclass(slots=True)
class Span:
    """A stretch of a job's `RunOrder`."""

    job: Job
    runs: range
    paths: int
    is_solved: bool = False
    """Whether the worker that has it, or its queue, keeps its paths."""
    alone: bool = False
    """Whether it must be a bundle by itself, so that a crash can be put down to it."""
    seconds: float = 0.0
    """What it was expected to take when it was queued."""


class Homes:
    """Which worker keeps each path, from one round of a calibration to the next."""

    def __init__(self) -> None:
        self.workers: dict[str, dict[int, int]] = defaultdict(dict)
        """By model, and by the path's key."""
        self.gone: set[int] = set()


class Backlog:
    def __init__(
        self, orders: RunOrders, costs: CostModel, runs_per_walk: int, most_runs: int | None
    ) -> None:
        """`runs_per_walk` is the fixed cost of judging a path, as a number of runs. `most_runs` is
        how many of one path go into a chunk, or None if a path may not be split."""
        self._orders, self._costs, self.work = orders, costs, QueuedWork(costs)
        self._runs_per_walk, self._most_runs = runs_per_walk, most_runs
        self._common: deque[Span] = deque()
        self._own: OrderedDict[int, deque[Span]] = OrderedDict()
        self._seconds: dict[int, float] = defaultdict(float)
        self.paths = self.pieces = 0
        """How many paths are queued, and how many workers could begin on them at once."""

    def enter(self, job: Job, homes: Homes) -> None:
        """Queue a whole job last. Its paths go to the workers that keep them."""
        if not (kept := homes.workers.get(job.source.name)):
            self._push(None, Span(job, range(job.runs), job.paths), first=False)
            return
        order, start, count = self._orders.of(job), 0, 0
        for home, same in groupby(map(kept.get, order.keys)):
            paths, home = len(list(same)), None if home in homes.gone else home
            count, runs = count + paths, range(start, order.ends[count + paths - 1])
            self._push(home, Span(job, runs, paths, is_solved=home is not None), first=False)
            start = runs.stop

    def put_back(self, worker: int | None, span: Span) -> None:
        """At the front of a worker's queue, or of the common one."""
        span.is_solved &= worker is not None
        self._push(worker, span, first=True)

    def leave(self, worker: int) -> None:
        while worker in self._own:
            self.put_back(None, self._pop(worker, first=False))

    def take(self, worker: int) -> Span | None:
        """The first span of the worker's own queue, or else of the common one."""
        if worker in self._own:
            return self._pop(worker, first=True)
        return self._pop(None, first=True) if self._common else None

    def steal(self, busy: float | None, delay: Callable[[int, Job], float]) -> Span | None:
        """Take up to half of another worker's queue, if the thief would have it done sooner. It is
        `busy` for so many seconds first, or idle. `delay` is how long a worker's bundle will
        still hold up a job."""
        for _ in range(len(self._own)):
            victim = next(iter(self._own))
            self._own.move_to_end(victim)
            last = self._own[victim][-1]
            ahead, seconds = self._seconds[victim] - last.seconds, self.seconds_of(last)
            stays, goes = self._halves(last) if seconds >= ahead else (None, last)
            ahead += delay(victim, last.job) + (self.seconds_of(stays) if stays else 0.0)
            cost = self._costs.expected(goes.job.source)
            extra = (busy or 0.0) + cost.model + cost.path * goes.paths * goes.is_solved
            if (busy is None and not goes.is_solved) or extra + _LEAST_GAIN <= ahead:
                self._pop(victim, first=False)
                if stays:
                    self._push(victim, stays, first=False)
                return Span(goes.job, goes.runs, goes.paths, alone=goes.alone)
        return None

    def split(self, span: Span, runs: int) -> tuple[Span, Span | None]:
        """Its first so many runs, and the rest if there are any."""
        if runs >= len(span.runs):
            return span, None
        paths_in = self._orders.of(span.job).paths_in
        first, rest = (
            Span(span.job, each, len(paths_in(each)), span.is_solved, span.alone)
            for each in (span.runs[:runs], span.runs[runs:])
        )
        return first, rest

    def runs_of(self, span: Span, paths: int) -> int:
        """How many runs its first so many paths have."""
        if paths >= span.paths:
            return len(span.runs)
        order = self._orders.of(span.job)
        return order.ends[order.path_at(span.runs.start) + paths - 1] - span.runs.start

    def judging_in(self, runs: int, paths: int) -> int:
        """The amount of judging, as it is given to `Cost.of`."""
        return runs + self._runs_per_walk * paths

    def seconds_of(self, span: Span) -> float:
        unsolved, judging = span.paths * (not span.is_solved), self._judging(span)
        return self._costs.expected(span.job.source).of(unsolved, judging)

    def _judging(self, span: Span) -> int:
        return self.judging_in(len(span.runs), span.paths)

    def _halves(self, span: Span) -> tuple[Span | None, Span]:
        """Whole paths, unless there is just one and it is solved."""
        runs = self.runs_of(span, span.paths // 2) if span.paths > 1 else 0
        if span.paths == 1 and span.is_solved and self._most_runs:
            runs = len(span.runs) // 2
        stays, goes = self.split(span, runs) if runs else (None, span)
        return stays, goes or span

    def _push(self, worker: int | None, span: Span, first: bool) -> None:
        queue = self._common if worker is None else self._own.setdefault(worker, deque())
        if first:
            queue.appendleft(span)
        else:
            queue.append(span)
        if worker is not None:
            span.seconds = self.seconds_of(span)
            self._seconds[worker] += span.seconds
        self._count(span, 1)

    def _pop(self, worker: int | None, first: bool) -> Span:
        queue = self._common if worker is None else self._own[worker]
        span = queue.popleft() if first else queue.pop()
        if worker is not None:
            self._seconds[worker] -= span.seconds
            if not queue:
                del self._own[worker], self._seconds[worker]
        self._count(span, -1)
        return span

    def _count(self, span: Span, sign: int) -> None:
        pieces = len(span.runs) // self._most_runs if self._most_runs else 0
        self.paths += sign * span.paths
        self.pieces += sign * max(span.paths, pieces)
        unsolved = span.paths * (not span.is_solved)
        self.work.change(span.job.source, sign * unsolved, sign * self._judging(span))
