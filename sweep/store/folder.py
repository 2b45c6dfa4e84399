"""A local folder or a `pyarrow.fs` URI, in which files appear whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import fs

from engine.support.errors import InputError

Location = str | os.PathLike[str]

STAGING = ".staging"


class Folder:
    def __init__(self, location: Location) -> None:
        text = os.fspath(location)
        if "://" in text:
            # A URI may hold keys, which belong in no message.
            parts = urlsplit(text)
            self._shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
            try:
                self.filesystem, root = fs.FileSystem.from_uri(text)
            except (pa.ArrowException, OSError) as error:
                cause = str(error).replace(text, self._shown)
                raise InputError(f"{self._shown}: cannot be opened ({cause})") from None
        else:
            self._shown = text
            self.filesystem, root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
        self.root: str = root.rstrip("/")
        self.is_local = isinstance(self.filesystem, fs.LocalFileSystem)

    def __str__(self) -> str:
        return self._shown

    def shown(self, name: str) -> str:
        return f"{self._shown.rstrip('/')}/{name}"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    def exists(self, name: str) -> bool:
        return bool(self.filesystem.get_file_info(self.path(name)).type != fs.FileType.NotFound)

    def sizes(self, name: str = "") -> dict[str, int]:
        """What a subfolder holds, by name."""
        selector = fs.FileSelector(self.path(name), allow_not_found=True)
        entries = self.filesystem.get_file_info(selector)
        return dict(sorted((entry.base_name, entry.size or 0) for entry in entries))

    def open(self, name: str) -> pa.NativeFile:
        """For reading in any order."""
        return self.filesystem.open_input_file(self.path(name))

    def read(self, name: str) -> bytes:
        with self.filesystem.open_input_stream(self.path(name), compression=None) as file:
            return bytes(file.read())

    def write(self, name: str, content: bytes) -> None:
        with self.replacing(name) as staged:
            staged.write_bytes(content)

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """A local path whose file gets this name in one step, unless building it fails."""
        staged = self.stage()
        try:
            yield staged
            self.publish(staged, name)
        finally:
            staged.unlink(missing_ok=True)

    def stage(self) -> Path:
        """A local path at which to build a file, outside every dataset."""
        staging = Path(self.path(STAGING) if self.is_local else tempfile.gettempdir())
        staging.mkdir(parents=True, exist_ok=True)
        return staging / f"slp-sweep-{uuid.uuid4().hex}"

    def publish(self, staged: Path, name: str) -> None:
        """Give a staged file its name: by a rename, or by an upload, which is as indivisible."""
        if not self.is_local:
            fs.copy_files(str(staged), self.path(name), destination_filesystem=self.filesystem)
            staged.unlink()
            return
        target = Path(self.path(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        with staged.open("r+b") as file:
            os.fsync(file.fileno())
        staged.replace(target)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.delete_file(self.path(name))

    def delete_folder(self, name: str) -> None:
        if self.exists(name):
            self.filesystem.delete_dir(self.path(name))

    def clear_staging(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path(STAGING), ignore_errors=True)

    @contextmanager
    def reading(self, name: str = "") -> Iterator[None]:
        """Turn a failure to read into a message that names the file."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            place = self.shown(name) if name else self
            raise InputError(f"{place}: missing, damaged or unreadable ({error})") from None
