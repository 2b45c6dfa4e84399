"""Keep compiled kernels on disk, a file for each.

Numba's own cache trusts whatever it finds, serves one type of processor, and reads only from the
first folder where it can write. This one checks what it loads, takes code that runs on many
types, and reads from every folder.
"""

import hashlib
import itertools
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from engine.support.kernel_digest import digest

ENGINE = Path(__file__).absolute().parent.parent
ANY_PROCESSOR = "generic"
_AVX2 = "+avx2"


def keep_on_disk(dispatcher: Any, on_miss: Callable[[Any], None]) -> None:
    """Have a Numba function load what was compiled before, and store what it compiles.
    `on_miss` is given the function if nothing is found, and may see to it that something is."""
    # Numba has no public way to replace its cache. Should these names go, its own will do.
    with suppress(ImportError, AttributeError):
        if hasattr(dispatcher._cache, "load_overload"):
            dispatcher._cache = _KernelCache(dispatcher, on_miss)
            return
    # That one watches only the kernel's own file, so the name carries the digest.
    dispatcher.py_func.__qualname__ += "_" + digest(dispatcher)[:16]
    with suppress(RuntimeError):  # there is nowhere to keep it
        dispatcher.enable_caching()


@cache
def folders() -> list[Path]:
    """In Numba's order: the one asked for, the installation's, and the user's."""
    name = f"engine_{hashlib.sha256(bytes(ENGINE)).hexdigest()[:16]}"
    asked = [Path(numba.config.CACHE_DIR, name).absolute()] if numba.config.CACHE_DIR else []
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba", name)
    own = [user] if user.is_absolute() else []  # a user may have no home
    return [*asked, ENGINE / "__pycache__", *own]


def portable_features(dispatcher: Any) -> str:
    """What portable code may use here. Nearly every x86-64 has AVX2, and dense factors need it
    to be quick."""
    return _AVX2 if _AVX2 in _target(dispatcher)[2].split(",") else ""


def _target(dispatcher: Any) -> tuple[str, ...]:
    """The triple, processor and features for which this process compiles."""
    return tuple(dispatcher.targetctx.codegen().magic_tuple())


class StoredKernel:
    """A kernel's files, one for each target whose code this process can run."""

    def __init__(self, dispatcher: Any) -> None:
        own, function = _target(dispatcher), dispatcher.py_func
        portable = [(own[0], ANY_PROCESSOR, each) for each in (portable_features(dispatcher), "")]
        stem = f"{function.__module__}.{function.__name__}"
        self._names = [f"{stem}.{_tag(each)}.nbc" for each in (*portable, own)]
        self._digest = digest(dispatcher)

    def read(self) -> bytes | None:
        for name, folder in itertools.product(self._names, folders()):
            with suppress(OSError):
                checksum, _, content = (folder / name).read_bytes().partition(b"\n")
                if checksum == self._checksum(name, content):
                    return content
        return None

    def write(self, content: bytes) -> None:
        """Store what this process has compiled."""
        name = self._names[-1]
        for folder in folders():
            staged = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                staged.write_bytes(self._checksum(name, content) + b"\n" + content)
                staged.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    staged.unlink()

    def _checksum(self, name: str, content: bytes) -> bytes:
        """Machine code that is damaged, stale or another kernel's would unpickle well."""
        return hashlib.sha256(f"{name} {self._digest}".encode() + content).hexdigest().encode()


def _tag(target: tuple[str, ...]) -> str:
    versions = sys.implementation.cache_tag, numba.__version__, np.__version__
    checks_bounds = bool(numba.config.BOUNDSCHECK)
    return hashlib.sha256(repr((target, versions, checks_bounds)).encode()).hexdigest()[:16]


class _KernelCache:
    """What Numba asks of the cache of a function, which here has one signature."""

    def __init__(self, dispatcher: Any, on_miss: Callable[[Any], None]) -> None:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys
        from numba.core.serialize import dumps

        self._idle, self._on_miss = dispatcher._cache, partial(on_miss, dispatcher)
        self._reduce, self._rebuild = CompileResult._reduce, CompileResult._rebuild
        self._dumps, self._start_runtime = dumps, rtsys.initialize
        self._stored = StoredKernel(dispatcher)

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks of a cache goes to the one that stores nothing."""
        return getattr(self._idle, name)

    def load_overload(self, _signature: object, context: Any) -> Any:
        if not (content := self._stored.read()):
            self._on_miss()
            content = self._stored.read()
        with suppress(Exception):  # whatever cannot be loaded is compiled
            if content:
                # Not `context.refresh()`, which imports all of the compiler, and SciPy's LAPACK.
                self._start_runtime(context)
                return self._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, _signature: object, result: Any) -> None:
        with suppress(Exception):  # the kernel works without being stored
            if not result.library.has_dynamic_globals:  # addresses in this process
                self._stored.write(self._dumps(self._reduce(result)))
