"""Fill orders: those that name a file in a fresh process, which a crash or a hang only restarts."""

import itertools
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from engine.loading.references import Reference
from engine.support.blame import file_of
from engine.support.errors import InputError, Notice
from sweep import signals
from sweep.building.child import Filled
from sweep.building.orders import Order, fill
from sweep.spec.sources import Source

_START = "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
_START += "from sweep.building.child import main; main()"
_START_SECONDS, _LOOK_SECONDS, _LINE_SECONDS = 300.0, 0.2, 15.0


class _Lost(Exception):
    """The process has died or hangs."""


def build(
    orders: Sequence[Order], watchdog: float, say: Callable[[str], object], strict: bool = True
) -> list[list[Source]]:
    """The sources of each order. One that makes no sense raises if `strict`, or else fails."""
    built, told = [], time.monotonic()
    in_files = deque(order for order in orders if isinstance(order.maker, Reference))
    with signals.handled(), closing(_from_files(in_files, watchdog)) as answers:
        for order in orders:
            if not isinstance(order.maker, Reference):
                built.append(
                    signals.abandonable(partial(fill, order, order.maker, file_of(order.maker)))
                )
            elif (filled := next(answers)).refusal and strict:
                raise InputError(filled.refusal)
            else:
                built.append(filled.sources or [order.failed(InputError(filled.refusal))])
                for notice in filled.notices:
                    warnings.warn(notice, Notice, stacklevel=2)
            if time.monotonic() - told >= _LINE_SECONDS:
                told = time.monotonic()
                say(f"{len(built):,} of {len(orders):,} models built")
    return built


def _from_files(orders: deque[Order], watchdog: float) -> Generator[Filled, None, None]:
    while orders:
        is_opening = True
        try:
            with _child(list(orders)) as receive:
                receive(max(watchdog, _START_SECONDS))
                while orders:
                    is_opening = True
                    receive(watchdog)
                    is_opening = False
                    filled = receive(watchdog)
                    assert isinstance(filled, Filled)
                    orders.popleft()
                    yield filled
        except _Lost as cause:
            # A file that cannot even be run would do the same for the rest of its family.
            _, family = next(itertools.groupby(orders, key=lambda order: order.maker))
            for order in list(family) if is_opening else [orders[0]]:
                orders.popleft()
                yield Filled([order.failed(InputError(f"{order.maker}: {cause}"))], [])


@contextmanager
def _child(orders: list[Order]) -> Iterator[Callable[[float], object]]:
    """A function that waits for the process's next answer."""
    (its_asking, asking), (answers, its_answers) = Pipe(duplex=False), Pipe(duplex=False)
    numbers = its_asking.fileno(), its_answers.fileno()
    path = json.dumps([os.path.abspath(each) for each in sys.path])
    with asking, answers:
        with its_asking, its_answers:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, numbers), path],
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=numbers,
                start_new_session=True,
                # A builder that walks a set of names then makes the same model every time.
                env=os.environ | {"PYTHONHASHSEED": "0"},
            )
        try:
            with suppress(BrokenPipeError):
                asking.send(orders)
            yield lambda seconds: _receive(process, answers, seconds)
        finally:
            # macOS refuses with EPERM if all that is left of the group are zombies.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _receive(process: subprocess.Popen[bytes], answers: Connection, seconds: float) -> object:
    signals.check()
    deadline = time.monotonic() + seconds
    with suppress(EOFError, OSError):
        while not answers.poll(_LOOK_SECONDS) and process.poll() is None:
            signals.check()
            if time.monotonic() >= deadline:
                raise _Lost(f"it hung: no model after {seconds:g} s; raise watchdog if it is slow")
        if answers.poll():
            return answers.recv()
    with suppress(subprocess.TimeoutExpired):
        process.wait(timeout=5)
    code = process.returncode or 0
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    raise _Lost(f"it crashed its process ({how})")
