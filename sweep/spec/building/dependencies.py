"""What a build can depend on outside its process, and the present state of each such thing."""

import hashlib
import os
import stat
import time
from collections.abc import Mapping
from importlib.machinery import all_suffixes

Dependencies = dict[str, str]
"""States by `KIND:SUBJECT`: a method of `StateReader`, and the path or variable that it reads."""

UNKNOWN = "?"
"""The state of something that cannot be compared, such as a device."""
_LARGEST = 256 * 2**20
"""Bytes. A builder may read little of a larger file, and a digest would cost more than it saves."""
_SETTLED_SECONDS = 3.0
"""A file that has changed more recently may change again without getting a new time stamp."""


def hashed(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


class StateReader:
    """Reads the files as they are now, and the environment that a child starts with."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = dict(environment)
        self._digests: dict[str, str] = {}

    def state(self, dependency: str) -> str:
        kind, _, subject = dependency.partition(":")
        try:
            return str(getattr(self, f"_{kind}")(subject))
        except OSError as error:
            return f"error {error.errno}"

    def _content(self, path: str) -> str:
        stamp, status = self._stamp(path), os.stat(path)
        if stamp in self._digests:
            return self._digests[stamp]
        is_kernels = os.path.realpath(path).startswith(("/proc/", "/sys/"))
        if is_kernels or not stat.S_ISREG(status.st_mode) or status.st_size > _LARGEST:
            return UNKNOWN
        is_settled = time.time() - status.st_ctime > _SETTLED_SECONDS
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        if is_settled:
            self._digests[stamp] = digest
        return digest

    def _stamp(self, path: str) -> str:
        """A program can set the time of modification back, but not that of the last change."""
        status = os.stat(path)
        times = status.st_mtime_ns, status.st_ctime_ns
        return str((status.st_dev, status.st_ino, status.st_size, *times))

    def _status(self, path: str) -> object:
        """What `stat` tells, but for the times."""
        link = os.readlink(path) if os.path.islink(path) else None
        size = os.path.isfile(path) and os.path.getsize(path)
        return link, os.path.exists(path) and os.stat(path).st_mode, size

    def _listing(self, folder: str) -> str:
        """In the order in which a builder gets it."""
        with os.scandir(folder) as entries:
            return hashed([(e.name, e.is_file(), e.is_dir(), e.is_symlink()) for e in entries])

    def _module(self, stem: str) -> object:
        """Which of the files exist that an import of this name would find in this folder."""
        ends = ["/", *all_suffixes(), *(f"/__init__{end}" for end in all_suffixes())]
        return [end for end in ends if os.path.exists(stem + end)]

    def _variable(self, name: str) -> str:
        """Only a digest, since the value may be a secret."""
        return hashed((name, self._environment.get(name)))

    def _variables(self, _: str) -> str:
        return hashed(sorted(self._environment))
