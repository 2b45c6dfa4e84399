"""Ray changes the process that starts it. Here that is undone."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any


def initialise(stack: ExitStack, **options: Any) -> None:
    """Call `ray.init`, and leave its ending to `stack`."""
    import ray

    stack.callback(setattr, sys, "excepthook", sys.excepthook)
    stack.callback(_shut_down)
    with _keeping_sigterm():
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _shut_down() -> None:
    with _keeping_sigterm():
        sys.modules["ray"].shutdown()


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Ray puts in a handler of its own, which exits. If that is called, ours is too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ours, was_called = signal.getsignal(signal.SIGTERM), False
    try:
        yield
    except SystemExit:
        was_called = signal.getsignal(signal.SIGTERM) is not ours
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if ours is None else ours)
        if was_called and callable(ours):
            ours(signal.SIGTERM, None)


@contextmanager
def environment(changes: Mapping[str, str], keep_new: bool = False) -> Iterator[None]:
    """Set variables for a while. Others that are set meanwhile stay only with `keep_new`."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in list(changes if keep_new else os.environ.keys() | before.keys()):
            if name in before:
                os.environ[name] = before[name]
            else:
                os.environ.pop(name, None)
