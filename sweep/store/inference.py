"""What belongs to a sweep whose folder has no record: it is damaged, or of an earlier format."""

from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc

from sweep.spec.ids import Keys
from sweep.store.digests import row_digests
from sweep.store.folder import Folder
from sweep.store.parquet import batches_in, parquet_file
from sweep.store.record import PART_NAME, File, Record
from sweep.store.tally import Tally


def inferred_record(folder: Folder, sizes: Mapping[str, int], has_traces: bool) -> Record:
    """A part's files have one name, and the one in `runs` was written last."""
    pairs = [name.split("/", 1) for name in sizes]
    parts = {part for dataset, part in pairs if dataset == "runs"}
    if any(part.startswith("part-") and PART_NAME.fullmatch(part) for part in parts):
        parts = set(filter(PART_NAME.fullmatch, parts))  # the others are copies
    copies = _repeating(folder, sorted(parts))
    parts -= copies
    files = [
        File(name=name, part=part, size=size)
        for (dataset, part), (name, size) in zip(pairs, sizes.items(), strict=True)
        if part in parts or (dataset == "points" and part not in copies)
    ]
    for part in sorted(parts) if has_traces else ():
        if f"traces/{part}" not in sizes and (rows := _iterations(folder, f"runs/{part}")):
            files.append(File(name=f"traces/{part}", part=part, size=0, tally=Tally(rows=rows)))
    return Record(files=files)


def _repeating(folder: Folder, parts: list[str]) -> set[str]:
    """Those that hold a run which came before."""
    pieces = [(part, runs) for part in parts for runs in _runs_in(folder, f"runs/{part}")]
    if not pieces:
        return set()
    owners = np.repeat(np.arange(len(pieces)), [len(runs) for _, runs in pieces])
    _, firsts = np.unique(np.concatenate([runs for _, runs in pieces]), return_index=True)
    return {pieces[owner][0] for owner in np.unique(np.delete(owners, firsts))}


def _runs_in(folder: Folder, name: str) -> list[Keys]:
    keys = ["model", "setting"]
    with folder.reading(name), parquet_file(folder, name) as file:
        is_ours = set(keys) <= set(file.schema_arrow.names)
        return [row_digests(batch, keys) for batch in batches_in(file, keys) if is_ours]


def _iterations(folder: Folder, name: str) -> int:
    with folder.reading(name), parquet_file(folder, name) as file:
        return int(pc.sum(file.read(["iterations"])["iterations"]).as_py() or 0)
