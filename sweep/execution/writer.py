"""Join the workers' rows into parts, and decide when to commit them."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack

import pyarrow as pa

from engine.support.text import MEBIBYTE
from sweep.execution.output import GROUP_BYTES, DatasetRows, joined
from sweep.execution.row_groups import JoinedFile, RowGroups, encode
from sweep.store.parquet import DATASETS
from sweep.store.points import PointIndex
from sweep.store.transaction import Store, Transaction

_FILE_BYTES, _FILE_GROUPS = 256 * MEBIBYTE, 500
"""A part is committed once one of its files is this large."""
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 100.0
"""With a bundle's own time, the longest stays under the two minutes that a crash may cost."""
_WAIT_SHARE = 0.25
"""A part spans this share of the time so far: a long sweep makes few, and a crash loses little."""
_UNATTENDED_SECONDS = 5.0


class Writer:
    def __init__(self, store: Store, points: PointIndex) -> None:
        self._store, self._folder, self._points = store, store.folder, points
        self._planned = store.snapshot.totals()["runs"].rows
        self._began = self._committed = time.monotonic()
        self._waiting: dict[str, list[pa.Table]] = defaultdict(list)
        """Rows that came as Arrow, until they are enough for a row group."""
        self._waiting_bytes: dict[str, int] = defaultdict(int)
        self._failures: list[pa.Table] = []
        self._open: dict[str, JoinedFile] = {}
        self._scratch = ExitStack()
        self._sound = True
        self._turn, self._closed = threading.RLock(), threading.Event()
        self._ticked = self._began
        self._error: BaseException | None = None
        threading.Thread(target=self._stand_in, daemon=True).start()

    def expect(self, runs: int) -> None:
        """The next commit will say that so many more runs are planned."""
        self._planned += runs

    def add(self, rows: Sequence[DatasetRows], failures: Sequence[pa.Table]) -> None:
        """All of one result's rows go into the same part. Failed runs get parts of their own, which
        are cheap to drop for a retry."""
        with self._turn:
            self._begin_change()
            for each in rows:
                self._add(each.dataset, self._new_in(each))
            self._failures += failures
            self._sound = True

    def tick(self) -> None:
        """Commit, if that is due."""
        with self._turn:
            self._begin_change()
            now, files = time.monotonic(), self._open.values()
            wait = min(max(_WAIT_SHARE * (now - self._began), _FIRST_WAIT), _LONGEST_WAIT)
            is_full = any(file.size >= _FILE_BYTES or file.count >= _FILE_GROUPS for file in files)
            if is_full or now - self._committed >= wait:
                self._commit()
            self._ticked, self._sound = time.monotonic(), True

    def close(self) -> None:
        """Commit the rest, unless a failed write has left the datasets out of step."""
        self._closed.set()
        with self._turn, self._scratch:
            if self._error:
                raise self._error
            if self._sound and (self._waiting or self._failures or self._open):
                self._commit()

    def _begin_change(self) -> None:
        if self._error:
            raise self._error
        self._sound = False

    def _stand_in(self) -> None:
        """Tick for a caller that is itself solving a long path."""
        while not self._closed.wait(_UNATTENDED_SECONDS):
            with self._turn:
                is_due = time.monotonic() - self._ticked >= _UNATTENDED_SECONDS
                try:
                    if is_due and self._sound and not self._closed.is_set():
                        self.tick()
                except BaseException as error:  # the caller's next tick raises it
                    self._error = error

    def _new_in(self, rows: DatasetRows) -> pa.Table | RowGroups | None:
        """Without the points that are stored already."""
        if rows.points is None or all(are_new := self._points.admit(rows.points)):
            return rows.content
        if not any(are_new):
            return None
        if isinstance(rows.content, RowGroups):
            return encode(rows.content.decoded().filter(pa.array(are_new)))
        return rows.content.filter(pa.array(are_new))

    def _add(self, dataset: str, content: pa.Table | RowGroups | None) -> None:
        if isinstance(content, RowGroups):
            self._append(dataset, content)
        elif content is not None:
            self._waiting[dataset].append(content)
            self._waiting_bytes[dataset] += content.get_total_buffer_size()
            if self._waiting_bytes[dataset] >= GROUP_BYTES:
                self._encode_waiting(dataset)

    def _encode_waiting(self, dataset: str) -> None:
        del self._waiting_bytes[dataset]
        self._append(dataset, encode(joined(self._waiting.pop(dataset))))

    def _append(self, dataset: str, groups: RowGroups) -> None:
        with self._folder.writing(dataset):
            if dataset not in self._open:
                path = self._scratch.enter_context(self._folder.scratch())
                self._open[dataset] = JoinedFile(path)
            self._open[dataset].append(groups)

    def _commit(self) -> None:
        self._folder.confirm()  # a writer that has lost its lease stops, with results or none
        with self._store.transaction() as transaction:
            transaction.update(planned=self._planned)
            for dataset in list(self._waiting):
                self._encode_waiting(dataset)
            self._finish_part(transaction, transaction.new_part())
            if self._failures:
                self._append("runs", encode(joined(self._failures)))
                self._failures.clear()
                self._finish_part(transaction, transaction.new_part("failed"))
        self._committed = time.monotonic()

    def _finish_part(self, transaction: Transaction, part: str) -> None:
        for dataset in (each for each in DATASETS if each in self._open):
            file, name = self._open.pop(dataset), f"{dataset}/{part}"
            with self._folder.writing(name):
                file.finish()
            transaction.add_data(name, part, file.path, file.checksum)
        self._scratch.close()
