"""The one way to change a folder: collect the changes in a `Transaction`, and `Store.commit` it.

Whatever fails, and wherever the process dies, the folder holds the old snapshot or the new one.
"""

import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from engine.support.errors import InputError, Notice
from sweep import signals
from sweep.spec.sources import Files, Source
from sweep.store import legacy
from sweep.store.digests import Checksum
from sweep.store.folder import Folder
from sweep.store.inspection import holds_results, obsolete_files, read_document, snapshot_names
from sweep.store.lock import TakenOver
from sweep.store.parquet import ParquetOutput, crc_of, parquet_file
from sweep.store.snapshot import (
    FORMAT,
    MANIFEST,
    SNAPSHOTS,
    DataFile,
    Snapshot,
    copy_name,
    model_file,
    read_files,
)


class Transaction:
    """The next snapshot, and its new files. They are staged, so no reader sees them yet."""

    def __init__(self, folder: Folder, snapshot: Snapshot, number: int) -> None:
        self.folder, self.snapshot, self.number = folder, snapshot, number
        self.name = f"{number:06d}-{secrets.token_hex(4)}"
        self._old_documents, self.old_files = snapshot.documents, snapshot.file_names()
        self.files: dict[str, str] = {}
        """The staged name of each new file."""
        self.views: dict[str, str] = {}
        """The same for each document at the top of the folder."""

    def update(self, **keys: object) -> None:
        self.snapshot = self.snapshot.model_copy(update=keys)

    def new_part(self, prefix: str = "part") -> str:
        """A name that has never been used."""
        return f"{prefix}-{self.number:05d}-{secrets.token_hex(4)}.parquet"

    def add_data(
        self, name: str, part: str, path: Path, checksum: Checksum | None, sha256: str | None = None
    ) -> None:
        """Add a finished scratch file to its dataset."""
        with self.folder.writing(name):
            size, crc = path.stat().st_size, crc_of(path)
        file = DataFile(name=name, part=part, size=size, checksum=checksum, crc=crc, sha256=sha256)
        self.files[name] = self.folder.stage(name, path)
        self.update(data=[*self.snapshot.data, file])

    def rewrite(self, old: DataFile, change: Callable[[pa.Table], pa.Table]) -> None:
        """Drop a file, and add one with its changed rows if any are left."""
        folder, prefix = self.folder, "failed" if old.part.startswith("failed") else "part"
        name = f"{old.dataset}/{self.new_part(prefix)}"
        with folder.scratch() as path, ExitStack() as stack:
            with folder.reading(old.name):
                source = stack.enter_context(parquet_file(folder, old.name))
            layout = change(source.schema_arrow.empty_table()).schema
            with folder.writing(name), closing(ParquetOutput(path, layout)) as output:
                for group in range(source.num_row_groups):
                    signals.check()
                    with folder.reading(old.name):
                        rows = source.read_row_group(group, use_threads=False)
                    output.write(change(rows))
            self.update(data=[file for file in self.snapshot.data if file is not old])
            if output.checksum.rows:
                self.add_data(name, old.part, path, output.checksum)

    def add_source(self, source: Source, read: Callable[[Source], Files]) -> None:
        """Copy in a model, callback or solver, unless the folder has a sound copy."""
        signals.check()
        if any(model_file(source, file) in self.old_files for file in source.files):
            with suppress(InputError):
                read_files(self.folder, source)
                return
        for file, content in read(source).items() if source.files else ():
            self._add(model_file(source, file), content)

    def attach(self, name: str, content: bytes) -> None:
        if (copy := copy_name(name, content)) not in self.snapshot.attachments:
            self._add(copy, content)
            self.update(attachments=[*self.snapshot.attachments, copy])

    def put_document(self, name: str, content: bytes | None) -> None:
        """Set a file such as tuned.toml, both its copy and its view. None removes it."""
        folder, documents = self.folder, dict(self.snapshot.documents)
        documents.pop(name, None)
        if content is not None:
            documents[name] = copy = copy_name(name, content)
            if read_document(folder, copy, copy) is None:
                self._add(copy, content)
            if read_document(folder, name, copy) is None:
                if read_document(folder, name, self._old_documents.get(name, copy)) is None:
                    self.set_aside([name], f" {name} was not as it had been committed.")
                self.views[name] = folder.stage_bytes(name, content)
        self.update(documents=documents)

    def set_aside(self, names: Iterable[str], remark: str) -> None:
        """Move those of these files that exist, at once, to where the user can find them."""
        folder, place = self.folder, f"set-aside/{self.name}"
        present = list(filter(folder.exists, names))
        for name in present:
            folder.publish(name, f"{place}/{name}")
            folder.delete(name)
        if present:
            moved = f"{len(present):,} file{'s are' if present[1:] else ' is'} moved"
            warnings.warn(f"{moved} to {folder.shown(place)}.{remark}", Notice, stacklevel=2)

    def _add(self, name: str, content: bytes) -> None:
        if name not in self.files:
            self.files[name] = self.folder.stage_bytes(name, content)


class Store:
    """A folder whose lock this process holds, and its current snapshot."""

    def __init__(self, folder: Folder, snapshot: Snapshot, garbage: Iterable[str] = ()) -> None:
        self.folder, self.snapshot = folder, snapshot
        for name in garbage:
            folder.delete(name)
        with folder.reading(SNAPSHOTS):
            numbers = (int(Path(name).name.partition("-")[0]) for name in snapshot_names(folder))
        self._number = max(numbers, default=0)
        self._turn = threading.Lock()

    @contextmanager
    def transaction(self, even_if_empty: bool = False) -> Iterator[Transaction]:
        """Commit at the end of the block, unless it raises or changes nothing."""
        with self._turn:
            transaction = Transaction(self.folder, self.snapshot, self._number + 1)
            yield transaction
            has_files = transaction.files or transaction.views
            if even_if_empty or has_files or transaction.snapshot != self.snapshot:
                self.commit(transaction)

    def commit(self, transaction: Transaction) -> None:
        """Replacing manifest.json is the step that counts. The new snapshot is written first and
        the old one deleted last, so every file that a crash can leave is listed in one of them."""
        folder, old = self.folder, self.snapshot
        self._number, name = transaction.number, f"{SNAPSHOTS}/{transaction.name}.json"
        transaction.update(name=name, parent=old.name, format=FORMAT)
        new = transaction.snapshot
        manifest = new.manifest().as_json()
        added = [file for file in transaction.files if file not in transaction.old_files]
        try:
            folder.write(name, new.as_json())
            for file, staged in transaction.files.items():
                folder.publish(staged, file)
            folder.write(MANIFEST, manifest)
        except OSError:
            at_once = folder.without_retries()
            with suppress(OSError, TakenOver):  # or else the next writer clears up
                # A request may have been carried out though its answer was lost.
                if not (at_once.exists(MANIFEST) and at_once.read(MANIFEST) == manifest):
                    for file in [*reversed(added), name]:
                        at_once.delete(file)
            raise
        self.snapshot = new
        for file, staged in transaction.views.items():
            folder.publish(staged, file)
        leftovers = legacy.leftovers(folder) if not old.name else []
        for file in leftovers + obsolete_files(folder, old, kept=new):
            folder.delete(file)


def create(folder: Folder, empty: Snapshot) -> None:
    """Give a new folder its first snapshot, by which it is known whatever happens next."""
    if not holds_results(folder):
        Store(folder, empty).commit(Transaction(folder, empty, 1))
