"""Object stores: one that has never answered fails in seconds, and one that has is waited for."""

import io
import math
import re
import time
import warnings
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import parse_qs, urlsplit

import pyarrow as pa
from pyarrow import fs

from engine.support.errors import InputError, Notice

Value = TypeVar("Value")

OUTAGE_SECONDS = 600.0
_PAUSE_SECONDS = 2.0
_GOOGLE_RETRY_SECONDS = 3
"""Arrow's own default is 15 minutes, during which Ctrl-C is not heard."""
_PASSING = re.compile(
    r"NETWORK_CONNECTION|UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL|REQUEST_TIMEOUT"
    r"|HTTP status 5\d\d|DEADLINE_EXCEEDED|RESOURCE_EXHAUSTED|Retry policy exhausted"
)
"""Arrow raises the same OSError for every failure, so only its text tells an outage."""


def without_keys(uri: str) -> str:
    """A URI may hold keys, which belong in no message."""
    parts = urlsplit(uri)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def open_uri(uri: str) -> tuple[fs.FileSystem, str]:
    """A file system, and the path in it."""
    parts = urlsplit(uri)
    if parts.scheme in ("gs", "gcs") and "retry_limit_seconds" not in parse_qs(parts.query):
        uri += f"{'&' if parts.query else '?'}retry_limit_seconds={_GOOGLE_RETRY_SECONDS}"
    try:
        filesystem, path = fs.FileSystem.from_uri(uri)
    except (pa.ArrowException, OSError) as error:
        cause = str(error).replace(uri, without_keys(uri))
        raise InputError(f"{without_keys(uri)}: cannot be opened ({cause})") from None
    return filesystem, path


def is_outage(error: BaseException) -> bool:
    return isinstance(error, OSError) and bool(_PASSING.search(str(error)))


class Patience:
    """Repeats a request to one store while the store is away."""

    def __init__(self, shown: str) -> None:
        self._shown, self._has_answered = shown, False

    def __call__(self, request: Callable[[], Value]) -> Value:
        deadline = math.inf
        while True:
            try:
                answer = request()
            except OSError as error:
                if not (self._has_answered and is_outage(error) and time.monotonic() < deadline):
                    raise
            else:
                self._has_answered = True
                return answer
            if deadline == math.inf:
                deadline = time.monotonic() + OUTAGE_SECONDS
                wait = f"waiting for up to {OUTAGE_SECONDS / 60:g} minutes"
                warnings.warn(f"{self._shown} does not answer; {wait}", Notice, stacklevel=2)
            time.sleep(_PAUSE_SECONDS)


class PatientFile(io.RawIOBase):
    """A remote file, each read of which outlasts an outage."""

    def __init__(self, file: pa.NativeFile, patiently: Patience) -> None:
        self._file, self._patiently = file, patiently

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return int(self._file.seek(offset, whence))

    def read(self, size: int = -1) -> bytes:
        start = self._file.tell()
        size = self._file.size() - start if size < 0 else size
        content: bytes = self._patiently(lambda: self._file.read_at(size, start))
        self._file.seek(start + len(content))
        return content

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
