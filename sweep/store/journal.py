"""Every change to a sweep's datasets goes through here, so that the record keeps in step."""

import secrets
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from sweep.store.folder import Folder
from sweep.store.lock import TakenOver
from sweep.store.parquet import DATASETS
from sweep.store.record import RECORDS, File, Record, read_records, record_names
from sweep.store.tally import Tally


class Journal:
    """One writer's. Use it under the folder's lock; any step of it may be interrupted."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.writer = folder, secrets.token_hex(4)
        self._earlier = record_names(folder)
        number = int(Path(self._earlier[-1]).name[:6]) + 1 if self._earlier else 1
        self.place = f"{number:06d}-{self.writer}"
        """Its place among the folder's writers, as a name."""
        self._name = f"{RECORDS}/{self.place}.json"
        self._record = Record(files=[])

    def names(self, dataset: str) -> list[str]:
        return [file.name for file in self._record.files if file.dataset == dataset]

    def begin(self, files: list[File], writers: Mapping[str, int]) -> None:
        """From here on, what an earlier writer commits counts for nothing."""
        self._write(Record(files=files, writers={**writers, **self._record.writers}))
        while self._earlier:
            self.folder.delete(self._earlier.pop())

    def sign(self) -> str:
        """Once all that is stale has gone, and before any part is added. Returns the name by which
        the manifest tells this record from those that came before."""
        record = self._record
        writers = record.writers | {self.writer: record.writers.get(self.writer, 0)}
        self._write(Record(files=record.files, writers=writers))
        return self.writer

    def add(self, prefix: str, staged: Mapping[str, tuple[Path, Tally]]) -> None:
        """Commit a part, given its file of each dataset. `runs` comes last, for other readers."""
        number = max(self._record.writers.values(), default=0) + 1
        part = f"{prefix}-{number:05d}-{self.writer}.parquet"
        paths = {dataset: staged[dataset][0] for dataset in DATASETS if dataset in staged}
        files = [
            File.staged(f"{each}/{part}", part, path, staged[each][1])
            for each, path in paths.items()
        ]
        try:
            for file in files:
                self.folder.publish(paths[file.dataset], file.name)
            writers = self._record.writers | {self.writer: number}
            self._write(Record(files=self._record.files + files, writers=writers))
        except TakenOver:
            self._withdraw([file.name for file in files])
            raise

    def replace(self, name: str, staged: Path, tally: Tally) -> None:
        """Give a committed file other content, or delete it if that has no rows."""
        files, writers = self._record.files, self._record.writers
        (old,) = (file for file in files if file.name == name)
        new = File.staged(name, old.part, staged, tally)
        self._write(Record(files=files, writers=writers, pending=new))
        if tally.rows:
            self.folder.publish(staged, name)
        else:
            self.folder.delete(name)
        files = [new if file is old else file for file in files if tally.rows or file is not old]
        self._write(Record(files=files, writers=writers))

    def _write(self, record: Record) -> None:
        self._refuse_a_successor()
        self.folder.write(self._name, record.model_dump_json().encode() + b"\n")
        self._record = record
        self._refuse_a_successor()

    def _refuse_a_successor(self) -> None:
        if any(name > self._name for name in record_names(self.folder)):
            raise TakenOver(self.folder)

    def _withdraw(self, names: Collection[str]) -> None:
        """The successor makes these runs again, and other readers would count them twice."""
        folder = self.folder.bare()
        with suppress(OSError):
            for record in read_records(folder)[:1]:
                for name in set(names) - {file.name for file in record.files}:
                    folder.delete(name)
