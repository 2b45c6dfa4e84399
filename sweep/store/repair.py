"""Bring a folder back in line with its record, and delete nothing that could be of value."""

import warnings

from engine.support.errors import Notice
from sweep.store.inventory import Inventory
from sweep.store.journal import Journal
from sweep.store.points import PointIndex
from sweep.store.reader import Reader
from sweep.store.record import File

SET_ASIDE = "set-aside"


def broken_parts(inventory: Inventory) -> set[str]:
    """Those with a run that has lost its row, its trace or its point."""
    lost = inventory.lost.values()
    broken = {file.part for file in lost if file.dataset != "points"}
    if inventory.is_inferred or any(file.dataset == "points" for file in lost):
        reader, parts = Reader(inventory, broken), {f.name: f.part for f in inventory.record.files}
        points, columns = PointIndex(reader), ["model", "path", "returned_iteration", "stop"]
        for name in reader.files("runs"):
            if not all(map(points.covers, reader.batches_of(name, columns))):
                broken.add(parts[name])
    return broken


def repair(inventory: Inventory, broken: set[str], journal: Journal) -> None:
    """Begin the journal with what is whole. The rest leaves the datasets, so that readers which
    know nothing of the record never see a run twice."""
    folder, record = inventory.folder, inventory.record
    whole = [
        file
        for file in record.files
        if file.name not in inventory.lost and (file.dataset == "points" or file.part not in broken)
    ]
    unwanted = {file.name for file in record.files} - {file.name for file in whole}
    present = [name for name in sorted(unwanted) if folder.exists(name)] + inventory.strangers
    for sentence in inventory.damage:
        warnings.warn(sentence, Notice, stacklevel=2)
    set_aside(journal, present, " The spec's runs that they held are made again." * bool(broken))
    journal.begin([_tallied(inventory, file) for file in whole], record.writers)
    for name in inventory.leftovers:
        folder.delete(name)


def set_aside(journal: Journal, names: list[str], remark: str) -> None:
    folder, place = journal.folder, f"{SET_ASIDE}/{journal.place}"
    for name in names:
        folder.move(name, f"{place}/{name}")
    if names:
        moved = f"{len(names):,} file{'s are' if names[1:] else ' is'} moved"
        warnings.warn(f"{moved} to {folder.shown(place)}.{remark}", Notice, stacklevel=2)


def _tallied(inventory: Inventory, file: File) -> File:
    with inventory.folder.reading(file.name):
        file = file if file.tally else inventory.found(file.name, file.part)
    if file.tally is None:
        raise inventory.folder.unreadable(file.name, "if it is there, move it away and run again")
    return file
