"""The paths that a worker keeps: the latest in memory, and the others in a temporary file."""

import pickle
import shutil
import tempfile
from collections import OrderedDict
from contextlib import suppress
from typing import IO, NamedTuple

from engine.support.text import MEBIBYTE
from sweep.execution.replay import Replay

MEMORY_FOR_PATHS = 1024 * MEBIBYTE
DISK_FOR_PATHS = 8192 * MEBIBYTE
"""At most half the free space is used. What does not fit is solved again when it is needed."""

PathKey = tuple[str, str, int]
"""A model's digest and name, and the key of a path."""


class _FileEntry(NamedTuple):
    """Where a path is in the file, and its `Replay.extent` when it was written."""

    offset: int
    extent: object


class PathCache:
    """When memory is full, the paths that were used least recently go to the file."""

    def __init__(self) -> None:
        self._live: OrderedDict[PathKey, Replay] = OrderedDict()
        self._size = 0
        self._on_disk: dict[PathKey, _FileEntry] = {}
        self._file: IO[bytes] | None = None
        """It has no name, so it ends with the process, however that ends."""

    def recall(self, key: PathKey) -> Replay | None:
        """Take a path out, if it is kept. One from the file must be attached to its model again."""
        if replay := self._live.pop(key, None):
            self._size -= replay.size()
        elif self._file and key in self._on_disk:
            self._file.seek(self._on_disk[key].offset)
            replay = pickle.load(self._file)
        return replay

    def keep(self, key: PathKey, replay: Replay) -> None:
        self._live[key] = replay
        self._size += replay.size()
        while self._size > MEMORY_FOR_PATHS and len(self._live) > 1:
            oldest, replay = self._live.popitem(last=False)
            self._size -= replay.size()
            with suppress(OSError):
                self._write_out(oldest, replay)

    def _write_out(self, key: PathKey, replay: Replay) -> None:
        if key in self._on_disk and self._on_disk[key].extent == replay.extent:
            return
        # Unbuffered, so that a write that fails leaves nothing to fail again.
        self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        end, free = self._file.seek(0, 2), shutil.disk_usage(tempfile.gettempdir()).free
        content = pickle.dumps(replay, pickle.HIGHEST_PROTOCOL)
        fits = end + len(content) <= min(DISK_FOR_PATHS, (end + free) / 2)
        if fits and self._file.write(content) == len(content):
            self._on_disk[key] = _FileEntry(end, replay.extent)
