"""The record of the files that a sweep has committed. A file that it does not list counts for
nothing.

Each writer keeps a record of its own, which begins as a copy of the newest, and only the newest
that goes with the manifest counts. So a writer that wakes up after another has taken over can undo
nothing, even in a store that has no locks.
"""

import os
import re
import zlib
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field, ValidationError

from engine.support.text import MEBIBYTE
from sweep.store.folder import Folder
from sweep.store.snapshot import Inside
from sweep.store.tally import Tally

RECORDS = "commits"
_RECORD_NAME = re.compile(r"\d{6}-[0-9a-f]{8}\.json")
PART_NAME = re.compile(r"(part|failed)-(?P<number>\d{5,})(-(?P<writer>[0-9a-f]{8}))?\.parquet")
"""Before format 4, a part was not named after its writer."""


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
    """The folder's writers in turn, each with the number of the last part that it committed."""
    pending: File | None = None
    """What a file is about to be replaced by. Without rows, it is about to be deleted."""

    def goes_with(self, writer: str) -> bool:
        """Whether the manifest of this writer says what all the runs were made from. A later writer
        puts in its own before it commits any, so otherwise one of the two came with a copy."""
        later = takewhile(lambda each: each != writer, reversed(self.writers))
        return (not writer or writer in self.writers) and not any(map(self.writers.get, later))

    def disowns(self, name: str) -> bool:
        """Whether a file is provably of a part that was begun here and never committed."""
        named = PART_NAME.fullmatch(name.partition("/")[2])
        if named is None or named["writer"] not in self.writers:
            return False
        return int(named["number"]) > self.writers[named["writer"]]


def writer_of(name: str) -> str | None:
    named = PART_NAME.fullmatch(name.partition("/")[2])
    return named["writer"] if named else None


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


def read_records(folder: Folder) -> list[Record]:
    """Those that are sound, with the newest first."""
    tried, records = None, []
    while (names := record_names(folder)) != tried:
        with suppress(FileNotFoundError):  # a new writer has just replaced it
            for content in list(map(folder.read, reversed(names))):
                with suppress(ValidationError):
                    records.append(Record.model_validate_json(content))
            break
        tried = names
    return records
