"""The child process that runs users' files and builds their models.

It reports each step, so that the parent knows whether a file or a builder crashed or hung.
"""

import os
import signal
import sys
import threading
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from engine.loading.imports import distrust_users_bytecode
from engine.loading.references import Reference
from engine.loading.user_code import named, opened
from engine.support.errors import InputError, Notice
from sweep.spec.building.cache import CacheWriter
from sweep.spec.building.request import BuildReply, BuildRequest, build_sources
from sweep.spec.building.tracker import Tracker
from sweep.spec.sources import Source

READY, OPENED, ALONE = "ready", "opened", "alone"
"""A child sends ALONE to ask that no other build be under way, and gets it back once none is."""


def main() -> None:
    asking, answering = (Connection(int(number)) for number in sys.argv[1:3])
    started, cache = float(sys.argv[3]), CacheWriter(Path(sys.argv[4]))
    del sys.argv[1:]
    distrust_users_bytecode()
    asked: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(asking, asked), daemon=True).start()

    def wait_until_alone() -> None:
        answering.send(ALONE)
        asked.get()

    notices, tracker = _collect_notices(), Tracker(started, wait_until_alone)
    answering.send(READY)
    while True:
        request, key = asked.get()
        with suppress(OSError):
            os.chdir(request.origin.directory)
        with tracker.tracing() as trace:
            os.path.isdir(request.origin.directory)  # a dependency, in case it is gone
            try:
                reply = BuildReply(_build_from_file(request, answering), [*dict.fromkeys(notices)])
            except InputError as error:
                reply = BuildReply([], [], error=str(error))
        notices.clear()
        if reply.is_complete and not trace.uncacheable:
            cache.store(key, reply, trace.dependencies, tracker.shared)
        sys.stderr.flush()
        answering.send(replace(reply, uncacheable=trace.uncacheable))


def _build_from_file(request: BuildRequest, pipe: Connection) -> list[Source]:
    """Run the file anew for each request, so that no model depends on those built before it."""
    reference = request.maker
    assert isinstance(reference, Reference)
    with ExitStack() as stack:
        try:
            module = stack.enter_context(opened(reference))
        except InputError as error:
            return [request.failed(error)]
        finally:
            pipe.send(OPENED)
        return build_sources(request, named(module, reference), reference.file)


def _collect_notices() -> list[str]:
    """A list that collects each `Notice` from now on. Other warnings are printed."""
    notices: list[str] = []

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if issubclass(category, Notice):
            notices.append(str(message))
        else:
            print(f"{place[0]}: line {place[1]}: {category.__name__}: {message}", file=sys.stderr)

    warnings.simplefilter("always", Notice, append=True)  # whatever this process has built before
    warnings.showwarning = show  # type: ignore[assignment]
    return notices


def _listen(pipe: Connection, asked: SimpleQueue[Any]) -> None:
    """Pass on the parent's messages. Once it is gone, kill this process and all that it started."""
    with suppress(Exception):
        while True:
            asked.put(pipe.recv())
    with suppress(PermissionError):  # as macOS may answer if the group has a zombie
        os.killpg(0, signal.SIGKILL)
    os._exit(1)
