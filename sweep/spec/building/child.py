"""The child process that runs users' files and builds their models.

It reports each step, so that the parent knows whether a file or a builder crashed or hung.
"""

import os
import signal
import sys
import threading
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection

from engine.loading.references import Reference
from engine.loading.user_code import named, opened
from engine.support.errors import InputError, Notice
from sweep.spec.building.request import BuildRequest, build_sources
from sweep.spec.sources import Source

READY, OPENED = "ready", "opened"


@dataclass(frozen=True)
class BuildReply:
    """The child's answer to one request."""

    sources: list[Source]
    notices: list[str]
    error: str | None = None
    """Why the request is invalid, such as a name that the file lacks."""


def main() -> None:
    asking, answering = (Connection(int(number)) for number in sys.argv[1:3])
    requests: list[BuildRequest] = asking.recv()
    threading.Thread(target=_die_with_parent, args=(asking,), daemon=True).start()
    del sys.argv[1:]
    path = sys.path[:]
    notices = _collect_notices()
    answering.send(READY)
    for request in requests:
        sys.path[:] = path
        try:
            reply = BuildReply(_build_from_file(request, answering), notices[:])
        except InputError as error:
            reply = BuildReply([], [], error=str(error))
        notices.clear()
        sys.stderr.flush()
        answering.send(reply)
    os._exit(0)  # without waiting for any thread that a builder has left


def _build_from_file(request: BuildRequest, pipe: Connection) -> list[Source]:
    """Run the file anew for each request, so that no model depends on those built before it."""
    reference = request.maker
    assert isinstance(reference, Reference) and request.origin
    with suppress(OSError):
        os.chdir(request.origin.directory)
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

    warnings.showwarning = show  # type: ignore[assignment]
    return notices


def _die_with_parent(pipe: Connection) -> None:
    """Once the parent's end of the pipe closes, kill this process and all that it started."""
    with suppress(EOFError, OSError):
        pipe.recv()
    with suppress(PermissionError):  # as macOS may answer if the group has a zombie
        os.killpg(0, signal.SIGKILL)
    os._exit(1)
