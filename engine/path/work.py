"""What a path has cost so far."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

import numpy as np

from engine.measurement import Stage, Total
from engine.path.ticks import TickCost
from engine.support.arrays import Flags

Result = TypeVar("Result")

PULSE = 0.05
"""Seconds between two calls of the watcher."""
GRACE = 0.5
"""Seconds that a call which was abandoned gets to clean up."""


class Work:
    """Counts and times. Its clock runs only inside `with`, so the judge's time is left out."""

    def __init__(self) -> None:
        self.iterations = 0
        self.lp_solves = 0
        self.lp_iterations = 0
        self.ticks = 0.0
        self.stages: tuple[Stage, ...] = ()
        self.pivots_under_way = 0
        """Those of the LP that is being solved, as far as they are known."""
        self.lp_seconds = 0.0
        self.watcher: Callable[[Total], object] | None = None
        """Hears of the work within an iteration. It may abandon the path by raising."""
        self._seconds = self._pulsed = 0.0
        self._resumed: float | None = None

    def resume(self) -> None:
        self._resumed = time.perf_counter()

    def pause(self, *_: object) -> None:
        self._seconds, self._resumed = self.elapsed(), None

    __enter__, __exit__ = resume, pause

    def elapsed(self) -> float:
        running = 0.0 if self._resumed is None else time.perf_counter() - self._resumed
        return self._seconds + running

    def charge(self, price: TickCost, units: float = 1) -> None:
        self.ticks += price * units

    def pulse(self) -> None:
        """Call this often in any long computation. Nothing comes back, so no clock can steer."""
        if self.watcher and self.elapsed() >= self._pulsed + PULSE:
            self._pulsed = self.elapsed()
            self.watcher(self.total())

    def watched(self, call: Callable[[], Result], abandon: Callable[[], object]) -> Result:
        """Make a long call into compiled code in another thread, while this one pulses and takes
        Ctrl-C. If either raises, `abandon` asks the call to return. One that does not do so soon
        is left to end alone, since HiGHS cannot be interrupted while it factorises a basis."""
        thread, calls = ThreadPoolExecutor(max_workers=1), []
        try:
            calls.append(running := thread.submit(call))
            while not wait(calls, timeout=PULSE).done:
                self.pulse()
        except BaseException:
            abandon()
            raise
        finally:
            thread.shutdown(wait=not wait(calls, timeout=GRACE).not_done)
        self.pulse()
        return running.result()

    def call(self, kernel: Callable[[Flags], Result], long: bool) -> Result:
        """A kernel that gives up once its flag is set, watched if it may take `long`."""
        abandoned = np.zeros(1, np.bool_)
        if not long:
            return kernel(abandoned)
        return self.watched(partial(kernel, abandoned), partial(abandoned.fill, True))

    def total(self) -> Total:
        pivots = self.lp_iterations + self.pivots_under_way
        return Total(self.lp_solves, pivots, self.elapsed(), self.ticks, self.stages)
