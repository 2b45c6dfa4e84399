"""Where tasks run: in the calling process, or in a pool of Ray actors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol

from engine.support.errors import InputError, Say
from sweep import signals
from sweep.execution.admission import Admission
from sweep.execution.schedule import Schedule
from sweep.execution.task import NodeResult
from sweep.execution.worker import Worker
from sweep.version import engine_versions


class Pool(Protocol):
    """Workers that run a schedule's tasks."""

    def versions(self) -> dict[str, str]:
        """The versions of the engine and its libraries on one of the workers."""

    def run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[NodeResult]]:
        """Work through the schedule, and yield the results as they come. After a signal, yield
        those that are ready, and then raise KeyboardInterrupt.

        A pool of actors yields several times a second, with results or none. The calling process
        yields only between tasks, and one path may take any time."""


class InProcessPool:
    """One worker, in the calling thread."""

    def __init__(self) -> None:
        self._worker = Worker()

    def versions(self) -> dict[str, str]:
        return engine_versions()

    def run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[NodeResult]]:
        while task := schedule.take(0, 1):
            result = signals.abandonable(partial(self._worker.execute, task))
            schedule.done(0, result)
            yield [("this process", result)]


def check_workers(workers: int | None, address: str | None) -> None:
    """Refuse a number of workers that is negative, or contradicts the address."""
    if workers is not None and workers < 0:
        raise InputError(f"the number of workers cannot be {workers}")
    if workers == 0 and address:
        raise InputError("0 workers means without Ray, so it cannot go with an address")


@contextmanager
def open_pool(workers: int | None, address: str | None, say: Say) -> Iterator[Pool]:
    """The calling process for 0 workers, and otherwise at most so many Ray actors."""
    if workers == 0:
        yield InProcessPool()
        return
    from sweep.execution.actor_pool import ActorPool
    from sweep.execution.cluster import connect

    address = (address or os.environ.get("RAY_ADDRESS", "")).strip() or None
    with connect(address, workers) as cluster:
        pool = ActorPool(cluster, workers, say)
        try:
            yield pool
        finally:
            pool.close()
