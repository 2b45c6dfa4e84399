"""Where actors run. Only this package touches Ray, which it imports only when that is needed."""

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from engine.support.errors import InputError, Say
from sweep import signals
from sweep.execution.cluster.connection import RayCluster, short_message
from sweep.execution.cluster.interface import ActorLost, Cluster, Future, Handle, Node
from sweep.execution.cluster.local import LocalCluster
from sweep.execution.cluster.private import start
from sweep.execution.cluster.startup import environment, initialise

__all__ = ["ActorLost", "Cluster", "Future", "Handle", "Node", "connect"]

_CONNECT_SECONDS = 10
_NO_NATIVE_TRACE = {"RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1"}
"""Or else Ray prints a stack trace for a SIGTERM while it starts. It reads this on import."""
_ATTEMPTS = 4
"""The server that a head forks for each ray:// client dies now and then as it starts."""


@contextmanager
def connect(address: str | None, cpus: int | None, say: Say) -> Iterator[Cluster]:
    """Use the Ray that the caller has started; or else join the one at `address`; or else start a
    private one, which can wait if no number of `cpus` is asked for. Afterwards undo all that."""
    is_running = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    with signals.handled(), ExitStack() as stack:
        if not (is_running or address or cpus):
            yield stack.enter_context(closing(LocalCluster(partial(_begin, None, stack), say)))
        elif is_running:
            yield RayCluster()
        else:
            yield _begin(address, stack, cpus)


def _begin(address: str | None, stack: ExitStack, cpus: int | None) -> RayCluster:
    stack.enter_context(environment(_NO_NATIVE_TRACE))  # Ray also sets variables of its own
    return start(cpus, stack) if address in (None, "local") else _join(str(address), stack)


def _join(address: str, stack: ExitStack) -> RayCluster:
    import ray

    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if address != "auto":
            if not (host and port.isdigit()) or "/" in host:
                raise ValueError("expected auto, HOST:PORT or ray://HOST:PORT")
            # Ray itself would keep trying for minutes.
            reach = partial(
                socket.create_connection, (host.strip("[]"), int(port)), _CONNECT_SECONDS
            )
            signals.abandonable(reach).close()
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                initialise(stack, address=address)
                break
            except ConnectionAbortedError:
                if not attempts_left:
                    raise
                ray.shutdown()
    except (OSError, ValueError, OverflowError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(
            f"cannot join the Ray cluster at {address}: {short_message(error)}"
        ) from None
    return RayCluster()
