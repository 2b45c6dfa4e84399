"""SIGTERM, which a batch system sends, and SIGHUP, from a closed terminal, act like Ctrl-C."""

import _thread
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from traceback import walk_stack
from types import FrameType

_Handler = Callable[[int, FrameType | None], object]

_DELAY = 0.01
_IMPORT_SECONDS = 5.0
"""The longest that a signal waits for imports, one of which may be compiling the engine."""
_IMPORTS, _LOADS_A_KERNEL = "_find_and_load", "_raw_object_cache_getbuffer"
"""Functions of importlib and llvmlite. The second is brief, and an exception in it is fatal."""
_ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


_received: list[int] = []


def handled() -> AbstractContextManager[None]:
    """Around work that stores results: a signal ends the process only once they are stored."""
    return ending_gently(then_obey=True)


def check() -> None:
    """A safe point: raise KeyboardInterrupt if a signal has come."""
    if _received and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


@contextmanager
def ending_gently(then_obey: bool) -> Iterator[None]:
    """With `then_obey`, the signal still ends the process, once all is in order. One that the
    program handles or ignores, as under `nohup`, is left alone."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        _received.append(number)
        _silence_what_has_closed()
        if len(received) == 1:  # a shell and its terminal may each send one
            raise KeyboardInterrupt

    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that strikes inside a `__del__`."""
        if lost.exc_type is not KeyboardInterrupt:
            report(lost)
            return
        number = received[0] if received else signal.SIGINT
        received.clear()
        threading.Timer(_DELAY, _thread.interrupt_main, [number]).start()

    report, is_main = sys.unraisablehook, threading.current_thread() is threading.main_thread()
    endings = (signal.SIGTERM, signal.SIGHUP) if is_main else ()
    taken = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, interrupt)
        if taken:
            sys.unraisablehook = send_again
        yield
    finally:
        if taken:
            _received.clear()
            sys.unraisablehook = report
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received and then_obey:
            signal.raise_signal(received[0])


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put off Ctrl-C and its like until the end of something that must not be left half done."""
    received: list[int] = []
    try:
        with _intercepted(lambda _handler, number, _frame: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def sparing_imports() -> Iterator[None]:
    """Put off Ctrl-C and its like while a module loads. Native ones that are interrupted there
    crash the process, raise something else, or swallow the interrupt."""
    deadline, timers = math.inf, list[threading.Timer]()

    def handle(handler: _Handler, number: int, frame: FrameType | None) -> None:
        nonlocal deadline
        deadline = min(deadline, time.monotonic() + _IMPORT_SECONDS)
        callers = {each.f_code.co_name for each, _ in walk_stack(frame)} if frame else set()
        if _LOADS_A_KERNEL in callers or (_IMPORTS in callers and time.monotonic() < deadline):
            timers.append(timer := threading.Timer(_DELAY, _thread.interrupt_main, [number]))
            timer.start()
        else:
            handler(number, frame)

    with _intercepted(handle):
        try:
            yield
        finally:
            for timer in timers:
                timer.cancel()


@contextmanager
def _intercepted(handle: Callable[[_Handler, int, FrameType | None], object]) -> Iterator[None]:
    """`handle` is given the handler whose place it takes."""
    numbers = _ENDINGS if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: each for number in numbers if callable(each := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(handle, handler))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _silence_what_has_closed() -> None:
    """Or else the next word to a closed terminal would raise in the middle of the ending."""
    for stream in (1, 2):
        try:
            os.write(stream, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
