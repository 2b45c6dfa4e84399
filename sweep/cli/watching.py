"""`status --watch`: follow a sweep until it ends."""

import math
import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from rich.console import Console
from rich.live import Live
from rich.text import Text

from engine.support.errors import InputError
from sweep import signals
from sweep.analysis.counts import RunCounts
from sweep.analysis.current import Current
from sweep.analysis.leaders import Leaders
from sweep.analysis.tables import Table
from sweep.cli.output import command, printable, show, suggest, table_lines
from sweep.cli.status import failure_lines, status_lines
from sweep.store.folder import Folder
from sweep.store.inspection import holds_results, snapshot_names
from sweep.store.lock import is_locked, progress_of
from sweep.store.reader import restart_if_a_part_goes
from sweep.store.snapshot import MANIFEST, SETTINGS, DataFile

_LEADERS_SHOWN = 5
_LOCAL_SECONDS, _BUCKET_SECONDS = 1.0, 5.0
"""Between two looks."""
_LINE_SECONDS = 15.0
"""How often news is told where there is no terminal to draw on."""


class Look(NamedTuple):
    screen: list[str]
    news: list[str]
    """The gist, for a pipe."""
    has_ended: bool = False


class Watcher:
    """Keeps totals of the parts that it has read, so that a look reads only the new ones."""

    def __init__(self, folder: Folder, verbose: bool = False) -> None:
        self._folder, self._verbose = folder, verbose
        self._current: Current | None = None
        self._listing: object = None
        self._basis: object = None
        """What the totals depend on, besides their files. None if they are not to be trusted."""
        self._files: set[DataFile] = set()
        self._counts = RunCounts()
        self._leaders: Leaders | None = None
        self._table: Table | None = None

    @restart_if_a_part_goes
    def look(self) -> Look:
        folder = self._folder
        with folder.reading():
            is_running = is_locked(folder)  # first, since it may end while its runs are counted
            if not self._has_results(is_running):
                if self._current and not is_running:
                    raise InputError(f"{folder}: the sweep's results are no longer there")
                return Look(waiting := [f"{folder}: waiting for a sweep to begin"], waiting)
            listing = (
                is_running,
                folder.entries(),
                snapshot_names(folder),
                folder.files_below("runs"),
            )
        # Opening a folder reads its whole list of settings, which is too much for each look.
        if self._current is None or listing != self._listing:
            self._listing = None
            self._catch_up(current := Current(folder))
            self._current, self._listing = current, listing
        is_running, progress = is_running or is_locked(folder), progress_of(folder)
        screen = status_lines(self._current, self._counts, is_running, progress)
        news = [str(progress) if progress else screen[1]]
        if table := self._table:
            screen += ["", table.title, *table_lines(table.columns, table.rows)]
            news.append(f"{table.title}: {table.rows[0][-1]}")
        screen += failure_lines(self._counts, self._verbose)
        return Look(screen, news, has_ended=not is_running)

    def _has_results(self, is_running: bool) -> bool:
        folder = self._folder
        if folder.is_local and os.path.isfile(folder.root):
            raise InputError(f"{folder}: not a sweep's results: it is a file")
        return folder.exists(MANIFEST) or (not is_running and holds_results(folder))

    def _catch_up(self, current: Current) -> None:
        """Nothing can be taken out of the totals, so after a loss or a new spec they begin anew."""
        snapshot = current.snapshot
        files = [file for file in snapshot.data if file.dataset == "runs"]
        basis = (
            *(current.models, snapshot.documents.get(SETTINGS), list(snapshot.solvers)),
            *(snapshot.kind, snapshot.gap, snapshot.discarded, snapshot.defaults),
        )
        if basis != self._basis or not self._files <= set(files):
            self._files, self._counts, self._leaders, self._table = set(), RunCounts(), None, None
            # A ranking of a calibration's runs would recommend a setting in sample.
            if current.settings is not None and snapshot.kind != "calibration":
                self._leaders = Leaders(current, current.settings)
        self._basis = None
        if new := [file.name for file in files if file not in self._files]:
            self._counts.add(current, new)
            if self._leaders:
                self._leaders.add(current, new)
                self._table = self._leaders.table(_LEADERS_SHOWN)
        self._basis, self._files = basis, set(files)


def watch(directory: str, verbose: bool) -> None:
    folder, console = Folder(directory), Console()
    with signals.handled():  # so that the terminal gets its cursor back
        is_drawn = sys.stdout.isatty() and not console.is_dumb_terminal
        looks = _looks(folder, verbose)
        last = _draw(looks, console) if is_drawn else _tell(looks)
    show("\n".join(last.screen))
    suggest(f"{command('report', folder)} draws the results.")


def _looks(folder: Folder, verbose: bool) -> Iterator[Look]:
    watcher = Watcher(folder, verbose)
    pause = _LOCAL_SECONDS if folder.is_local else _BUCKET_SECONDS
    while True:
        yield watcher.look()
        signals.abandonable(partial(time.sleep, pause))


def _draw(looks: Iterator[Look], console: Console) -> Look:
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while not (look := next(looks)).has_ended:
            live.update(Text(printable("\n".join(look.screen), console.encoding)), refresh=True)
    return look


def _tell(looks: Iterator[Look]) -> Look:
    told, when = set[str](), -math.inf
    while not (look := next(looks)).has_ended:
        news = [line for line in look.news if line not in told]
        if news and time.monotonic() - when >= _LINE_SECONDS:
            show("\n".join(news))
            told, when = set(look.news), time.monotonic()
    return look
