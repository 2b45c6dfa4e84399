"""The changes that committed parts undergo: a new column, and the loss of stale or failed runs.

Each file is replaced in one step, and all of them can be interrupted.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.controls import EXPERT_CONTROLS
from engine.support.arrays import Flags
from sweep.spec.ids import Keys
from sweep.store.journal import Journal
from sweep.store.parquet import DATASETS, batches_in, open_parquet, parquet_file
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of, runs_layout, with_columns
from sweep.store.snapshot import Manifest
from sweep.store.tally import Tally

_Rows: TypeAlias = pa.Table | pa.RecordBatch


def widen(journal: Journal, reader: Reader, wanted: Iterable[str]) -> tuple[str, ...]:
    """Give every part a column for the expert controls that are wanted or that any part has, and
    return those controls. Call it before a run that needs them is written.

    Other readers take their columns from the first part, so that is replaced last. After an
    interruption they miss only columns that are still at their defaults in every run.
    """
    parts = reader.column_names("runs")
    needed = set(wanted).union(*parts.values())
    experts = tuple(name for name in EXPERT_CONTROLS if name in needed)
    names = runs_layout(experts).names
    for part in sorted(parts, reverse=True):
        if parts[part] != names:
            _rewrite(journal, part, partial(with_columns, names=names, defaults=reader.defaults))
    return experts


def discard(journal: Journal, manifest: Manifest, models: Iterable[str]) -> None:
    """Remove every row of these models, and of any whose removal was interrupted. While the
    manifest lists a model as `discarded`, readers skip the rows that are left of it."""
    manifest.discarded = sorted({*manifest.discarded, *models})
    if not manifest.discarded:
        return
    manifest.write(journal.folder)
    stale = partial(_among, column="model", values=manifest.discarded)
    for dataset in reversed(DATASETS):
        for name in journal.names(dataset):
            _remove(journal, name, ["model"], stale)
    manifest.discarded = []
    manifest.write(journal.folder)


def discard_solvers(
    journal: Journal, reader: Reader, manifest: Manifest, names: Sequence[str]
) -> None:
    """Remove every row of these solvers, and then themselves. Their runs go last, since only those
    tell which other rows are theirs."""
    for name in names:
        manifest.solvers[name].doubtful = True
    manifest.write(journal.folder)
    settings, other_paths = set[str](), set[str]()
    for runs in reader.batches("runs", ["solver", "setting", "path"]):
        theirs = _among(runs, "solver", names)
        settings.update(runs["setting"].filter(theirs).unique().to_pylist())
        other_paths.update(runs["path"].filter(~theirs).unique().to_pylist())
    # Points outlive the runs of a broken part, so only those that others return may stay.
    stays = partial(_among, column="path", values=list(other_paths))
    for file in journal.names("points"):
        _remove(journal, file, ["path"], lambda points: ~stays(points))
    goes = partial(_among, column="setting", values=list(settings))
    for file in journal.names("traces") + journal.names("runs"):
        _remove(journal, file, ["setting"], goes)
    for name in names:
        del manifest.solvers[name]


def forget_failures(journal: Journal, files: Iterable[str], models: list[str], keys: Keys) -> None:
    """Remove the failed runs that are about to be tried again."""

    def tried_again(runs: _Rows) -> Flags:
        failed = pc.equal(runs["stop"], FAILED).to_numpy(zero_copy_only=False)
        again: Flags = (
            failed & _among(runs, "model", models) & np.isin(keys_of(runs["setting"]), keys)
        )
        return again

    for name in sorted(set(files).intersection(journal.names("runs"))):
        _remove(journal, name, ["model", "setting", "stop"], tried_again)


def _among(rows: _Rows, column: str, values: Sequence[str]) -> Flags:
    among = pc.is_in(rows[column], pa.array(values, pa.string()))
    return np.asarray(among.to_numpy(zero_copy_only=False))


def _remove(
    journal: Journal, name: str, columns: list[str], goes: Callable[[_Rows], Flags]
) -> None:
    """`goes` needs only these columns to pick the rows."""
    with journal.folder.reading(name), parquet_file(journal.folder, name) as file:
        is_affected = any(goes(batch).any() for batch in batches_in(file, columns))
    if is_affected:
        _rewrite(journal, name, lambda rows: rows.filter(pa.array(~goes(rows))))


def _rewrite(journal: Journal, name: str, change: Callable[[pa.Table], pa.Table]) -> None:
    """A row group at a time."""
    folder, tally = journal.folder, Tally()
    with folder.staged() as staged, ExitStack() as stack:
        with folder.reading(name):
            old = stack.enter_context(parquet_file(folder, name))
        with open_parquet(staged, change(old.schema_arrow.empty_table()).schema) as new:
            for group in range(old.num_row_groups):
                with folder.reading(name):
                    rows = change(old.read_row_group(group, use_threads=False))
                if rows.num_rows:
                    new.write_table(rows)
                    tally = sum(map(Tally.of, rows.to_batches()), tally)
        journal.replace(name, staged, tally)
