"""What `run` prints."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.filesize import decimal

from engine.support.errors import counted, some_of
from sweep.analysis import tables
from sweep.analysis.cases import cases_in
from sweep.analysis.counts import errors_in
from sweep.analysis.current import Current, runs_with, stored_count
from sweep.analysis.finding import finding_of
from sweep.analysis.shared_runs import shared_runs
from sweep.analysis.solvers import side_by_side, solvers_table
from sweep.analysis.summary import Summary
from sweep.cli.display import Display
from sweep.cli.output import command, complain, show, show_sentences, show_titled, suggest
from sweep.regression.stored_spec import open_spec
from sweep.spec.reader import Spec
from sweep.store.folder import Folder
from sweep.store.inspection import holds_results, inspect
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.repair import whole_parts
from sweep.store.schema import FAILED

TO_MEND = "Run the same command again to make what is lost."
_ROWS_SHOWN, _VERBOSE_ROWS_SHOWN = 4, 20
# Fitted to a sweep of the public test models over 1,000 tolerance settings.
_BYTES_PER_RUN, _BYTES_PER_TRACE_ROW, _BYTES_PER_PATH_ROW, _ROWS_PER_RUN = 6, 1.5, 70, 15
_BYTES_PER_PATH = 2000


@contextmanager
def folder_and_spec(
    out: str, file: str, watchdog: float | None, refresh: bool, budget: float | None = None
) -> Iterator[tuple[Folder, Spec]]:
    folder = Folder(out)  # before any of the user's code can change directory
    with open_spec(file, watchdog, complain, refresh) as spec:
        yield folder, spec if budget is None else spec.with_budget(budget)


def run(
    spec: Spec,
    out: Folder,
    workers: int | None,
    address: str | None,
    share: bool,
    refresh: bool,
    verbose: bool,
) -> int:
    from sweep.execution.runner import run_spec

    run_spec(spec, out, workers, address, share, Display(verbose), refresh=refresh)
    is_amiss = _sum_up(out, verbose)
    return int(is_amiss or any(source.error for source in spec.models))


@restart_if_a_part_goes
def _sum_up(out: Folder, verbose: bool) -> bool:
    """Whether runs failed or are lost. All is read before anything is shown."""
    current = Current(out)
    block, runs, unfinished, scope = shared_runs(current)
    summary, stored = Summary(block), stored_count(current)
    sides = side_by_side(block, summary) if summary.solvers[1:] else None
    errors = errors_in(current) if scope else summary.errors
    misses = _misses(block, summary) if runs and not sides else {}
    for notice in current.notices(runs):
        complain(f"Notice: {notice}")
    show_sentences([*unfinished, *scope])
    most = _VERBOSE_ROWS_SHOWN if verbose else _ROWS_SHOWN
    if sides:
        show_titled(solvers_table(summary, sides), with_note=verbose)
    if verbose or not sides:
        show_titled(tables.ranking_table(summary, most), with_note=verbose)
    if errors:
        show_titled(tables.failures_table(errors, most))
    if runs:
        show_sentences(["", *finding_of(summary, sides)])
    if misses:
        named = some_of([f"{model} ({cause})" for model, cause in misses.items()], _ROWS_SHOWN)
        show_sentences([f"{'The best' if summary.keys[1:].size else 'It'} falls short on {named}."])
    failed = f", of which {errors.total():,} failed" * bool(errors)
    show(f"\n{counted(stored, 'run is', 'runs are')} in {out}{failed}.")
    if current.lost:
        complain(TO_MEND)
    elif errors:
        suggest("mend the cause, and run the same command again.")
    else:
        job = "compares the cases with their base" if cases_in(current) else "draws the results"
        more = "" if verbose else ", and --verbose explains the columns"
        if misses:
            words = f"--model={min(misses)}", f"--setting={summary.id_of(summary.order[0])}"
            more = f", and {command('explain', out, *words)} says why that one stopped"
        suggest(f"{command('report', out)} {job}{more}.")
    return bool(errors or current.lost)


def _misses(reader: Reader, summary: Summary) -> dict[str, str]:
    """The models on which the best setting ran but did not succeed, with the label or the stop."""
    best, misses = summary.order[:1], {}
    if (summary.successes + summary.failed < summary.runs)[best].all():
        columns = ["stop", "converged", *["label"] * summary.labelled]
        for _, rows in runs_with(reader, summary.keys[best], columns):
            for model, run in zip(rows.models, rows.batch.select(columns).to_pylist(), strict=True):
                cause = run.get("label") if run["converged"] else run["stop"]
                if cause not in (None, FAILED) and run.get("label") != "accurate":
                    misses[reader.models[model]] = cause
    return dict(sorted(misses.items()))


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
    suggest(
        "leave out --dry-run to make them." if runs else f"{command('report', out)} draws them."
    )
