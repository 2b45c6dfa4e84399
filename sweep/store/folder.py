"""A local folder or a bucket, in which a file appears whole or not at all.

A file is first *staged* under a hidden name, and then *published* under its own. A failure of
either step raises, and names the file.
"""

import copy
import os
import re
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
from engine.support.text import MEBIBYTE
from sweep.progress import Progress
from sweep.store.remote import Retry, RetryingFile, Value, is_outage, open_uri, reason_of
from sweep.uris import public_part

Location = str | os.PathLike[str]

STAGING = ".staging"


class Unreadable(InputError):
    """A file that was expected in a folder is missing or damaged."""

    name = ""


class Folder:
    """It stays where it is, whatever becomes of the working directory."""

    def __init__(self, location: Location) -> None:
        text = os.fspath(location)
        if "://" in text:
            self._shown, (self.filesystem, root) = public_part(text), open_uri(text)
        elif lopsided := re.match(r"[a-z][a-z0-9]+:(?=/)", text):  # as pathlib makes of a URI
            raise InputError(f"{lopsided[0]}/...: a URI needs two slashes, and cannot be a Path")
        else:
            self._shown = text
            self.filesystem, root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
        self.root: str = root.rstrip("/")
        self.is_local = isinstance(self.filesystem, fs.LocalFileSystem)
        self._retry = None if self.is_local else Retry(self._shown)
        self.guard: Callable[[], object] = lambda: None
        """Called before each change. It raises if the folder is no longer this writer's."""
        self.progress: Progress | None = None
        """The writer's, which its lock passes on."""

    @staticmethod
    def at(location: "Location | Folder") -> "Folder":
        return location if isinstance(location, Folder) else Folder(location)

    def without_retries(self) -> Self:
        other = copy.copy(self)
        other._retry = None
        return other

    def __str__(self) -> str:
        return self._shown

    def shown(self, name: str) -> str:
        return f"{self._shown.rstrip('/')}/{name}"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    def exists(self, name: str) -> bool:
        found = self._ask(lambda: self.filesystem.get_file_info(self.path(name)))
        return bool(found.type != fs.FileType.NotFound)

    def entries(self) -> set[str]:
        """The files and folders at the top. Hidden ones, such as .DS_Store, are left out."""
        return {name for name, _ in self._listing("", recursive=False)}

    def files_below(self, name: str) -> dict[str, int]:
        """The size of each file, by its name in this folder. Hidden ones are left out."""
        return {file: each.size for file, each in self._listing(name, True) if each.is_file}

    def _listing(self, name: str, recursive: bool) -> list[tuple[str, fs.FileInfo]]:
        selector = fs.FileSelector(self.path(name), allow_not_found=True, recursive=recursive)
        found = {}
        with suppress(NotADirectoryError):
            for each in self._ask(lambda: self.filesystem.get_file_info(selector)):
                with suppress(UnicodeDecodeError):  # no name of ours
                    found[each.path[len(self.root) :]] = each
        return [(p[1:], found[p]) for p in sorted(found) if "/." not in p and "/_" not in p]

    def open(self, name: str) -> pa.NativeFile:
        file = self._ask(lambda: self.filesystem.open_input_file(self.path(name)))
        return pa.PythonFile(RetryingFile(file, self._retry), "r") if self._retry else file

    def read(self, name: str) -> bytes:
        def whole() -> bytes:
            with self.filesystem.open_input_stream(self.path(name), compression=None) as file:
                return bytes(file.read())

        return self._ask(whole)

    def write(self, name: str, content: bytes) -> None:
        self.publish(self.stage_bytes(name, content), name)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A local path at which to build a file for `stage`."""
        home = self.path(STAGING) if self.is_local else tempfile.gettempdir()
        if not os.path.isdir(home):
            os.makedirs(home, exist_ok=True)
        path = Path(f"{home}/slp-sweep-{uuid.uuid4().hex}")
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def stage_bytes(self, name: str, content: bytes) -> str:
        with self.scratch() as path:
            with self.writing(name):
                path.write_bytes(content)
            return self.stage(name, path)

    def stage(self, name: str, path: Path) -> str:
        """Put a scratch file into the folder. Returns the hidden name to publish it from."""
        staged = f"{STAGING}/{uuid.uuid4().hex}"

        def upload() -> None:
            # Closing is what completes an upload. `fs.copy_files` ignores an error there.
            there = self.filesystem.open_output_stream
            with path.open("rb") as source, there(self.path(staged), compression=None) as target:
                shutil.copyfileobj(source, target, MEBIBYTE)

        with self.writing(name):
            if self.is_local:
                os.rename(path, self.path(staged))
            else:
                self._ask(upload)
        return staged

    def publish(self, staged: str, name: str) -> None:
        """Give a file another name, in one step, in place of any file that has that name."""
        source, target = self.path(staged), self.path(name)
        if self.is_local:
            with self.writing(name):
                if staged.startswith(STAGING):  # only now, when one flush serves many files
                    with open(source, "r+b", buffering=0) as file:
                        os.fsync(file.fileno())
                os.makedirs(os.path.dirname(target), exist_ok=True)
            self._change(name, lambda: os.replace(source, target))
        else:
            self._change(name, lambda: self.filesystem.copy_file(source, target))
            with suppress(OSError):  # the next writer clears it away
                self.filesystem.delete_file(source)

    def delete(self, name: str) -> None:
        """Delete a file if it is there, and the local folders that this leaves empty."""

        def delete() -> None:
            with suppress(FileNotFoundError, NotADirectoryError):
                self.filesystem.delete_file(self.path(name))

        self._change(name, delete, "deleted")
        for parent in Path(name).parents[:-1] if self.is_local else ():
            with suppress(OSError):
                os.rmdir(self.path(str(parent)))

    def clear_staging(self) -> None:
        if self.exists(STAGING):
            self._change(STAGING, lambda: self.filesystem.delete_dir(self.path(STAGING)), "deleted")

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
                raise InputError(f"{self}: cannot be reached ({reason_of(error)})") from None
            raise self.unreadable(name, reason_of(error)) from None

    @contextmanager
    def writing(self, name: str, verb: str = "written") -> Iterator[None]:
        """Turn a failure to write into a message that names the file."""
        try:
            yield
        except OSError as error:
            with suppress(OSError):
                self.guard()  # which may have the better explanation
            reason = os.strerror(error.errno) if error.errno else reason_of(error)
            named = OSError(f"{self.shown(name)}: cannot be {verb} ({reason})")
            named.errno = error.errno
            raise named from None

    def unreadable(self, name: str, cause: object) -> Unreadable:
        place = self.shown(name) if name else self
        error = Unreadable(f"{place}: missing, damaged or unreadable ({cause})")
        error.name = name
        return error

    def _ask(self, request: Callable[[], Value]) -> Value:
        return self._retry(request) if self._retry else request()

    def _change(self, name: str, request: Callable[[], object], verb: str = "written") -> None:
        """The guard is asked before each attempt: a lease may run out during an outage."""
        with self.writing(name, verb):
            self._ask(lambda: (self.guard(), request()))
