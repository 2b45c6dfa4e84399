"""The record of the files that a sweep has committed. A file that it does not list counts for
nothing.

Each writer keeps a record of its own, which begins as a copy of the newest, and only the newest is
ever read. So a writer that wakes up after another has taken over can undo nothing, even in a store
that has no locks.
"""

import os
import re
import zlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from engine.support.text import MEBIBYTE
from sweep.store.folder import Folder
from sweep.store.manifest import Inside

RECORDS = "commits"
_RECORD_NAME = re.compile(r"\d{6}-[0-9a-f]{8}\.json")
PART_NAME = re.compile(r"(part|failed)-(?P<number>\d{5,})(-(?P<writer>[0-9a-f]{8}))?\.parquet")
"""Before format 4, a part was not named after its writer."""


class Tally(BaseModel, frozen=True):
    """What stays the same however some rows are sorted, compressed or divided among files."""

    rows: int = 0
    checksum: int = 0

    @staticmethod
    def column_among(names: list[str]) -> str:
        """Times tell this making of the rows from any other. Points have none."""
        return "seconds" if "seconds" in names else "x"

    @classmethod
    def of(cls, rows: pa.Table | pa.RecordBatch) -> Self:
        column = rows[cls.column_among(rows.column_names)]
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        values = column.flatten() if pa.types.is_list(column.type) else column
        numbers = np.nan_to_num(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
        return cls(rows=rows.num_rows, checksum=int(numbers.view(np.uint32).sum(dtype=np.uint32)))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(rows=self.rows + other.rows, checksum=(self.checksum + other.checksum) % 2**32)


class File(BaseModel, frozen=True):
    name: Inside
    """DATASET/NAME.parquet."""
    part: str
    """Files that share it hold the same runs."""
    size: int
    tally: Tally | None = None
    """Unknown in a folder that has no record."""
    crc: int | None = None
    """Of its bytes. It is checked only where they are local: an object store checks its own."""

    @classmethod
    def staged(cls, name: str, part: str, path: Path, tally: Tally) -> Self:
        return cls(name=name, part=part, size=path.stat().st_size, tally=tally, crc=_crc(path))

    @property
    def dataset(self) -> str:
        return self.name.partition("/")[0]


class Record(BaseModel):
    files: list[File]
    writers: dict[str, int] = Field(default_factory=dict)
    """Each writer that the folder has had, with the number of the last part that it committed."""
    pending: File | None = None
    """What a file is about to be replaced by. Without rows, it is about to be deleted."""

    def disowns(self, name: str) -> bool:
        """Whether a file is provably of a part that was begun here and never committed."""
        named = PART_NAME.fullmatch(name.partition("/")[2])
        if named is None or named["writer"] not in self.writers:
            return False
        return int(named["number"]) > self.writers[named["writer"]]


def crc_of(folder: Folder, name: str) -> int | None:
    if not folder.is_local:
        return None
    with suppress(FileNotFoundError, IsADirectoryError):
        found = os.stat(path := folder.path(name))
        return _remembered_crc(path, found.st_ino, found.st_size, found.st_ctime_ns)
    return None


@lru_cache(maxsize=10_000)
def _remembered_crc(path: str, *state: int) -> int:
    return _crc(Path(path))


def _crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while piece := file.read(MEBIBYTE):
            crc = zlib.crc32(piece, crc)
    return crc


def record_names(folder: Folder) -> list[str]:
    """The newest is the last."""
    return [f"{RECORDS}/{name}" for name in folder.sizes(RECORDS) if _RECORD_NAME.fullmatch(name)]


def newest_record(folder: Folder) -> tuple[str, bytes] | None:
    """Its name and content."""
    tried = None
    while (names := record_names(folder)) and names != tried:
        try:
            return names[-1], folder.read(names[-1])
        except FileNotFoundError:  # a new writer has just replaced it
            tried = names
    return None
