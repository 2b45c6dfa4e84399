"""Stream tables into parts. A part is one file of the same name in each dataset."""

import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from engine.support.text import MEBIBYTE
from sweep.store.journal import Journal
from sweep.store.parquet import DATASETS, open_parquet
from sweep.store.points import PointIndex
from sweep.store.tally import Tally

Tables = Mapping[str, pa.Table]

_GROUP_BYTES = 16 * MEBIBYTE
_PART_BYTES = 1024 * MEBIBYTE
"""Both count Arrow's memory; a file is many times smaller."""
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 100.0
"""With a task's own time, the longest stays under the two minutes that a crash may cost."""
_WAIT_SHARE = 0.25
"""A part spans this share of the time so far: a long sweep makes few, and a crash loses little."""
_UNATTENDED_SECONDS = 5.0


@dataclass
class _Staged:
    """One dataset's file of the part that is being written."""

    path: Path
    writer: pq.ParquetWriter
    tally: Tally


class Writer:
    def __init__(self, journal: Journal, points: PointIndex) -> None:
        self._journal, self._folder, self._points = journal, journal.folder, points
        self._folder.clear_staging()
        self._began = self._committed = time.monotonic()
        self._waiting: list[Tables] = []
        self._failures: list[pa.Table] = []
        self._waiting_bytes = self._part_bytes = 0
        self._open: dict[str, _Staged] = {}
        self._staging = ExitStack()
        self._sound = True
        self._turn, self._closed = threading.RLock(), threading.Event()
        self._ticked = self._began
        self._error: Exception | None = None
        threading.Thread(target=self._stand_in, daemon=True).start()

    def add(self, tables: Tables, failed: bool = False) -> None:
        """Failed runs go into parts of their own, which a retry can replace."""
        with self._turn:
            if failed:
                self._failures.append(tables["runs"])
            else:
                self._waiting.append(tables)
                self._waiting_bytes += sum(each.get_total_buffer_size() for each in tables.values())

    def tick(self) -> None:
        """Write and commit whatever is due."""
        with self._turn:
            if self._error:
                raise self._error
            now = time.monotonic()
            wait = min(max(_WAIT_SHARE * (now - self._began), _FIRST_WAIT), _LONGEST_WAIT)
            if now - self._committed >= wait or self._part_bytes >= _PART_BYTES:
                self._commit()
            elif self._waiting_bytes >= _GROUP_BYTES:
                self._sound = False
                self._write_group()
                self._sound = True
            self._ticked = time.monotonic()

    def close(self) -> None:
        """Commit the rest, unless an interrupt or a full disk has left the datasets out of step."""
        self._closed.set()
        with self._turn:
            try:
                if self._sound and (self._waiting or self._failures or self._open):
                    self._commit()
            finally:
                for staged in self._open.values():
                    with suppress(OSError):
                        staged.writer.close()
                self._staging.close()
                self._folder.clear_staging()

    def _stand_in(self) -> None:
        """Tick for a caller that is itself solving a long path."""
        while not self._closed.wait(_UNATTENDED_SECONDS):
            with self._turn:
                is_due = time.monotonic() - self._ticked >= _UNATTENDED_SECONDS
                try:
                    if is_due and self._sound and not self._closed.is_set():
                        self.tick()
                except Exception as error:  # the caller's next tick raises it
                    self._error = error

    def _commit(self) -> None:
        self._sound = False
        self._write_group()
        if not self._open:
            self._folder.confirm()  # a writer that has lost its lease stops, with results or none
        self._publish("part")
        if self._failures:
            self._waiting, self._failures = [{"runs": runs} for runs in self._failures], []
            self._write_group()
            self._publish("failed")
        self._committed, self._part_bytes, self._sound = time.monotonic(), 0, True

    def _write_group(self) -> None:
        for dataset in DATASETS:
            if pieces := [tables[dataset] for tables in self._waiting if dataset in tables]:
                table = pa.concat_tables(pieces).unify_dictionaries().combine_chunks()
                self._write(dataset, self._points.admit(table) if dataset == "points" else table)
        self._part_bytes += self._waiting_bytes
        self._waiting, self._waiting_bytes = [], 0

    def _write(self, dataset: str, table: pa.Table) -> None:
        if not table.num_rows:
            return
        if dataset not in self._open:
            path = self._staging.enter_context(self._folder.staged())
            writer = open_parquet(path, table.schema)
            self._open[dataset] = _Staged(path=path, writer=writer, tally=Tally())
        self._open[dataset].writer.write_table(table)
        for batch in table.to_batches():
            self._open[dataset].tally += Tally.of(batch)

    def _publish(self, prefix: str) -> None:
        if not self._open:
            return
        for staged in self._open.values():
            staged.writer.close()
        files = {dataset: (staged.path, staged.tally) for dataset, staged in self._open.items()}
        self._journal.add(prefix, files)
        self._open = {}
        self._staging.close()
