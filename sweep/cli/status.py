"""What `status` prints."""

from engine.support.errors import counted
from sweep.analysis.counts import RunCounts
from sweep.analysis.current import Current
from sweep.analysis.tables import failures_table
from sweep.cli.output import command, show, suggest, table_lines
from sweep.progress import Progress
from sweep.store.folder import Folder
from sweep.store.lock import is_locked, progress_of
from sweep.store.reader import restart_if_a_part_goes
from sweep.store.schema import FAILED

_FAILURES_SHOWN, _VERBOSE_FAILURES_SHOWN = 4, 200


@restart_if_a_part_goes
def show_status(directory: str, verbose: bool) -> None:
    """All is read before anything is shown."""
    folder = Folder(directory)
    with folder.reading():
        was_running = is_locked(folder)  # it may end while its runs are counted
    current, counts = Current(folder), RunCounts()
    counts.add(current, current.files("runs"))
    is_running = was_running or is_locked(folder)
    lines = status_lines(current, counts, is_running, progress_of(folder))
    show("\n".join([*lines, *failure_lines(counts, verbose)]))
    if is_running:
        suggest(f"{command('status', folder, '--watch')} follows it.")
    elif counts.stops.total():
        suggest(f"{command('report', folder)} draws the results.")


def status_lines(
    current: Current, counts: RunCounts, is_running: bool, progress: Progress | None
) -> list[str]:
    snapshot, done = current.snapshot, counts.stops.total()
    if is_running:
        state = "running"
    elif current.damage:
        state = "damaged; run it again to mend it"
    elif done < snapshot.planned or not snapshot.is_settled or current.awaits_calibration:
        state = "unfinished; run it again to resume"
    else:
        state = "complete"
    lines = [
        f"{current.folder}: a {snapshot.kind} of {counted(len(snapshot.models), 'model')}, {state}",
        f"{done:,} of {counted(snapshot.planned, 'run')}: {counts.converged:,} converged, "
        f"{counts.stops[FAILED]:,} failed",
    ]
    if progress:
        lines.append(f"Now: {progress}")
    if stops := sorted(((count, stop) for stop, count in counts.stops.items()), reverse=True):
        lines.append("Stops: " + ", ".join(f"{stop} {count:,}" for count, stop in stops))
    return lines + current.notices_with(counts.left_out)


def failure_lines(counts: RunCounts, verbose: bool) -> list[str]:
    if not counts.errors:
        return []
    table = failures_table(counts.errors, _VERBOSE_FAILURES_SHOWN if verbose else _FAILURES_SHOWN)
    return ["", table.title, *table_lines(table.columns, table.rows), table.note]
