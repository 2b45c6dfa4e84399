"""Solve and score, each time in a process of its own: a solver may crash, or ignore its limit."""

import multiprocessing
import os
import resource
import signal
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path

import numpy as np
from peers import PEERS
from scoring import Score, score

import engine
import engine.solving
from engine.model.nl.reader import stub_of
from engine.support.arrays import Floats

ENGINE = "slp-sweep"
REPEAT_BELOW = 0.3
"""A quick solve is timed three times, since the first pays for touching the forked memory."""
OVERRUN = 1.1
"""A solve that takes more than this times its limit has overrun it."""
_GRACE, _UNTIMED = 30.0, 600.0
"""Seconds before a process is killed: beyond twice its limit, and for loading or scoring."""


@dataclass(frozen=True)
class Case:
    file: Path
    reference: float | None = None

    @property
    def name(self) -> str:
        return stub_of(self.file)

    @property
    def family(self) -> str:
        return self.file.absolute().parent.name


@dataclass(frozen=True)
class Task:
    case: Case
    solver: str
    seconds: float
    controls: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Attempt:
    stop: str
    """In the solver's own words, or how its process ended."""
    score: Score = field(default_factory=Score)
    seconds: float = np.nan
    """By the wall clock, without loading."""
    in_lps: float = 0.0
    megabytes: float = 0.0
    claimed: bool = False
    crashed: bool = False
    overran: bool = False


def attempts(tasks: Iterable[Task], jobs: int) -> Iterator[tuple[Task, Attempt]]:
    """As they finish, with so many under way at a time."""
    waiting, running = deque(tasks), list[_Child]()
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                running.append(_Child(waiting.popleft()))
            patience = min(child.deadline for child in running) - time.monotonic()
            wait([child.pipe for child in running], max(patience, 0))
            for child in list(running):
                if outcome := child.outcome():
                    running.remove(child)
                    child.end()
                    yield child.task, outcome
    finally:
        for child in running:
            child.end()


class _Child:
    """A process at work on one task. It reports each stage, so that its death can be placed."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.pipe, sender = multiprocessing.Pipe(duplex=False)
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_work, args=(task, sender))
        self._process.start()
        sender.close()
        self._enter("loading", None)

    def _enter(self, stage: str, so_far: Attempt | None) -> None:
        self._stage, self._so_far, self._began = stage, so_far, time.monotonic()
        allowed = 2 * self.task.seconds + _GRACE if stage == "solving" else _UNTIMED
        self.deadline = self._began + allowed

    def outcome(self) -> Attempt | None:
        """None while it is still at work."""
        try:
            while self._stage != "done" and self.pipe.poll():
                self._enter(*self.pipe.recv())
        except EOFError:
            self._process.join()
            code = self._process.exitcode
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            return self._lost(Attempt(f"crashed {self._stage}: {cause}", crashed=True))
        if self._stage == "done":
            return self._so_far
        if (now := time.monotonic()) < self.deadline:
            return None
        return self._lost(Attempt(f"killed {self._stage}", seconds=now - self._began, overran=True))

    def _lost(self, failure: Attempt) -> Attempt:
        """The solver is not to blame for what happens in scoring."""
        return replace(self._so_far, score=Score(undecided=True)) if self._so_far else failure

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _work(task: Task, pipe: Connection) -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        problem = engine.Problem(engine.load(task.case.file))
        x, attempt = _timed(task, problem, pipe)
    except Exception as error:
        pipe.send(("done", Attempt(f"crashed: {error!r:.200}", crashed=True)))
        return
    pipe.send(("scoring", attempt))
    pipe.send(("done", replace(attempt, score=score(problem, x, task.case.reference))))


def _timed(task: Task, problem: engine.Problem, pipe: Connection) -> tuple[Floats, Attempt]:
    """The quickest of the repeats."""
    peer = PEERS[task.solver](problem, task.seconds) if task.solver != ENGINE else None
    pipe.send(("solving", None))
    runs: list[tuple[Floats, Attempt]] = []
    while len(runs) < 3 and (not runs or runs[0][1].seconds < REPEAT_BELOW):
        if peer:
            began, (x, stop) = time.perf_counter(), peer()
            seconds = time.perf_counter() - began
            runs.append((x, Attempt(stop(), seconds=seconds)))
        else:
            result = engine.solve(problem, task.controls, timelimit=task.seconds)
            attempt = Attempt(result.stop, seconds=result.seconds, in_lps=result.lp_seconds)
            runs.append((result.x, replace(attempt, claimed=result.converged)))
    x, quickest = min(runs, key=lambda run: run[1].seconds)
    return x, replace(
        quickest,
        megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        overran=any(each.seconds > OVERRUN * task.seconds for _, each in runs),
    )
