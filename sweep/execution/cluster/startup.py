"""Start Ray's client in this process, and afterwards undo what that changes in the process."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from sweep import signals


def initialise(stack: ExitStack, **options: Any) -> None:
    """Call `ray.init`, which a signal may cut short, and have `stack` shut Ray down."""
    import ray

    def init() -> None:
        with signals.keeping_sigterm_handler():
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)

    stack.callback(setattr, sys, "excepthook", sys.excepthook)
    stack.callback(_shut_down)
    signals.abandonable(init)


def _shut_down() -> None:
    with signals.keeping_sigterm_handler():
        sys.modules["ray"].shutdown()


@contextmanager
def environment(changes: Mapping[str, str], keep_new: bool = False) -> Iterator[None]:
    """Set environment variables within a block. Any others that are set meanwhile are undone too,
    unless `keep_new`."""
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
