"""Open a folder for writing. First mend it, and delete nothing that could be of value."""

import warnings
from collections.abc import Iterable

from engine.support.errors import Notice
from sweep.store.inspection import Inspection, read_document
from sweep.store.parquet import checksum_of
from sweep.store.points import PointIndex
from sweep.store.reader import Reader
from sweep.store.snapshot import DataFile, Snapshot
from sweep.store.transaction import Store, Transaction

SET_ASIDE = "set-aside"


def whole_parts(found: Inspection) -> Snapshot:
    """The snapshot without any part in which a run has lost its row, its trace or its point."""
    broken = {file.part for file in found.lost if file.dataset != "points"}
    points = [file for file in found.data if file.dataset == "points"]
    if not points or any(file in found.lost or not file.checksum for file in points):
        reader = Reader(found.folder, found.readable(broken))
        index, columns = PointIndex(reader), ["model", "path", "returned_iteration", "stop"]
        for file in (file for file in reader.snapshot.data if file.dataset == "runs"):
            if not all(map(index.covers, reader.batches_of(file.name, columns))):
                broken.add(file.part)
    return found.readable(broken)


def mended(found: Inspection, whole: Snapshot) -> Store:
    """Commit the `whole` parts. All else leaves the datasets, so that a glob reads no run twice."""
    folder, committed = found.folder, found.committed
    store = Store(folder, committed, found.garbage)
    for sentence in found.damage:
        warnings.warn(sentence, Notice, stacklevel=2)
    with store.transaction(even_if_empty=bool(found.damage or not committed.name)) as transaction:
        unwanted = {file.name for file in found.data} - {file.name for file in whole.data}
        remark = " The spec's runs that they held are made again." * bool(unwanted)
        set_aside(transaction, [*sorted(unwanted), *found.strangers], remark)
        transaction.update(data=[_with_checksum(transaction, file) for file in whole.data])
        for name, copy in committed.documents.items():
            shown, kept = (read_document(folder, place, copy) for place in (name, copy))
            if shown is None:
                set_aside(transaction, [name])
            if shown is None or kept is None:
                transaction.put_document(name, None)
                transaction.put_document(name, kept if shown is None else shown)
    return store


def set_aside(transaction: Transaction, names: Iterable[str], remark: str = "") -> None:
    """Move those of these files that exist to where the user can find them."""
    folder, place = transaction.folder, f"{SET_ASIDE}/{transaction.name}"
    present = list(filter(folder.exists, names))
    for name in present:
        folder.publish(name, f"{place}/{name}")
        folder.delete(name)
    if present:
        moved = f"{len(present):,} file{'s are' if present[1:] else ' is'} moved"
        warnings.warn(f"{moved} to {folder.shown(place)}.{remark}", Notice, stacklevel=2)


def _with_checksum(transaction: Transaction, file: DataFile) -> DataFile:
    folder = transaction.folder
    with folder.reading(file.name):
        checksum = file.checksum or checksum_of(folder, file.name)
    if checksum is None:
        raise folder.unreadable(file.name, "if it is there, move it away and run again")
    return file.model_copy(update={"checksum": checksum})
