"""The progress of a sweep, on stderr."""

import sys
import time
from collections import Counter

from rich.console import Console
from rich.progress import BarColumn
from rich.progress import Progress as Bar

from engine.support.errors import counted, some_of
from sweep.cli.output import complain
from sweep.execution.observer import Observer
from sweep.progress import Progress

_LINE_SECONDS, _RAREST_LINE_SECONDS, _LINE_SHARE = 15.0, 300.0, 0.1
"""Without a terminal, progress is a line after each such share of the time so far."""
_NODES_SHOWN, _FAILURES_SHOWN = 6, 3


class Display(Observer):
    """A bar in a terminal, and an occasional line in a log."""

    def __init__(self, verbose: bool = False) -> None:
        self._verbose, self._failures = verbose, 0
        self._bar: Bar | None = None
        self._began = self._told = time.monotonic()

    def say(self, message: str) -> None:
        complain(message)

    def fail(self, message: str) -> None:
        self._failures += 1
        if self._verbose or self._failures <= _FAILURES_SHOWN:
            complain(message)
        elif self._failures == _FAILURES_SHOWN + 1:
            complain("More runs fail; --verbose names them all.")

    def begin(self, runs: int, paths: int, done_before: int) -> None:
        before = f" ({counted(done_before, 'was', 'were')} done before)" if done_before else ""
        complain(f"{counted(runs, 'run')} to do on {counted(paths, 'path')}{before}")
        self._began = self._told = time.monotonic()
        self._start_bar(runs)

    def show(self, progress: Progress) -> None:
        now = time.monotonic()
        wait = min(max(_LINE_SHARE * (now - self._began), _LINE_SECONDS), _RAREST_LINE_SECONDS)
        if self._bar:
            task = self._bar.task_ids[0]
            self._bar.update(task, completed=progress.done, description=str(progress))
        elif now - self._told >= wait:
            self._told = now
            complain(str(progress))

    def end(self, runs_by_node: Counter[str]) -> None:
        self._stop_bar()
        self._tell(runs_by_node)

    def _start_bar(self, runs: int) -> None:
        if runs and sys.stderr.isatty():
            columns = BarColumn(bar_width=12), "{task.description}"
            self._bar = Bar(*columns, console=Console(stderr=True), transient=True)
            self._bar.add_task("", total=runs)
            self._bar.start()

    def _stop_bar(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _tell(self, runs_by_node: Counter[str]) -> None:
        if nodes := [f"{runs:,} on {node}" for node, runs in sorted(runs_by_node.items())]:
            each = some_of(nodes, len(nodes) if self._verbose else _NODES_SHOWN)
            complain(f"Runs made in {time.monotonic() - self._began:.1f} s: {each}")


class RoundsDisplay(Display):
    """For a calibration, whose many rounds get one line together, from `sum_up`."""

    def __init__(self) -> None:
        super().__init__()
        self._runs_by_node = Counter[str]()

    def begin(self, runs: int, paths: int, done_before: int) -> None:
        self._start_bar(runs)

    def end(self, runs_by_node: Counter[str]) -> None:
        self._stop_bar()
        self._runs_by_node += runs_by_node

    def sum_up(self) -> None:
        self._tell(self._runs_by_node)
