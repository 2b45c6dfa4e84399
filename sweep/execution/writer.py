"""Stream the workers' tables into parts, and decide when to commit them."""

import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress

import pyarrow as pa

from engine.support.text import MEBIBYTE
from sweep.store.parquet import DATASETS, ParquetOutput
from sweep.store.points import PointIndex
from sweep.store.transaction import Store, Transaction

Tables = Mapping[str, pa.Table]

_GROUP_BYTES = 16 * MEBIBYTE
_PART_BYTES = 1024 * MEBIBYTE
"""Both count Arrow's memory; a file is many times smaller."""
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 100.0
"""With a task's own time, the longest stays under the two minutes that a crash may cost."""
_WAIT_SHARE = 0.25
"""A part spans this share of the time so far: a long sweep makes few, and a crash loses little."""
_UNATTENDED_SECONDS = 5.0


class Writer:
    def __init__(self, store: Store, points: PointIndex) -> None:
        self._store, self._folder, self._points = store, store.folder, points
        self._began = self._committed = time.monotonic()
        self._waiting: list[Tables] = []
        self._failures: list[Tables] = []
        self._waiting_bytes = self._part_bytes = 0
        self._open: dict[str, ParquetOutput] = {}
        self._scratch = ExitStack()
        self._sound = True
        self._turn, self._closed = threading.RLock(), threading.Event()
        self._ticked = self._began
        self._error: BaseException | None = None
        threading.Thread(target=self._stand_in, daemon=True).start()

    def add(self, tables: Tables, failed: bool = False) -> None:
        """Failed runs go into parts of their own, which are cheap to drop for a retry."""
        with self._turn:
            (self._failures if failed else self._waiting).append(tables)
            self._waiting_bytes += sum(each.get_total_buffer_size() for each in tables.values())

    def tick(self) -> None:
        """Write and commit whatever is due."""
        with self._turn:
            if self._error:
                raise self._error
            now, self._sound = time.monotonic(), False
            wait = min(max(_WAIT_SHARE * (now - self._began), _FIRST_WAIT), _LONGEST_WAIT)
            if now - self._committed >= wait or self._part_bytes >= _PART_BYTES:
                self._commit()
            elif self._waiting_bytes >= _GROUP_BYTES:
                self._write_row_group(self._waiting)
            self._ticked, self._sound = time.monotonic(), True

    def close(self) -> None:
        """Commit the rest, unless a failed write has left the datasets out of step."""
        self._closed.set()
        with self._turn, self._scratch:
            try:
                if self._error:
                    raise self._error
                if self._sound and (self._waiting or self._failures or self._open):
                    self._commit()
            finally:
                for output in self._open.values():
                    with suppress(OSError):
                        output.close()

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

    def _commit(self) -> None:
        self._folder.confirm()  # a writer that has lost its lease stops, with results or none
        with self._store.transaction() as transaction:
            for prefix, waiting in (("part", self._waiting), ("failed", self._failures)):
                self._write_row_group(waiting)
                self._finish_part(transaction, transaction.new_part(prefix))
        self._committed, self._part_bytes = time.monotonic(), 0

    def _write_row_group(self, waiting: list[Tables]) -> None:
        for dataset in DATASETS:
            if pieces := [tables[dataset] for tables in waiting if dataset in tables]:
                table = pa.concat_tables(pieces).unify_dictionaries().combine_chunks()
                table = self._points.admit(table) if dataset == "points" else table
                with self._folder.writing(dataset):
                    if table.num_rows and dataset not in self._open:
                        path = self._scratch.enter_context(self._folder.scratch())
                        self._open[dataset] = ParquetOutput(path, table.schema)
                    if table.num_rows:
                        self._open[dataset].write(table)
        waiting.clear()
        self._part_bytes, self._waiting_bytes = self._part_bytes + self._waiting_bytes, 0

    def _finish_part(self, transaction: Transaction, part: str) -> None:
        for dataset in (each for each in DATASETS if each in self._open):
            output, name = self._open.pop(dataset), f"{dataset}/{part}"
            with self._folder.writing(name):
                output.close()
            transaction.add_data(name, part, output.path, output.checksum)
        self._scratch.close()
