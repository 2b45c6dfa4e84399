"""Decide who does what next. Tasks are made only when a worker asks for one."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sweep.execution.costs import CostModel
from sweep.execution.jobs import Backlog, Job
from sweep.execution.tables import failed_runs
from sweep.execution.task import TASK_SECONDS, RunOptions, Task, TaskResult
from sweep.spec.settings import Settings
from sweep.spec.sources import Files, Source

MOST_SETTINGS, FEWEST_SETTINGS = 20_000, 50
MOST_TRACE_ROWS = 2_000_000
"""In one task, if every run went on to its iteration limit."""
CRASHES_PER_PATH = 3
"""A worker may be killed for reasons of its own, but not this often on one path."""
LOSSES_PER_PATH = 10
"""This counts the losses of whole nodes too, which are seldom the path's fault."""
FAILURES_PER_MODEL = 2
"""After this many of the engine's paths have crashed or hung, and none has finished, the rest are
not tried."""
_BUNDLE_GROWTH = 4
_CALLBACK_SECONDS = 10.0
"""A callback may be called for each setting, so a task has as many as take about this long."""
_SECONDS_FOR_A_FREE_CPU = 2.0
"""About what it costs to start an actor."""
_SECONDS_FOR_A_NEW_CPU = 60.0
"""About what it costs to start a machine."""


@dataclass(frozen=True)
class RemainingWork:
    """The work that is left, and how many actors it is worth."""

    under_way: Sequence[float]
    """The seconds that each task has had, which is also the best guess at what it has left."""
    tasks: int
    """How many more tasks could be under way at once."""
    seconds: float
    """The expected time of the work that is not under way."""

    @property
    def most_actors(self) -> int:
        return len(self.under_way) + self.tasks

    def actors_worth(self, cpus_at_hand: int) -> int:
        """How many actors would be busy for longer than they take to start. Any beyond the CPUs at
        hand would make an autoscaler start machines, which takes longer."""
        at_hand = min(self._kept_busy_for(_SECONDS_FOR_A_FREE_CPU), cpus_at_hand)
        return min(max(at_hand, self._kept_busy_for(_SECONDS_FOR_A_NEW_CPU), 1), self.most_actors)

    def _kept_busy_for(self, seconds: float) -> int:
        work = self.seconds + sum(min(each, seconds) for each in self.under_way)
        return math.ceil(work / seconds)


@dataclass(eq=False)
class _Claim:
    """The runs assigned to a worker: some whole paths, or one whose settings may take several
    tasks."""

    backlog: Backlog
    span: range
    sent: int = 0
    """How many of the first are in a task that is under way."""
    began: float = 0.0
    is_solved: bool = False
    """Whether the worker has walked the path, and keeps it."""

    @property
    def rest(self) -> range:
        return self.span[self.sent :]

    @property
    def solver(self) -> float:
        """The code of its first path's solver."""
        return self.backlog.settings_in(self.span[:1]).solver_at(0)


class Schedule:
    """Hands out tasks, and takes back those of lost workers. A worker stays with its model, which
    it has compiled. Long paths come first."""

    def __init__(
        self,
        jobs: Sequence[Job],
        settings: Settings,
        options: RunOptions,
        read: Callable[[Source], Files],
        homes: dict[str, int],
    ) -> None:
        self._settings, self.options, self._read, self._homes = settings, options, read, homes
        self._by_path, self._costs = np.argsort(settings.path_keys, kind="stable"), CostModel()
        self._waiting = deque(self._costs.longest_first(jobs))
        self._open: dict[Job, Backlog] = {}
        """The jobs that are begun and have runs that no worker has."""
        self._latest: dict[int, Job] = {}
        self._claims: dict[int, _Claim] = {}
        self._losses: dict[tuple[Job, int], list[str | None]] = defaultdict(list)
        self.given_up: deque[TaskResult] = deque()
        """Runs that failed without an answer from a worker."""
        self.runs_left = sum(job.runs for job in jobs)
        self._runs_per_path = self.runs_left / max(sum(job.paths for job in jobs), 1)
        longest = float(np.max(settings.columns["iterlimit"]))
        most = MOST_TRACE_ROWS / longest if options.traces else MOST_SETTINGS
        self._most = int(min(max(most, FEWEST_SETTINGS), MOST_SETTINGS))

    def take(self, worker: int, workers: int) -> Task | None:
        """The next task for this worker, which is one of so many `workers`."""
        while claim := self._claims.get(worker) or self._claim(worker, workers):
            job, span = claim.backlog.job, claim.span
            is_hopeless = len(job.failures) >= FAILURES_PER_MODEL and not self._costs.measured(job)
            if is_hopeless and not claim.solver:
                cause = f"not tried, since other paths of this model failed: {job.failures[0]}"
                self._give_up(claim, cause)
                continue
            # A baseline needs each path in one piece.
            sent = span if self.options.measurements else span[: self._most_runs(job)]
            claim.sent, claim.began, self._claims[worker] = len(sent), time.monotonic(), claim
            return self._task(claim.backlog, sent, keep=self.options.keep or bool(claim.rest))
        return None

    def done(self, worker: int, result: TaskResult) -> None:
        """Record a worker's result. It may cover only the task's first paths, if they were slow,
        and the others are then put back."""
        claim = self._claims.pop(worker)
        backlog, rest = claim.backlog, claim.span[result.runs :]
        paths = backlog.paths_in(claim.span[: result.runs])
        self._costs.record(backlog.job, result, new_paths=paths - claim.is_solved)
        self.runs_left -= result.runs
        fitting = int(TASK_SECONDS * paths / max(result.seconds, 1e-6))
        backlog.bundle = max(min(fitting, _BUNDLE_GROWTH * backlog.bundle), 1)
        if result.runs < claim.sent:
            self._put_back(backlog, rest)
        elif rest:
            self._claims[worker] = _Claim(backlog, rest, is_solved=True)

    def leave(self, worker: int) -> None:
        """Forget a worker that is gone, and put back the runs that were assigned to it."""
        for model in [model for model, home in self._homes.items() if home == worker]:
            del self._homes[model]
        self._latest.pop(worker, None)
        if claim := self._claims.pop(worker, None):
            self._put_back(claim.backlog, claim.span, singly=True)

    def lost(
        self, worker: int, cause: str, node: str | None, live: Container[str | None], hung: bool
    ) -> None:
        """A worker died or `hung` during a task: put its runs back, or fail them. A loss counts as
        a crash for as long as its `node` is `live`, since news of a node's end may come late. A
        path that hung is not tried again."""
        claim = self._claims[worker]
        if claim.backlog.paths_in(claim.span) == 1:  # or else each is now tried alone
            losses = self._losses[claim.backlog.job, claim.span.start]
            losses.append(node)
            crashes = sum(each in live for each in losses)
            if hung or crashes >= CRASHES_PER_PATH or len(losses) >= LOSSES_PER_PATH:
                if claim.solver:
                    cause = f"solver {self.options.solver_name(claim.solver)}: {cause}"
                else:
                    claim.backlog.job.failures.append(cause)
                self._give_up(self._claims.pop(worker), cause)
        self.leave(worker)

    def remaining_work(self) -> RemainingWork:
        now, claims = time.monotonic(), self._claims.values()
        under_way = [(claim, now - claim.began) for claim in claims if claim.sent]
        solving = [(claim.backlog.job, age) for claim, age in under_way if not claim.is_solved]
        left = [(job, job.paths, job.runs) for job in self._waiting]
        left += [(job, backlog.paths, backlog.runs) for job, backlog in self._open.items()]
        left += [(claim.backlog.job, 0, len(claim.rest)) for claim in claims]
        costs = self._costs.expected([job for job, _, _ in left], solving)
        seconds = sum(cost.model for cost in costs[: len(self._waiting)])
        seconds += sum(cost.of(*counts) for cost, (_, *counts) in zip(costs, left, strict=True))
        tasks = sum(self._tasks_in(*each) for each in left)
        return RemainingWork(under_way=[age for _, age in under_way], tasks=tasks, seconds=seconds)

    def _tasks_in(self, job: Job, paths: int, runs: int) -> int:
        """How many workers could begin on these paths and runs at once."""
        if self.options.keep:
            return int(paths > 0 and job.source.name not in self._homes)
        return paths if self.options.measurements else max(paths, runs // self._most_runs(job))

    def _claim(self, worker: int, workers: int) -> _Claim | None:
        backlog = self._backlog_for(worker)
        if backlog is None:
            return None if self.options.keep else self._share_of_a_path()
        job = self._latest[worker] = backlog.job
        fair = math.ceil(self.runs_left / self._runs_per_path / workers)
        span = backlog.cut(min(backlog.bundle, fair), self._most_runs(job))
        if not backlog.runs:
            del self._open[job]
        return _Claim(backlog, span)

    def _backlog_for(self, worker: int) -> Backlog | None:
        """The model that this worker should take its next paths from."""
        if (latest := self._latest.get(worker)) in self._open:
            return self._open[latest]
        new = next((job for job in self._waiting if self._may_have(worker, job)), None)
        begun = [job for job in self._open if self._may_have(worker, job)]
        slowest = max(begun, key=lambda job: (self._gain(job), self._open[job].runs), default=None)
        if slowest and (new is None or self._outlasts(slowest, new)):
            job = slowest
        elif new:
            job, share = new, self.options.share
            self._waiting.remove(job)
            files = self._read(job.source)
            self._open[job] = Backlog(job, files, self._settings, self._by_path, share)
        else:
            return None
        if self.options.keep:
            self._homes[job.source.name] = worker
        return self._open[job]

    def _may_have(self, worker: int, job: Job) -> bool:
        """A model whose paths are kept stays with the worker that has them."""
        return self._homes.get(job.source.name, worker) == worker

    def _gain(self, job: Job) -> float:
        """The seconds that another worker saves by taking over one path."""
        cost = self._costs.measured(job)
        return cost.path - cost.model if cost else 0.0

    def _outlasts(self, begun: Job, new: Job) -> bool:
        """Whether helping with a begun model saves more time than a path of a new one takes."""
        gain = self._gain(begun)
        return gain > TASK_SECONDS and gain > self._costs.expected([new])[0].path

    def _share_of_a_path(self) -> _Claim | None:
        """Half of another worker's settings, if judging them takes longer than solving anew."""
        claim = max(self._claims.values(), key=lambda each: len(each.rest), default=None)
        if claim is None or (cost := self._costs.measured(claim.backlog.job)) is None:
            return None
        share = claim.span[max(claim.sent, len(claim.span) // 2, 1) :]
        if not share or cost.of(0, len(share)) < cost.model + cost.path + TASK_SECONDS:
            return None
        claim.span = claim.span[: -len(share)]
        return _Claim(claim.backlog, share)

    def _most_runs(self, job: Job) -> int:
        """The most runs that one task of this model may have."""
        if self.options.callback is None:
            return self._most
        cost = self._costs.measured(job)
        fitting = max(_CALLBACK_SECONDS, cost.path) / max(cost.run, 1e-9) if cost else 0
        return min(max(int(fitting), FEWEST_SETTINGS), self._most)

    def _put_back(self, backlog: Backlog, span: range, singly: bool = False) -> None:
        backlog.put_back(span, singly)
        self._open[backlog.job] = backlog

    def _give_up(self, claim: _Claim, cause: str) -> None:
        """Fail the claim's runs."""
        task = self._task(claim.backlog, claim.span, keep=False)
        self.runs_left -= len(claim.span)
        failures = failed_runs(task, np.arange(len(claim.span)), cause)
        self.given_up.append(TaskResult(tables={}, failures=failures))

    def _task(self, backlog: Backlog, span: range, keep: bool) -> Task:
        return Task(
            source=backlog.job.source,
            files=backlog.files,
            reference=backlog.job.reference,
            settings=backlog.settings_in(span),
            paths=backlog.paths_in(span),
            options=replace(self.options, keep=keep),
        )
