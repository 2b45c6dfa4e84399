"""What a notebook shows: a progress bar, and a summary of results."""

import sys
import time
from collections import Counter
from html import escape
from typing import Any

from engine.support.errors import counted
from sweep.analysis import tables
from sweep.analysis.counts import errors_in
from sweep.analysis.current import Current
from sweep.analysis.shared_runs import shared_runs
from sweep.analysis.solvers import side_by_side, solvers_table
from sweep.analysis.summary import Summary
from sweep.execution.observer import Observer
from sweep.store.reader import Reader

_REDRAW_SECONDS = 0.2
_BEST_SHOWN, _FAILURES_SHOWN = 8, 20


def default_observer() -> Observer:
    """An observer that draws a progress bar in a Jupyter kernel, and is silent elsewhere."""
    ipython = sys.modules.get("IPython")
    if ipython is None or getattr(ipython.get_ipython(), "kernel", None) is None:
        return Observer()
    return _ProgressBar(ipython.display.display)


class _ProgressBar(Observer):
    """Redraws one notebook output, which needs no widget extension."""

    def __init__(self, display: Any) -> None:
        self._display, self._output = display, None
        self._done = self._total = 0
        self._said, self._drawn = "", 0.0

    def say(self, message: str) -> None:
        self._said = message
        self._draw()

    def begin(self, runs: int, paths: int, done_before: int) -> None:
        self._total += runs  # a calibration has several rounds
        self._draw()

    def advance(self, runs: int) -> None:
        self._done += runs
        if time.monotonic() - self._drawn >= _REDRAW_SECONDS:
            self._draw()

    def end(self, runs_by_node: Counter[str]) -> None:
        self._draw()

    def _draw(self) -> None:
        text = f"{self._done:,} of {counted(self._total, 'run')}. {self._said}".strip()
        bar = f'<progress value="{self._done}" max="{self._total or 1}"></progress> {escape(text)}'
        data, self._drawn = {"text/plain": text, "text/html": bar}, time.monotonic()
        if self._output is None:
            self._output = self._display(data, raw=True, display_id=True)
        else:
            self._output.update(data, raw=True)


def results_as_html(reader: Reader) -> str:
    """A few sentences on a results folder, with its best settings and any failures."""
    block, runs, unfinished, scope = shared_runs(current := Current(reader))
    summary = Summary(block)
    errors = errors_in(current) if scope else summary.errors
    sentences = [
        *unfinished,
        *scope,
        f"{current.folder}: {counted(summary.runs.sum(), 'run')} of "
        f"{counted(len(block.models), 'model')} and {counted(len(summary.keys), 'setting')}.",
        f"{summary.converged.sum():,} converged, and {summary.errors.total():,} failed.",
        *tables.effects_in_words(summary),
        *current.notices(runs),
    ]
    shown = [tables.ranking_table(summary, _BEST_SHOWN)] if runs else []
    if summary.solvers[1:]:
        shown.insert(0, solvers_table(summary, side_by_side(block, summary)))
    return tables.as_html(
        sentences, shown + [tables.failures_table(errors, _FAILURES_SHOWN)] * bool(errors)
    )
