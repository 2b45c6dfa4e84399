"""The calls that a sweep makes to Ray, and Ray's errors in words for a user."""

import os
import re
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sweep.execution.cluster.actor import actor_class

Handle = Any
Future = Any

_LONGEST = 600
_NO_CAUSE_KNOWN = "Worker unexpectedly exits with a connection error"
_NODE_HAS_DIED = "its node has died"
"""Ray's exception tells of a dead node only in its text."""
_PADDING = re.compile(
    r"^\t\w+: .*|^The actor died unexpectedly before finishing this task\.|\x1b\[\d+m", re.MULTILINE
)
_TRACEBACK = re.compile(r"Traceback \(most recent call last\):|^  .*", re.MULTILINE)


class ActorLost(Exception):
    """An actor will not answer. The message says why."""

    def __init__(self, cause: str, node_is_lost: bool = False, would_recur: bool = False) -> None:
        super().__init__(cause)
        self.node_is_lost = node_is_lost
        """Whether its whole node is known to be dead, preempted or out of reach."""
        self.would_recur = would_recur
        """Whether another actor would most likely meet the same end."""


class Node(NamedTuple):
    address: str
    cpus: int


class Cluster:
    """A Ray that has been started or joined."""

    def __init__(self, home: str | None = None, check: Callable[[], object] | None = None) -> None:
        """A private Ray has the user's `home` for its actors, and a `check` that it still lives."""
        import ray

        self._ray, self.is_private, self._check = ray, check is not None, check or (lambda: None)
        # A second thread answers the watchdog while the first one works.
        self._actor = ray.remote(num_cpus=1, max_concurrency=2)(actor_class(home, _users_folders()))

    def nodes(self) -> dict[str, Node]:
        """The nodes that are alive, by id."""
        self._check()
        return {
            node["NodeID"]: Node(node["NodeManagerAddress"], int(node["Resources"].get("CPU", 0)))
            for node in self._ray.nodes()
            if node["Alive"]
        }

    def free_cpus(self) -> int:
        return int(self._ray.available_resources().get("CPU", 0))

    def start_actor(self, avoiding: Sequence[str]) -> Handle:
        """Start an actor on any node but those with these ids. Ray packs actors onto few nodes, so
        that whole nodes fall idle."""
        selector = {"ray.io/node-id": f"!in({','.join(avoiding)})"}
        actor = self._actor.options(label_selector=selector) if avoiding else self._actor
        return actor.remote()

    def kill(self, actor: Handle) -> None:
        self._ray.kill(actor)

    def wait(self, futures: list[Future], seconds: float) -> list[Future]:
        """Wait until one of the futures is ready or the time is up, and return all that are
        ready."""
        if not futures:
            time.sleep(seconds)
            return []
        ready, rest = self._ray.wait(futures, timeout=seconds)
        if ready and rest:
            also_ready, _ = self._ray.wait(rest, num_returns=len(rest), timeout=0)
            ready += also_ready
        return list(ready)

    def get(self, future: Future) -> Any:
        """The future's value. Raises `ActorLost` if its actor has failed."""
        try:
            return self._ray.get(future)
        except self._ray.exceptions.RayError as error:
            raise _loss_of(error) from None


def _users_folders() -> list[str]:
    """The folders that Ray adds to an actor's `sys.path`, except the one that holds this
    package."""
    script = os.path.dirname(os.path.realpath(sys.argv[0]))
    folders = {os.path.realpath(each) for each in (os.curdir, script, *sys.path[:1])}
    return sorted(folders - {str(Path(__file__).resolve().parents[3])})


def _loss_of(error: Exception) -> ActorLost:
    from ray import exceptions

    if isinstance(error, exceptions.RayTaskError):
        return ActorLost(f"its worker raised {error.cause!r}", would_recur=True)
    if isinstance(error, exceptions.RuntimeEnvSetupError):
        return ActorLost(short_message(error), would_recur=True)
    if isinstance(error, exceptions.OutOfMemoryError):
        return ActorLost(f"its node ran out of memory: {short_message(error)}")
    if isinstance(error, exceptions.ActorUnavailableError):
        return ActorLost("it cannot be reached; its node may be gone", node_is_lost=True)
    if _NO_CAUSE_KNOWN in str(error):
        return ActorLost("its process crashed or was killed")
    node_is_lost = _NODE_HAS_DIED in str(error) or getattr(error, "preempted", False)
    return ActorLost(short_message(error), node_is_lost)


def short_message(error: Exception) -> str:
    """The error's message on one line, without the actor's ids or the frames of a traceback."""
    text = _TRACEBACK.sub("", _PADDING.sub("", str(error)))
    return textwrap.shorten(text, _LONGEST, placeholder=" ...")
