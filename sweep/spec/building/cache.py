"""Keep built models in the user's cache folder, with the states of what they depend on.

Each file is gzipped JSON. An entry has the models of one request and its own dependencies. It names
a second file, with those that it shares with other builds: the modules that were loaded. Whatever
cannot be read or written only costs a build.
"""

import gzip
import json
import os
import platform
import re
import site
import sys
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from sweep.spec.building.dependencies import Dependencies, StateReader, hashed
from sweep.spec.building.request import BuildReply, BuildRequest
from sweep.spec.sources import BUILT, held

LIMIT = 2**30
"""Bytes. Beyond this, the files that have been unused for longest are deleted."""
_BLOCK = 4096
_OUR_FILE = re.compile(r"[0-9a-f]{32}(\.[0-9a-f]{32})?\.json\.gz")
_LIBRARY_VARIABLES = (
    "PYTHON", "LANG", "LC_", "TZ", "LD_", "DYLD_", "GLIBC_", "OMP_", "OPENBLAS_", "MKL_", "NPY_",
    "NUMPY_", "SCIPY_", "PANDAS_", "PYOMO_", "NETWORKX_",
)  # fmt: skip
"""The beginnings of environment variables that are read on import or by native code."""
_DAMAGE = OSError, EOFError, zlib.error, ValueError, LookupError, TypeError, AttributeError


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "slp-sweep")
    return Path(os.path.expanduser(os.environ.get("SLP_SWEEP_CACHE") or usual), "builds").absolute()


class CacheReader:
    """The driver's side: it finds the entries that still hold, and clears away the others."""

    def __init__(self, environment: Mapping[str, str], path: list[str]) -> None:
        """The environment and the module path are those that a child gets."""
        self.folder = cache_folder()
        self._installation = hashed(_installation(environment, path))
        self._state = cache(StateReader(environment).state)
        self._shared_holds = cache(lambda name: self._holds(self._read(name)))

    def key(self, request: BuildRequest) -> str:
        return hashed((self._installation, request))

    def find(self, request: BuildRequest) -> BuildReply | None:
        with suppress(*_DAMAGE):
            entry = self._read(self.key(request))
            if self._holds(entry["dependencies"]) and self._shared_holds(entry["shared"]):
                sources = [
                    request.describing(held(name, BUILT, content.encode()), key)
                    for name, key, content in entry["models"]
                ]
                return BuildReply(sources, entry["notices"])
        return None

    def drop(self, request: BuildRequest) -> None:
        with suppress(OSError):
            _file(self.folder, self.key(request)).unlink()

    def forget_states(self) -> None:
        """For when a builder may have changed files."""
        self._state.cache_clear()
        self._shared_holds.cache_clear()

    def trim(self) -> None:
        files = []
        with suppress(OSError), os.scandir(self.folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    if _OUR_FILE.fullmatch(entry.name):
                        files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if (total := total + max(size, _BLOCK)) > LIMIT:
                with suppress(OSError):
                    os.unlink(path)

    def _holds(self, dependencies: Dependencies) -> bool:
        return all(self._state(each) == state for each, state in dependencies.items())

    def _read(self, name: str) -> Any:
        file = _file(self.folder, name)
        content = json.loads(gzip.decompress(file.read_bytes()))[name]
        with suppress(OSError):
            os.utime(file)
        return content


class CacheWriter:
    """A child's side."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._shared: Dependencies | None = None
        self._shared_name = ""

    def store(self, key: str, reply: BuildReply, own: Dependencies, shared: Dependencies) -> None:
        models = [
            (each.name, each.origin and each.origin.key, each.read()[BUILT].decode())
            for each in reply.sources
        ]
        with suppress(OSError):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if shared != self._shared:
                self._write(name := hashed(shared), shared)
                self._shared, self._shared_name = shared, name
            entry = {"models": models, "notices": reply.notices, "dependencies": own}
            self._write(key, entry | {"shared": self._shared_name})

    def _write(self, name: str, content: object) -> None:
        staged = _file(self._folder, f"{name}.{uuid.uuid4().hex}")
        try:
            staged.write_bytes(gzip.compress(json.dumps({name: content}).encode(), compresslevel=1))
            staged.replace(_file(self._folder, name))
        finally:
            staged.unlink(missing_ok=True)


def _file(folder: Path, name: str) -> Path:
    return folder / f"{name}.json.gz"


def _installation(environment: Mapping[str, str], path: list[str]) -> list[object]:
    """What every build depends on. A folder of packages has their versions in its names."""
    packages = []
    for folder in (site.getusersitepackages(), *site.getsitepackages()):
        with suppress(OSError):
            packages.append(sorted(set(os.listdir(folder)) - {"__pycache__"}))
    variables = sorted(v for v in environment.items() if v[0].startswith(_LIBRARY_VARIABLES))
    python = sys.executable, sys.version, platform.libc_ver()
    return [python, path, packages, variables, os.getuid(), _processor()]


def _processor() -> str:
    """NumPy's last bits depend on it, and machines may share a home folder."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
