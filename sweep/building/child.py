"""The process in which users' files are run. It answers each step, to place a death."""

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
from sweep.building.orders import Order, fill
from sweep.spec.sources import Source

READY, OPENED = "ready", "opened"


@dataclass(frozen=True)
class Filled:
    sources: list[Source]
    notices: list[str]
    refusal: str | None = None
    """Why the order makes no sense."""


def main() -> None:
    asking, answering = (Connection(int(number)) for number in sys.argv[1:3])
    orders: list[Order] = asking.recv()
    threading.Thread(target=_die_with_parent, args=(asking,), daemon=True).start()
    del sys.argv[1:]
    path = sys.path[:]
    notices = _collect_notices()
    answering.send(READY)
    for order in orders:
        sys.path[:] = path
        try:
            filled = Filled(_fill(order, answering), notices[:])
        except InputError as error:
            filled = Filled([], [], refusal=str(error))
        notices.clear()
        sys.stderr.flush()
        answering.send(filled)
    os._exit(0)  # without waiting for any thread that a builder has left


def _fill(order: Order, pipe: Connection) -> list[Source]:
    """The file is run anew each time, so that no instance can leave anything to the next."""
    reference = order.maker
    assert isinstance(reference, Reference) and order.origin
    with suppress(OSError):
        os.chdir(order.origin.directory)
    with ExitStack() as stack:
        try:
            module = stack.enter_context(opened(reference))
        except InputError as error:
            return [order.failed(error)]
        finally:
            pipe.send(OPENED)
        return fill(order, named(module, reference), reference.file)


def _collect_notices() -> list[str]:
    notices: list[str] = []

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if issubclass(category, Notice):
            notices.append(str(message))
        else:
            print(f"{place[0]}: line {place[1]}: {category.__name__}: {message}", file=sys.stderr)

    warnings.showwarning = show  # type: ignore[assignment]
    return notices


def _die_with_parent(pipe: Connection) -> None:
    with suppress(EOFError, OSError):
        pipe.recv()
    with suppress(PermissionError):  # as macOS may answer if the group has a zombie
        os.killpg(0, signal.SIGKILL)
    os._exit(1)
