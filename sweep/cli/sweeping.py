"""What the sweeping commands print."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn
from rich.progress import Progress as Bar

from engine.support.errors import counted
from sweep.analysis import tables
from sweep.analysis.counts import errors_in
from sweep.analysis.current import Current, stored_count
from sweep.analysis.shared_runs import shared_runs
from sweep.analysis.solvers import side_by_side, solvers_table
from sweep.analysis.summary import Summary
from sweep.calibration.outcome import Calibration
from sweep.calibration.tables import calibration_tables, models_table
from sweep.cli.output import complain, show, show_titled
from sweep.execution.observer import Observer
from sweep.progress import Progress
from sweep.regression.stored_spec import open_spec
from sweep.spec.reader import Spec
from sweep.store.folder import Folder
from sweep.store.inspection import holds_results, inspect
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.repair import whole_parts
from sweep.store.snapshot import IPOPT_OPTIONS, OTHER_OPTIONS, TUNED

_BEST_SHOWN, _FAILURES_SHOWN = 8, 20
_TO_MEND = "Run the same command again to make what is lost."
_LINE_SECONDS, _RAREST_LINE_SECONDS, _LINE_SHARE = 15.0, 300.0, 0.1
"""Without a terminal, progress is a line after each such share of the time so far."""
# Fitted to a sweep of the public test models over 1,000 tolerance settings.
_BYTES_PER_RUN, _BYTES_PER_TRACE_ROW, _BYTES_PER_PATH_ROW, _ROWS_PER_RUN = 6, 1.5, 70, 15
_BYTES_PER_PATH = 2000


class Display(Observer):
    def __init__(self) -> None:
        self._bar: Bar | None = None
        self._began = self._told = time.monotonic()

    def say(self, message: str) -> None:
        complain(message)

    def begin(self, runs: int, paths: int, done_before: int) -> None:
        before = f" ({counted(done_before, 'was', 'were')} done before)" if done_before else ""
        complain(f"{counted(runs, 'run')} to do on {counted(paths, 'path')}{before}")
        self._began = self._told = time.monotonic()
        if runs and sys.stderr.isatty():
            columns = BarColumn(bar_width=12), "{task.description}"
            self._bar = Bar(*columns, console=Console(stderr=True), transient=True)
            self._bar.add_task("", total=runs)
            self._bar.start()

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
        if self._bar:
            self._bar.stop()
            self._bar = None
        if runs_by_node:
            each = ", ".join(f"{runs:,} on {node}" for node, runs in sorted(runs_by_node.items()))
            complain(f"Runs made in {time.monotonic() - self._began:.1f} s: {each}")


@contextmanager
def folder_and_spec(
    out: str, file: str, watchdog: float | None, refresh: bool, budget: float | None = None
) -> Iterator[tuple[Folder, Spec]]:
    folder = Folder(out)  # before any of the user's code can change directory
    with open_spec(file, watchdog, complain, refresh) as spec:
        yield folder, spec if budget is None else spec.with_budget(budget)


def run(
    spec: Spec, out: Folder, workers: int | None, address: str | None, share: bool, refresh: bool
) -> int:
    from sweep.execution.runner import run_spec

    run_spec(spec, out, workers, address, share, Display(), refresh=refresh)
    is_amiss = _sum_up(out)
    return int(is_amiss or any(source.error for source in spec.models))


@restart_if_a_part_goes
def _sum_up(out: Folder) -> bool:
    """Whether runs failed or are lost. All is read before anything is shown."""
    current = Current(out)
    block, runs, unfinished, scope = shared_runs(current)
    summary, stored = Summary(block), stored_count(current)
    sides = side_by_side(block, summary) if summary.solvers[1:] else None
    errors = errors_in(current) if scope else summary.errors
    for notice in current.notices(runs):
        complain(f"Notice: {notice}")
    for line in (*unfinished, *scope):
        show(line)
    if sides:
        show_titled(solvers_table(summary, sides))
    show_titled(tables.ranking_table(summary, _BEST_SHOWN))
    for line in tables.effects_in_words(summary):
        show(line)
    if errors:
        show_titled(tables.failures_table(errors, _FAILURES_SHOWN))
    show(f"\n{counted(stored, 'run is', 'runs are')} in {out}; `slp-sweep report` draws them.")
    if current.lost:
        complain(_TO_MEND)
    return bool(errors or current.lost)


def estimate(spec: Spec, out: Folder, share: bool, refresh: bool) -> None:
    from sweep.execution.jobs import jobs_for
    from sweep.execution.planning import WorkPlan, empty_snapshot, plan_for

    for source in spec.models:
        source.validate()
        if source.error:
            complain(f"Will fail: {source.name}: {source.error}")
    names, today = [source.name for source in spec.models], empty_snapshot(spec, "sweep")

    @restart_if_a_part_goes
    def planned() -> tuple[WorkPlan, list[str]]:
        found = inspect(out) if holds_results(out) else None
        reader, keys = Reader(out, whole_parts(found) if found else today), spec.settings.keys
        plan = plan_for(reader, today, spec, names, keys, refresh, lambda: today.engine)
        return plan, found.damage if found else []

    plan, damage = planned()
    for sentence in damage:
        complain(f"Notice: {sentence}")
    jobs = jobs_for(spec.models, spec.references, spec.settings, plan.stored.lacking, share)
    runs, paths = sum(job.runs for job in jobs), sum(job.paths for job in jobs)
    size = runs * _BYTES_PER_RUN + paths * _BYTES_PER_PATH + sum(job.source.size for job in jobs)
    if spec.traces:
        size += int(_ROWS_PER_RUN * (runs * _BYTES_PER_TRACE_ROW + paths * _BYTES_PER_PATH_ROW))
    total = len(spec.models) * len(spec.settings)
    models, settings = counted(len(spec.models), "model"), counted(len(spec.settings), "setting")
    show(f"{models} × {settings} = {counted(total, 'run')}")
    show(f"To do: {counted(runs, 'run')} on {counted(paths, 'path')}")
    show(f"Disk: about {decimal(size)}, if a run takes {_ROWS_PER_RUN} iterations")


def calibrate(
    spec: Spec, out: Folder, workers: int | None, address: str | None, refresh: bool
) -> int:
    from sweep.calibration.study import calibrate_spec

    found = calibrate_spec(spec, out, workers, address, Display(), refresh)
    for table in calibration_tables(found):
        show_titled(table)
    reader = _show_bad_models(found, out)
    show("\n" + "\n".join(found.finding))
    own = [name for name in (IPOPT_OPTIONS, OTHER_OPTIONS) if name in reader.snapshot.documents]
    show("\n" + "\n".join(map(out.shown, [*own, TUNED])))
    return int(bool(found.failed or found.failed_runs or reader.lost))


@restart_if_a_part_goes
def _show_bad_models(found: Calibration, out: Folder) -> Reader:
    """Unless runs are lost, which would look like failed ones. Returns the folder as it saw it."""
    reader = Reader(out)
    if reader.lost:
        complain(" ".join(["Notice:", *reader.damage, _TO_MEND]))
    elif (bad := models_table(found, reader, _BEST_SHOWN, only_bad=True)).rows:
        show_titled(bad.without(*bad.columns[3:6]))
    return reader
