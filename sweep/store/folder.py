"""A local folder or a `pyarrow.fs` URI, in which files appear whole or not at all."""

import copy
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import pyarrow as pa
from pyarrow import fs

from engine.support.errors import InputError
from sweep.store.remote import (
    Patience,
    PatientFile,
    Value,
    is_outage,
    open_uri,
    without_keys,
)

Location = str | os.PathLike[str]

STAGING = ".staging"


class Unreadable(InputError):
    """A file that was expected in a folder."""

    name = ""


class Folder:
    """It stays where it is, whatever becomes of the working directory."""

    def __init__(self, location: Location) -> None:
        text = os.fspath(location)
        if "://" in text:
            self._shown, (self.filesystem, root) = without_keys(text), open_uri(text)
        else:
            self._shown = text
            self.filesystem, root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
        self.root: str = root.rstrip("/")
        self.is_local = isinstance(self.filesystem, fs.LocalFileSystem)
        self._patience = None if self.is_local else Patience(self._shown)
        self.guard: Callable[[], object] = lambda: None
        """Called before each change. It raises if the folder is no longer this writer's."""

    @staticmethod
    def at(location: "Location | Folder") -> "Folder":
        return location if isinstance(location, Folder) else Folder(location)

    def bare(self) -> Self:
        """The same place, with no guard and no waiting for an outage to pass."""
        bare = copy.copy(self)
        bare._patience, bare.guard = None, lambda: None
        return bare

    def __str__(self) -> str:
        return self._shown

    def shown(self, name: str) -> str:
        return f"{self._shown.rstrip('/')}/{name}"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    def exists(self, name: str) -> bool:
        found = self._ask(lambda: self.filesystem.get_file_info(self.path(name)))
        return bool(found.type != fs.FileType.NotFound)

    def sizes(self, name: str = "") -> dict[str, int]:
        """What a subfolder holds, by name. Hidden files, such as .DS_Store, are left out."""
        selector = fs.FileSelector(self.path(name), allow_not_found=True)
        entries = self._ask(lambda: self.filesystem.get_file_info(selector))
        sizes = sorted((entry.base_name, entry.size or 0) for entry in entries)
        return {name: size for name, size in sizes if not name.startswith((".", "_"))}

    def files_below(self, name: str) -> dict[str, int]:
        """Their sizes, by their names in this folder. Hidden files and folders are left out."""
        selector = fs.FileSelector(self.path(name), allow_not_found=True, recursive=True)
        entries = self._ask(lambda: self.filesystem.get_file_info(selector))
        sizes = sorted(
            (each.path[len(self.root) + 1 :], each.size) for each in entries if each.is_file
        )
        return {file: size for file, size in sizes if "/." not in file and "/_" not in file}

    def open(self, name: str) -> pa.NativeFile:
        """For reading in any order."""
        file = self._ask(lambda: self.filesystem.open_input_file(self.path(name)))
        return pa.PythonFile(PatientFile(file, self._patience), "r") if self._patience else file

    def read(self, name: str) -> bytes:
        def whole() -> bytes:
            with self.filesystem.open_input_stream(self.path(name), compression=None) as file:
                return bytes(file.read())

        return self._ask(whole)

    def write(self, name: str, content: bytes) -> None:
        with self.replacing(name) as staged:
            staged.write_bytes(content)

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """A local path whose file gets this name in one step, unless building it fails."""
        with self.staged() as staged:
            yield staged
            self.publish(staged, name)

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A local path at which to build a file, outside every dataset."""
        staging = Path(self.path(STAGING) if self.is_local else tempfile.gettempdir())
        staging.mkdir(parents=True, exist_ok=True)
        staged = staging / f"slp-sweep-{uuid.uuid4().hex}"
        try:
            yield staged
        finally:
            staged.unlink(missing_ok=True)

    def publish(self, staged: Path, name: str) -> None:
        """Give a staged file its name: by a rename, or by an upload, which is as indivisible."""
        target, there = self.path(name), self.filesystem
        if not self.is_local:
            self._change(lambda: fs.copy_files(str(staged), target, destination_filesystem=there))
            return
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        with staged.open("r+b") as file:
            os.fsync(file.fileno())
        self._change(lambda: staged.replace(target))

    def move(self, name: str, target: str) -> None:
        if self.is_local:
            Path(self.path(target)).parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            self._change(lambda: self.filesystem.move(self.path(name), self.path(target)))

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._change(lambda: self.filesystem.delete_file(self.path(name)))

    def delete_folder(self, name: str) -> None:
        if self.exists(name):
            self._change(lambda: self.filesystem.delete_dir(self.path(name)))

    def clear_staging(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path(STAGING), ignore_errors=True)

    def confirm(self) -> None:
        """Raise if the folder is no longer this writer's."""
        self._ask(self.guard)

    @contextmanager
    def reading(self, name: str = "") -> Iterator[None]:
        """Turn a failure to read into a message that names the file."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            if not self.is_local and is_outage(error):
                raise InputError(f"{self}: cannot be reached ({error})") from None
            raise self.unreadable(name, error) from None

    def unreadable(self, name: str, cause: object) -> Unreadable:
        place = self.shown(name) if name else self
        error = Unreadable(f"{place}: missing, damaged or unreadable ({cause})")
        error.name = name
        return error

    def _ask(self, request: Callable[[], Value]) -> Value:
        return self._patience(request) if self._patience else request()

    def _change(self, request: Callable[[], object]) -> None:
        """The guard is asked before each attempt: a lease may run out during an outage."""
        self._ask(lambda: (self.guard(), request()))
