"""Let Ctrl-C, or any other signal whose handler raises, strike only where that is safe.

Numba calls Python to build a kernel's result, and crashes the process if that raises. A signal that
arrived while the kernel ran would be handled exactly there.
"""

import signal
import threading
from collections.abc import Callable
from functools import wraps
from traceback import walk_stack
from types import FrameType
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM
_DELAY = 0.002
_guarding = threading.Lock()
"""Held by the outermost call, so that those within it cost nothing."""


class _DeferringHandler:
    """Calls a handler, or sends the signal again shortly if Numba is building a result."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if frame and any(map(_builds_a_result, (each for each, _ in walk_stack(frame)))):
            threading.Timer(_DELAY, signal.pthread_kill, [threading.get_ident(), number]).start()
        else:
            self.handler(number, frame)


def _builds_a_result(frame: FrameType) -> bool:
    """Numba unpickles the class of a result, and calls its constructor if it is a named tuple."""
    return str(frame.f_globals.get("__name__")).startswith(("numba.core.serialize", "namedtuple_"))


def interruptible(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a function that calls kernels, so that a signal cannot crash them."""

    @wraps(function)
    def guarded(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if _guarding.locked() or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **keywords)
        deferring: dict[signal.Signals, _DeferringHandler] = {}
        try:
            with _guarding:
                for number in _SIGNALS:
                    if callable(handler := signal.getsignal(number)):
                        deferring[number] = _DeferringHandler(handler)
                        signal.signal(number, deferring[number])
                return function(*arguments, **keywords)
        finally:
            for number, each in deferring.items():
                before, now = each.handler, signal.getsignal(number)
                if now is each:  # unless the function has set its own
                    signal.signal(number, before)

    return guarded
