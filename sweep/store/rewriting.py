"""The two changes that committed parts undergo: a new column, and the loss of stale models' rows.

Call these under the lock. Each file is replaced in one step, and both can be interrupted.
"""

from collections.abc import Callable, Iterable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import EXPERT_CONTROLS
from sweep.store.folder import Folder
from sweep.store.manifest import Manifest
from sweep.store.results import Reader
from sweep.store.schema import runs_layout, with_columns
from sweep.store.writer import DATASETS, open_parquet, parts_of


def widen(reader: Reader, wanted: Iterable[str]) -> tuple[str, ...]:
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
            widened = partial(with_columns, names=names, defaults=reader.defaults)
            _rewrite(reader.folder, part, widened)
    return experts


def discard(folder: Folder, manifest: Manifest, models: Iterable[str]) -> None:
    """Remove every row of these models, and of any whose removal was interrupted. While the
    manifest lists a model as `discarded`, readers skip the rows that are left of it."""
    manifest.discarded = sorted({*manifest.discarded, *models})
    if not manifest.discarded:
        return
    manifest.write(folder)
    stays = ~pc.field("model").isin(manifest.discarded)
    for dataset in reversed(DATASETS):  # `runs` first: the writer clears what has no twin there
        for part in (f"{dataset}/{name}" for name in parts_of(folder, dataset)):
            with folder.reading(part):
                names = pq.read_table(
                    folder.path(part),
                    filesystem=folder.filesystem,
                    columns=["model"],
                    read_dictionary=["model"],
                )
            left = names.filter(stays).num_rows
            if not left and dataset == "runs":
                folder.delete(part)
            elif left < names.num_rows:
                _rewrite(folder, part, lambda rows: rows.filter(stays))
    manifest.discarded = []
    manifest.write(folder)


def _rewrite(folder: Folder, part: str, change: Callable[[pa.Table], pa.Table]) -> None:
    """A row group at a time."""
    with folder.replacing(part) as staged:
        with folder.reading(part):
            old = pq.ParquetFile(folder.path(part), filesystem=folder.filesystem)
        with old, open_parquet(staged, change(old.schema_arrow.empty_table()).schema) as new:
            for group in range(old.num_row_groups):
                with folder.reading(part):
                    rows = change(old.read_row_group(group))
                if rows.num_rows:
                    new.write_table(rows)
