"""What a pool of workers does, and the simplest one: the calling process."""

from collections.abc import Iterator
from typing import Protocol

from sweep.execution.admission import Admission
from sweep.execution.schedule import Schedule
from sweep.execution.task import Answer
from sweep.execution.worker import Worker
from sweep.version import engine_versions

Delivery = tuple[str, Answer]
"""An answer, and the node that made it."""


class Pool(Protocol):
    def versions(self) -> dict[str, str]:
        """Those of one of its workers."""

    def run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[Delivery]]:
        """Work through the schedule. Yields at least every second or so while it waits."""


class InProcess:
    def __init__(self) -> None:
        self._worker = Worker()

    def versions(self) -> dict[str, str]:
        return engine_versions()

    def run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[Delivery]]:
        while task := schedule.take(0, 1):
            answer = self._worker.execute(task)
            schedule.done(0, answer)
            yield [("this process", answer)]
