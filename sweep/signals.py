"""What Ctrl-C, SIGTERM (from a batch system) and SIGHUP (from a closed terminal) do.

Inside `handled()` a signal only sets a flag, and `check()` raises KeyboardInterrupt where it is
safe to stop. Code that cannot call `check()`, such as a user's, is run through `abandonable()`.
Outside `handled()` there is nothing to store, so the command exits at once: `exit_on_signal()`.

A signal that the program handles itself or ignores, as under `nohup`, is left alone. Python
delivers signals to the main thread only, so in other threads all of this does nothing.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


@dataclass
class _SignalState:
    received: set[int] = field(default_factory=set)
    """The flag: the signals that have come."""
    is_handled: bool = False
    may_raise: bool = False
    """Whether the main thread is inside `abandonable()`."""
    exit: Callable[[], object] | None = None
    """What a signal does outside `handled()`, if the process is the command's."""
    replaced: dict[int, Any] = field(default_factory=dict)
    """The default handlers that ours stands in for, by signal."""


_state = _SignalState()


@contextmanager
def handled() -> Iterator[None]:
    """Around work that stores results or cleans up after itself. A signal takes effect at a
    `check()` or at the end of the outermost block: as KeyboardInterrupt, except that a Python
    program then still dies of a signal that would have killed it."""
    if not _is_main_thread():
        yield
        return
    was_handled, might_raise = _state.is_handled, _state.may_raise
    owns_handlers = not was_handled and _state.exit is None
    _state.is_handled, _state.may_raise = True, False
    try:
        if owns_handlers:
            _replace_handlers()
        yield
    finally:
        _state.is_handled, _state.may_raise = was_handled, might_raise
        has_come = _release_signals() if owns_handlers else received()
    if has_come and (might_raise or not was_handled):
        raise KeyboardInterrupt


def received(any_thread: bool = False) -> bool:
    """Whether a signal has come, so that `check()` would raise: here, or in the main thread."""
    return bool(_state.received) and (any_thread or _is_main_thread())


def check() -> None:
    """A safe point: raise KeyboardInterrupt if a signal has come."""
    if received():
        raise KeyboardInterrupt


def abandonable(call: Callable[[], Value]) -> Value:
    """Make a call that may block and stores nothing. Every signal raises KeyboardInterrupt within
    it. If the call swallows that or turns it into another error, it is raised again here, so the
    outcome of a call that was disturbed is never used.

    This is no context manager, since a signal could strike in `__exit__` and leave it open."""
    if not _is_main_thread():
        return call()
    might_raise, report = _state.may_raise, sys.unraisablehook

    def report_others(error: "sys.UnraisableHookArgs") -> None:
        """Python prints and drops an exception that strikes in a `__del__`. The flag remains."""
        if not (error.exc_type is KeyboardInterrupt and _state.received):
            report(error)

    try:
        _state.may_raise, sys.unraisablehook = True, report_others
        check()
        return call()
    finally:
        _state.may_raise, sys.unraisablehook = might_raise, report
        check()


@contextmanager
def keeping_sigterm_handler() -> Iterator[None]:
    """Around a call that installs a SIGTERM handler of its own, which exits, as Ray's start does.
    The earlier handler is put back, and gets any SIGTERM that the other one took."""
    if not _is_main_thread():
        yield
        return
    earlier, was_taken = signal.getsignal(signal.SIGTERM), False
    try:
        yield
    except SystemExit:
        was_taken = signal.getsignal(signal.SIGTERM) is not earlier
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if earlier is None else earlier)
        if was_taken:
            signal.raise_signal(signal.SIGTERM)


def exit_on_signal(code: int, announce: Callable[[], object]) -> None:
    """From now on, a signal outside `handled()` calls `announce` and ends the process. It raises
    nothing: an exception can crash an import of native code, or a kernel that is being compiled."""

    def exit_now() -> None:
        try:
            announce()
            sys.stdout.flush()
        finally:
            os._exit(code)

    if _is_main_thread():
        _state.exit = exit_now
        _replace_handlers()


def _on_signal(number: int, _frame: object) -> None:
    _state.received.add(number)
    _silence_closed_terminal()
    if _state.exit and not _state.is_handled:
        _state.exit()
    if _state.may_raise:
        raise KeyboardInterrupt


def _replace_handlers() -> None:
    for number in _SIGNALS:
        if (handler := signal.getsignal(number)) in (signal.SIG_DFL, signal.default_int_handler):
            _state.replaced[number] = handler
            signal.signal(number, _on_signal)


def _restore_handlers() -> None:
    while _state.replaced:
        signal.signal(*_state.replaced.popitem())  # SIGINT last, since its handler may raise


def _release_signals() -> bool:
    """Restore the default handlers and clear the flag. Die if a signal has come whose default is
    that; otherwise return whether any has."""
    fatal = {number for number, handler in _state.replaced.items() if handler == signal.SIG_DFL}
    try:
        _restore_handlers()
    finally:
        came, _state.received = _state.received, set()
        for number in came & fatal:
            signal.raise_signal(number)
    return bool(came)


def _reset_after_fork() -> None:
    """A process that a user's code forks, as for a `multiprocessing.Pool`, is no driver."""
    _restore_handlers()
    _state.received, _state.is_handled, _state.exit = set(), False, None


def _silence_closed_terminal() -> None:
    """Or else the next line of output would raise while the results are being stored."""
    for stream in (1, 2):
        try:
            os.write(stream, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


os.register_at_fork(after_in_child=_reset_after_fork)
