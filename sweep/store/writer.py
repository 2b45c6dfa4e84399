"""Stream tables into numbered parts.

A part is one file of the same name in each dataset. Its `runs` file is published last and
commits it: a file without that twin is a leftover, which readers skip and the next writer removes.
"""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from engine.support.text import MEBIBYTE
from sweep.store.folder import Folder

DATASETS = ("measurements", "paths", "points", "traces", "runs")
Tables = Mapping[str, pa.Table]

_GROUP_BYTES = 16 * MEBIBYTE
_PART_BYTES = 1024 * MEBIBYTE
"""Both count Arrow's memory; a file is many times smaller."""
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 120.0
_WAIT_SHARE = 0.25
"""A part spans this share of the time so far: a long sweep makes few, and a crash loses little."""


def open_parquet(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Without Arrow's own schema, every reader sees dictionary columns as plain strings.
    return pq.ParquetWriter(path, schema, compression="zstd", store_schema=False)


def write_table(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.replacing(name) as staged, open_parquet(staged, table.schema) as file:
        file.write_table(table)


def parts_of(folder: Folder, dataset: str) -> list[str]:
    return [name for name in folder.sizes(dataset) if name.endswith(".parquet")]


@dataclass(frozen=True)
class _Staged:
    """One dataset's file of the part that is being written."""

    path: Path
    writer: pq.ParquetWriter


class Writer:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        folder.clear_staging()
        committed = set(parts_of(folder, "runs"))
        for dataset in DATASETS:
            for leftover in set(parts_of(folder, dataset)) - committed:
                folder.delete(f"{dataset}/{leftover}")
        numbers = [int(match[0]) for name in committed if (match := re.search(r"\d+", name))]
        self._number = max(numbers, default=0)
        self._began = self._committed = time.monotonic()
        self._waiting: list[Tables] = []
        self._failures: list[pa.Table] = []
        self._waiting_bytes = self._part_bytes = 0
        self._open: dict[str, _Staged] = {}
        self._sound = True

    def add(self, tables: Tables, failed: bool = False) -> None:
        """Failed runs go into parts of their own, which a retry can replace."""
        if failed:
            self._failures.append(tables["runs"])
        else:
            self._waiting.append(tables)
            self._waiting_bytes += sum(table.get_total_buffer_size() for table in tables.values())

    def tick(self) -> None:
        """Write and commit whatever is due."""
        now = time.monotonic()
        wait = min(max(_WAIT_SHARE * (now - self._began), _FIRST_WAIT), _LONGEST_WAIT)
        if now - self._committed >= wait or self._part_bytes >= _PART_BYTES:
            self.commit()
        elif self._waiting_bytes >= _GROUP_BYTES:
            self._sound = False
            self._write_group()
            self._sound = True

    def commit(self) -> None:
        self._sound = False
        self._write_group()
        self._publish("part")
        if self._failures:
            self._waiting, self._failures = [{"runs": runs} for runs in self._failures], []
            self._write_group()
            self._publish("failed")
        self._committed, self._part_bytes, self._sound = time.monotonic(), 0, True

    def close(self) -> None:
        """Commit the rest, unless an interrupt or a full disk has left the datasets out of step."""
        try:
            if self._sound:
                self.commit()
        finally:
            for staged in self._open.values():
                with suppress(OSError):
                    staged.writer.close()
                staged.path.unlink(missing_ok=True)
            self._folder.clear_staging()

    def _write_group(self) -> None:
        for dataset in DATASETS:
            if pieces := [tables[dataset] for tables in self._waiting if dataset in tables]:
                table = pa.concat_tables(pieces).unify_dictionaries().combine_chunks()
                if dataset not in self._open:
                    path = self._folder.stage()
                    writer = open_parquet(path, table.schema)
                    self._open[dataset] = _Staged(path=path, writer=writer)
                self._open[dataset].writer.write_table(table)
        self._part_bytes += self._waiting_bytes
        self._waiting, self._waiting_bytes = [], 0

    def _publish(self, prefix: str) -> None:
        self._number += bool(self._open)
        for staged in self._open.values():
            staged.writer.close()
        for dataset in DATASETS:
            if dataset in self._open:
                name = f"{dataset}/{prefix}-{self._number:05d}.parquet"
                self._folder.publish(self._open[dataset].path, name)
        self._open = {}
