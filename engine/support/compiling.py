"""Compile all missing kernels at once, in child processes, as soon as one is found missing.

There they are compiled side by side and to portable code, while the user's own Numba keeps its
settings. A kernel that the children fail to store is compiled by the process that needs it.
"""

import fcntl
import gc
import importlib
import itertools
import os
import secrets
import subprocess
import sys
import threading
from array import array
from contextlib import suppress
from typing import IO, Any

import numba

from engine.support.compile_progress import CompileProgress
from engine.support.kernel_cache import (
    ANY_PROCESSOR,
    ENGINE,
    StoredKernel,
    folders,
    keep_on_disk,
    portable_features,
)
from engine.support.kernel_digest import callees

_MOST_PROCESSES = 4
"""Each takes some hundred megabytes, and the largest kernel sets a limit to the gain."""

_deferred: dict[Any, tuple[Any, ...]] | None = None
"""In a child, the signatures of the kernels that its imports have defined."""
_children_have_run = False
_progress = CompileProgress()


def compile_kernel(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Load or compile a kernel's only signature. A child leaves that for later."""
    if _deferred is None:
        _compile_now(dispatcher, signature)
    else:
        _deferred[dispatcher] = signature


def _compile_now(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    if not dispatcher.signatures:
        keep_on_disk(dispatcher, _on_miss)
        dispatcher.compile(signature)
        dispatcher.disable_compile()


def _on_miss(dispatcher: Any) -> None:
    global _children_have_run
    _number_symbols_apart()
    if _deferred is not None:
        return
    wanted = StoredKernel(dispatcher)
    if not _children_have_run and (lock := _open_lock()):
        with lock:
            _wait_for(lock)
            if not wanted.read():
                with suppress(OSError):
                    _run_children(portable_features(dispatcher))
                _children_have_run = True
    if not wanted.read():
        _progress.one_more_here(can_be_kept=_children_have_run)


def _open_lock() -> IO[bytes] | None:
    """In the first folder that can be written, if there is one."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return (folder / "kernels.lock").open("wb")
    return None


def _wait_for(lock: IO[bytes]) -> None:
    with suppress(OSError):  # without locks, work is only done twice
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _progress.waiting()
            fcntl.flock(lock, fcntl.LOCK_EX)


def _run_children(features: str) -> None:
    """They print the number of kernels to do, and then a line for each."""
    with subprocess.Popen(
        [sys.executable or "python3", "-P", "-c", f"import {__name__}; {__name__}.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=_environment(features),
        start_new_session=True,  # what Ctrl-C does is for this process to decide
    ) as child:
        assert child.stdout
        total = 0
        for line in child.stdout:
            if line.startswith(b"missing "):
                total, done = int(line.split()[1]), itertools.count()
            if total and line.startswith((b"missing ", b"done")):
                _progress.of_children(next(done), total)


def _environment(features: str) -> dict[str, str]:
    """Of the user's settings for Numba, only these two reach the kernels."""
    kept = {"CACHE_DIR": numba.config.CACHE_DIR, "BOUNDSCHECK": numba.config.BOUNDSCHECK}
    settings = {"CPU_NAME": ANY_PROCESSOR, "CPU_FEATURES": features, "DISABLE_INTEL_SVML": 1}
    settings |= kept
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")},
        **{f"NUMBA_{name}": str(value) for name, value in settings.items() if value is not None},
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, [*sys.path, str(ENGINE.parent)])),
        "OPENBLAS_NUM_THREADS": "1",  # no threads before a fork
    }


def serve() -> None:
    """The first child: it finds what is missing, and forks to share that out."""
    global _deferred
    kernels: dict[Any, tuple[Any, ...]] = {}
    _deferred = kernels
    gc.disable()
    _import_kernels()
    missing = [each for each in kernels if not StoredKernel(each).read()]
    missing.sort(key=_size, reverse=True)  # or one process would end long after the others
    print("missing", len(missing), flush=True)
    queue, feed = os.pipe()
    os.write(feed, array("H", range(len(missing))))
    os.close(feed)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    for _ in range(min(cores, _MOST_PROCESSES, len(missing)) - 1):
        if not os.fork():
            break
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    while place := os.read(queue, 2):
        wanted = missing[array("H", place)[0]]
        with suppress(Exception):  # the parent will meet the same error, and can show it
            for each in filter(kernels.__contains__, (*callees(wanted), wanted)):
                _compile_now(each, kernels[each])
        os.write(1, b"done\n")
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def _import_kernels() -> None:
    for file in sorted(ENGINE.rglob("*.py")):
        parts = file.relative_to(ENGINE.parent).with_suffix("").parts
        with suppress(Exception):  # a stray file must not stop the others
            if all(map(str.isidentifier, parts)) and b"\n@kernel" in file.read_bytes():
                importlib.import_module(".".join(parts).removesuffix(".__init__"))


def _size(dispatcher: Any) -> int:
    return sum(len(each.py_func.__code__.co_code) for each in (*callees(dispatcher), dispatcher))


def _end_with_the_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def _number_symbols_apart() -> None:
    """Numba tells functions of one name apart by a count, which each process starts at 1. In the
    process that loads them all, two with the same symbol would be taken for one."""
    with suppress(ImportError):
        from numba.core.bytecode import FunctionIdentity

        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))
