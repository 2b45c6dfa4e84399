"""Keep compiled kernels on disk, in Numba's files.

Numba's own cache trusts whatever it finds, and reads only from the first folder where it can write.
This one checks what it loads, and reads from every folder.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def keep_on_disk(dispatcher: Any) -> None:
    """Have a Numba function load what was compiled before, and store what it compiles."""
    # Numba has no public way to replace its cache. Should these names go, its own will do.
    with suppress(ImportError, AttributeError, TypeError):
        if hasattr(dispatcher._cache, "load_overload"):
            dispatcher._cache = _KernelCache(dispatcher.py_func, dispatcher._cache)
            return
    with suppress(RuntimeError):  # there is nowhere to keep it
        dispatcher.enable_caching()


class _KernelCache:
    """The disk cache of a function that has one signature."""

    def __init__(self, function: Callable[..., Any], idle: Any) -> None:
        from numba.core.caching import IndexDataCacheFile
        from numba.core.compiler import CompileResult
        from numba.core.serialize import dumps

        self._idle = idle
        self._reduce, self._rebuild = CompileResult._reduce, CompileResult._rebuild
        self._dumps = dumps
        source = Path(inspect.getfile(function)).absolute()
        name = f"{source.stem}.{function.__qualname__}.{sys.implementation.cache_tag}"
        # Not the file's time, which copying or packing an image changes.
        self._stamp = f"{name} {hashlib.sha256(source.read_bytes()).hexdigest()}"
        folders = _folders(source.parent)
        self._files = {each: IndexDataCacheFile(str(each), name, self._stamp) for each in folders}
        self.cache_path = str(folders[0])

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks of a cache goes to the one that stores nothing."""
        return getattr(self._idle, name)

    def load_overload(self, _signature: object, context: Any) -> Any:
        context.refresh()
        for file in self._files.values():
            with suppress(Exception):  # a damaged pickle can raise anything
                key = _key(context)
                checksum, content = file.load(key) or (None, b"")
                if checksum == self._checksum(key, content):
                    return self._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, _signature: object, result: Any) -> None:
        with suppress(Exception):  # the kernel works without being stored
            if not result.library.has_dynamic_globals:  # addresses in this process
                self._store(_key(result.target_context), self._dumps(self._reduce(result)))

    def _store(self, key: str, content: bytes) -> None:
        entry = self._checksum(key, content), content
        for folder, file in self._files.items():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    file.save(key, entry)
                except Exception:  # saving reads the index, which may be damaged
                    file.flush()
                    file.save(key, entry)
                return

    def _checksum(self, key: str, content: bytes) -> bytes:
        """Damaged machine code, or another kernel's, would unpickle well and then crash."""
        identity = f"{self._stamp} {numba.__version__} {key}"
        return hashlib.sha256(identity.encode() + content).digest()


def _key(context: Any) -> str:
    """What the code was compiled for."""
    return repr((context.codegen().magic_tuple(), numba.config.BOUNDSCHECK))


def _folders(package: Path) -> list[Path]:
    """In Numba's order: the one asked for, the installation's, and the user's."""
    name = f"{package.name}_{hashlib.sha256(bytes(package)).hexdigest()[:16]}"
    asked = [Path(numba.config.CACHE_DIR, name)] if numba.config.CACHE_DIR else []
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba", name)
    own = [user] if user.is_absolute() else []  # a user may have no home
    return [*asked, package / "__pycache__", *own]
