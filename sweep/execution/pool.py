"""Where bundles run: in the calling process, or in a pool of actors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Protocol

from engine.support.errors import InputError, Say
from sweep import signals
from sweep.execution.admission import Objection
from sweep.execution.schedule import Schedule
from sweep.execution.task import NodeResult
from sweep.version import engine_versions


class Pool(Protocol):
    """Workers that run a schedule's bundles."""

    def versions(self) -> dict[str, str]:
        """The versions of the engine and its libraries on one of the workers."""

    def run(self, schedule: Schedule, objection: Objection) -> Iterator[list[NodeResult]]:
        """Work through the schedule, and yield the results as they come. After a signal, yield
        those that are ready, and then raise KeyboardInterrupt.

        A pool of actors yields several times a second, with results or none. The calling process
        yields only between bundles, and one path may take any time."""


class InProcessPool:
    """One worker, in the calling thread."""

    def __init__(self) -> None:
        from sweep.execution.worker import Worker  # it loads the compiled engine

        self._worker = Worker()

    def versions(self) -> dict[str, str]:
        return engine_versions()

    def run(self, schedule: Schedule, objection: Objection) -> Iterator[list[NodeResult]]:
        while bundle := schedule.take(0, 1):
            result = signals.abandonable(partial(self._worker.execute, schedule.workload, bundle))
            if result.refusal:
                raise InputError(f"this machine {result.refusal}")
            schedule.done(0, result)
            yield [("this process", result)]


def check_workers(workers: int | None, address: str | None) -> None:
    """Refuse a number of workers that is negative, or contradicts the address."""
    if workers is not None and workers < 0:
        raise InputError(f"the number of workers cannot be {workers}")
    if workers == 0 and address:
        raise InputError("0 workers means without Ray, so it cannot go with an address")


def load_kernels(workers: int | None, address: str | None) -> None:
    """Here, where a first compile shows its progress, and not in each actor that shares this disk.
    A child process does it for itself. Call this before `signals.handled()`, or a signal waits."""
    if workers is not None or _address(address):
        import_module("sweep.execution.worker")


def _address(given: str | None) -> str | None:
    return (given or os.environ.get("RAY_ADDRESS", "")).strip() or None


@contextmanager
def open_pool(workers: int | None, address: str | None, say: Say) -> Iterator[Pool]:
    """The calling process for 0 workers, and otherwise at most so many actors."""
    if workers == 0:
        yield InProcessPool()
        return
    from sweep.execution.actor_pool import ActorPool
    from sweep.execution.cluster import connect

    with connect(_address(address), workers, say) as cluster:
        pool = ActorPool(cluster, workers, say)
        try:
            yield pool
        finally:
            pool.close()
