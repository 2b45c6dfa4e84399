"""Open a folder for writing. First mend it, and delete nothing that could be of value."""

import warnings

from engine.support.errors import Notice
from sweep.store.inspection import Inspection, read_document
from sweep.store.parquet import checksum_of
from sweep.store.points import PointIndex
from sweep.store.reader import Reader
from sweep.store.snapshot import DataFile, Snapshot
from sweep.store.transaction import Store, Transaction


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
    for sentence in found.damage if found.is_harmed else ():
        warnings.warn(sentence, Notice, stacklevel=2)
    with store.transaction(even_if_empty=bool(found.damage or not committed.name)) as transaction:
        unwanted = {file.name for file in found.data} - {file.name for file in whole.data}
        remark = " The spec's runs that they held are made again." * bool(unwanted)
        remark = remark or " No commit had listed them." * bool(found.uncommitted)
        unlisted = [*found.strangers, *found.uncommitted, *found.other_snapshots]
        transaction.set_aside([*sorted(unwanted), *unlisted], remark)
        transaction.update(data=[_with_checksum(transaction, file) for file in whole.data])
        for name, copy in committed.documents.items():
            sound = read_document(folder, name, copy) or read_document(folder, copy, copy)
            transaction.put_document(name, sound)
    return store


def _with_checksum(transaction: Transaction, file: DataFile) -> DataFile:
    folder = transaction.folder
    with folder.reading(file.name):
        checksum = file.checksum or checksum_of(folder, file.name)
    if checksum is None:
        raise folder.unreadable(file.name, "if it is there, move it away and run again")
    return file.model_copy(update={"checksum": checksum})
