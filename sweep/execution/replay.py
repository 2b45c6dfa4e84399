"""A path that can be walked again, and solves only to go further than it remembers."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from engine.measurement import IterationSummary, Measurement, Total
from engine.path import ForeignPath, Path
from engine.support.errors import InputError
from sweep.execution.recordings import Recording

Begin = Callable[[], Path | ForeignPath]


class Evidence(NamedTuple):
    """What is known of a model beyond another solver's path on it."""

    cost: float
    """The least that a tight run, or else the reference, has reached."""
    is_enough: bool
    """Whether a point that nothing beats can be called accurate."""


class FollowedPath(NamedTuple):
    """A path's iterations under very tight stop controls, and all the work that they took."""

    history: list[IterationSummary]
    ticks: float
    is_unbounded: bool
    evidence: Evidence | None = None


class Replay:
    """A path that remembers its first measurements, up to `memory` bytes. It also remembers the
    pulses between them, so a time limit ends a run at the same place in every walk."""

    def __init__(self, begin: Begin, memory: float, beat: Callable[[], object]) -> None:
        self._memory = memory
        self.attach(begin, beat)
        began, self._path = time.perf_counter(), begin()
        self.seconds = time.perf_counter() - began
        """The time spent on solving, over all walks."""
        self.structure, self.start = self._path.structure, self._path.start
        self.ending: str | None = None
        self.total: Total | None = None
        self.watcher: Callable[[Total], object] | None = None
        self.followed: FollowedPath | None = None
        self.output: Mapping[str, str] = {}
        """An executable's `message` and `log`."""
        self.lp_solves = 0
        """The LPs that were really solved, over all walks."""
        self._events: list[Measurement | Total] = []
        self._known = 0
        """How many of the events are measurements."""
        self._onward: Iterator[Measurement] | None = iter(self._path)
        """The rest of the path, unless it was abandoned or has gone beyond what is remembered."""
        self._is_whole = False

    def attach(self, begin: Begin, beat: Callable[[], object]) -> None:
        """Give it the functions that begin its path anew, and that report progress."""
        self._begin, self._beat = begin, beat

    def __getstate__(self) -> dict[str, object]:
        """Pickle what it remembers, without the solver or the attached functions."""
        return vars(self) | dict.fromkeys(("_begin", "_beat", "_path", "_onward", "watcher"))

    @property
    def extent(self) -> object:
        """A value that changes whenever more is remembered."""
        return len(self._events), self._is_whole, self.followed is None

    def __iter__(self) -> Iterator[Measurement]:
        for event in self._events:
            if isinstance(event, Measurement):
                yield event
            elif self.watcher:
                self.watcher(event)
        if self._is_whole:
            return
        onward, self._onward = self._onward or self._caught_up(), None
        remembering = self.size() < self._memory
        while measured := self._next(onward, self._pulse if remembering else self._pass_on):
            if remembering:
                self._events.append(measured)
                self._known, self._onward = self._known + 1, onward
            yield measured
            self._onward, remembering = None, remembering and self.size() < self._memory
        self.ending, self.total, self._is_whole = self._path.ending, self._path.total, remembering

    def recording(self) -> Recording:
        return Recording(
            structure=self.structure,
            start=self.start,
            measurements=[event for event in self._events if isinstance(event, Measurement)],
            ending=self.ending,
            total=self.total,
        )

    def size(self) -> int:
        """Its memory in bytes, roughly, with HiGHS and the compiled model while it holds them."""
        width = len(self.start.x) + len(self.start.duals) + len(self.structure.terms)
        return (2000 + 32 * width) * (self._known + (0 if self._path is None else 100))

    def _caught_up(self) -> Iterator[Measurement]:
        """A path cannot be wound back, so solve it again as far as it is remembered."""
        self._path = self._begin()
        onward = iter(self._path)
        for known in self.recording():
            again = self._next(onward, lambda _: self._beat())
            if not (again and np.array_equal(again.actual.x, known.actual.x, equal_nan=True)):
                raise InputError(
                    f"the solver does not repeat itself: iteration {known.iteration} differs from "
                    "that of an earlier solve; seed whatever is random in it"
                )
        return onward

    def _next(
        self, onward: Iterator[Measurement], watcher: Callable[[Total], object]
    ) -> Measurement | None:
        work, began = self._path.work, time.perf_counter()
        work.watcher, before = watcher, work.lp_solves
        try:
            return next(onward, None)
        finally:
            work.watcher = None  # a circle of references would keep a finished path in memory
            self.lp_solves += work.lp_solves - before
            self.seconds += time.perf_counter() - began
            self.output = getattr(self._path, "output", {})
            self._beat()

    def _pulse(self, total: Total) -> None:
        self._events.append(total)
        self._pass_on(total)

    def _pass_on(self, total: Total) -> None:
        self._beat()
        if self.watcher:
            self.watcher(total)
