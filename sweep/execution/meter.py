"""Measure how far a sweep is, for people to watch."""

import time
from collections import Counter, deque

from sweep.execution.schedule import Schedule
from sweep.execution.task import BundleResult
from sweep.progress import Progress

_READING_SECONDS, _RATE_SECONDS = 1.0, 60.0
"""How often there is a new reading, and how far back its rate looks."""


class Meter:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._total = schedule, schedule.runs_left
        self.by_node = Counter[str]()
        """The runs that each has made."""
        self._done = self._failed = 0
        self._readings = deque([(time.monotonic(), 0)])

    def count(self, node: str, result: BundleResult) -> None:
        failed = sum(each.num_rows for each in result.failures)
        self._done, self._failed = self._done + result.runs, self._failed + failed
        if result.runs > failed:
            self.by_node[node] += result.runs - failed

    def reading(self, has_results: bool) -> Progress | None:
        """A new one, if that is due. A worker whose results have just come counts as in use."""
        now, readings = time.monotonic(), self._readings
        if now - readings[-1][0] < _READING_SECONDS:
            return None
        # Where results are rare, the rate looks back to before the last.
        while len(readings) > 1:
            if now - readings[1][0] < _RATE_SECONDS or readings[1][1] == self._done:
                break
            readings.popleft()
        readings.append((now, self._done))
        (then, before), work = readings[0], self._schedule.remaining_work()
        cpus = max(len(work.under_way), int(has_results))
        left = work.seconds + sum(work.under_way)
        return Progress(
            total=self._total,
            done=self._done,
            failed=self._failed,
            rate=(self._done - before) / (now - then),
            seconds_left=left / max(cpus, 1) if self._done and work.seconds else None,
            cpus=cpus,
        )
