"""Object stores: one that has never answered fails in seconds, and one that has is waited for."""

import io
import math
import re
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import pyarrow as pa
from pyarrow import fs

from engine.support.errors import InputError, Notice
from sweep import signals
from sweep.uris import public_part, with_escaped_keys

Value = TypeVar("Value")

OUTAGE_SECONDS = 600.0
_PAUSE_SECONDS = 1.0
_GOOGLE_RETRY_SECONDS = 3
"""Arrow's own default is 15 minutes, during which Ctrl-C is not heard."""
_PASSING = re.compile(
    r"NETWORK_CONNECTION|UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL|REQUEST_TIMEOUT"
    r"|HTTP status 5\d\d|DEADLINE_EXCEEDED|RESOURCE_EXHAUSTED|Retry policy exhausted"
)
"""Arrow raises the same OSError for every failure, so only its text tells an outage."""
_REFUSED = {"abfs": "Azure", "abfss": "Azure", "az": "Azure", "hdfs": "HDFS", "viewfs": "HDFS"}


def open_uri(uri: str) -> tuple[fs.FileSystem, str]:
    """A file system and the path in it. Other stores than these differ in how they replace a file
    or list a folder, and a commit relies on both."""
    shown, scheme, uri = public_part(uri), uri.partition("://")[0], with_escaped_keys(uri)
    if scheme not in ("s3", "gs", "gcs", "file"):
        cause = f"{_REFUSED.get(scheme, repr(scheme))} is not supported"
        raise InputError(f"{shown}: {cause}; use a local folder, s3:// or gs://")
    if scheme.startswith("g") and "retry_limit_seconds=" not in uri:
        uri += f"{'&' if '?' in uri else '?'}retry_limit_seconds={_GOOGLE_RETRY_SECONDS}"
    try:
        filesystem, path = fs.FileSystem.from_uri(uri)
    except (pa.ArrowException, OSError) as error:
        cause = reason_of(str(error).replace(uri, ""))
        raise InputError(f"{shown}: cannot be opened ({cause})") from None
    return filesystem, path


def reason_of(error: object) -> str:
    """A store's own words, without the pieces of the URI that Arrow quotes beside them."""
    return re.sub(r"^When .*?: (?=AWS Error)|:? ?'[^']*'", "", str(error))


def is_outage(error: BaseException) -> bool:
    return isinstance(error, OSError) and bool(_PASSING.search(str(error)))


class Retry:
    """Repeats a request to one store for as long as an outage lasts."""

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
            if signals.received(any_thread=True):
                warnings.warn(f"no more can be stored in {self._shown}", Notice, stacklevel=2)
                raise KeyboardInterrupt
            time.sleep(_PAUSE_SECONDS)


class RetryingFile(io.RawIOBase):
    """A remote file, each read of which outlasts an outage."""

    def __init__(self, file: pa.NativeFile, retry: Retry) -> None:
        self._file, self._retry = file, retry

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return int(self._file.seek(offset, whence))

    def read(self, size: int = -1) -> bytes:
        start = self._file.tell()
        size = self._file.size() - start if size < 0 else size
        content: bytes = self._retry(lambda: self._file.read_at(size, start))
        self._file.seek(start + len(content))
        return content

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
