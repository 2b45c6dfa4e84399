"""The process in which users' files are run. It answers each step, to place a death."""

import itertools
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
    for (reference, directory), group in itertools.groupby(orders, key=place_of):
        answering.send(READY)
        sys.path[:] = path
        _fill_all(reference, directory, list(group), answering)
    os._exit(0)  # without waiting for any thread that a builder has left


def place_of(order: Order) -> tuple[Reference, str]:
    """Orders with the same place share one run of their file."""
    assert isinstance(order.maker, Reference) and order.origin
    return order.maker, order.origin.directory


def _fill_all(reference: Reference, directory: str, orders: list[Order], pipe: Connection) -> None:
    with ExitStack() as stack:
        notices = _collect_notices()
        module, failure = None, ""
        try:
            with suppress(OSError):
                os.chdir(directory)
            module = stack.enter_context(opened(reference))
        except InputError as error:
            failure = str(error)
        pipe.send(OPENED)
        for order in orders:
            try:
                with suppress(OSError):
                    os.chdir(directory)
                maker = module and named(module, reference)
                sources = fill(order, maker, reference.file) if module else [order.failed(failure)]
                filled = Filled(sources, notices[:])
            except InputError as error:
                filled = Filled([], [], refusal=str(error))
            notices.clear()
            sys.stderr.flush()
            pipe.send(filled)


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
    os.killpg(0, signal.SIGKILL)
