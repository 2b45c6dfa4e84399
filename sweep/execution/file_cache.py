"""The files that bundles carry. They come from the folder's copies, which nobody edits."""

from collections import OrderedDict

from engine.support.text import MEBIBYTE
from sweep.spec.sources import Files, Source
from sweep.store.folder import Folder
from sweep.store.snapshot import read_files

_MOST_BYTES = 128 * MEBIBYTE


class FileCache:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._size = folder, 0
        self._kept: OrderedDict[str, Files] = OrderedDict()

    def read(self, source: Source) -> Files:
        if source.digest not in self._kept:
            self._keep(source, read_files(self._folder, source))
        self._kept.move_to_end(source.digest)
        return self._kept[source.digest]

    def original(self, source: Source) -> Files:
        """For files that are on their way into the folder, and so need not be fetched back."""
        return self._kept.get(source.digest) or self._keep(source, source.read())

    def _keep(self, source: Source, files: Files) -> Files:
        self._kept[source.digest] = files
        self._size += sum(map(len, files.values()))
        while self._size > _MOST_BYTES and len(self._kept) > 1:
            self._size -= sum(map(len, self._kept.popitem(last=False)[1].values()))
        return files
