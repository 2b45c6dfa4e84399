"""The calls that a sweep makes to Ray, and Ray's errors in words for a user."""

import re
import textwrap
import time
from collections.abc import Callable, Sequence
from typing import Any

from sweep.execution.cluster.actor import actor_class, users_folders
from sweep.execution.cluster.interface import ActorLost, Future, Handle, Node

_LONGEST = 600
_NO_CAUSE_KNOWN = "Worker unexpectedly exits with a connection error"
_NODE_HAS_DIED = "its node has died"
"""Ray's exception tells of a dead node only in its text."""
_PADDING = re.compile(
    r"^\t\w+: .*|^The actor died unexpectedly before finishing this task\.|\x1b\[\d+m", re.MULTILINE
)
_TRACEBACK = re.compile(r"Traceback \(most recent call last\):|^  .*", re.MULTILINE)


class RayCluster:
    """A `Cluster`: a Ray that has been started or joined."""

    def __init__(self, home: str | None = None, check: Callable[[], object] | None = None) -> None:
        """A private Ray has the user's `home` for its actors, and a `check` that it still lives."""
        import ray

        self._ray, self.is_private, self._check = ray, check is not None, check or (lambda: None)
        self.name = "Local Ray" if self.is_private else "Ray cluster"
        self._nodes: dict[str, Node] = {}
        # A second thread answers the watchdog while the first one works.
        self._actor = ray.remote(num_cpus=1, max_concurrency=2)(actor_class(home, users_folders()))

    def grow(self, seconds_saved: Callable[[int], float]) -> None:
        """That is for its autoscaler, which sees the actors that wait."""

    def nodes(self) -> dict[str, Node]:
        self._check()
        if not (self.is_private and self._nodes):  # whose only node lives while its processes do
            self._nodes = {
                node["NodeID"]: Node(
                    node["NodeManagerAddress"], int(node["Resources"].get("CPU", 0))
                )
                for node in self._ray.nodes()
                if node["Alive"]
            }
        return self._nodes

    def free_cpus(self) -> int:
        return int(self._ray.available_resources().get("CPU", 0))

    def start_actor(self, avoiding: Sequence[str]) -> Handle:
        """Ray packs actors onto few nodes, so that whole nodes fall idle."""
        selector = {"ray.io/node-id": f"!in({','.join(avoiding)})"}
        actor = self._actor.options(label_selector=selector) if avoiding else self._actor
        return actor.remote()

    def share(self, value: object) -> object:
        """Ray copies it to each node once."""
        return self._ray.put(value)

    def call(self, actor: Handle, method: str, *arguments: object) -> Future:
        return getattr(actor, method).remote(*arguments)

    def kill(self, actor: Handle) -> None:
        self._ray.kill(actor)

    def wait(self, futures: list[Future], seconds: float) -> list[Future]:
        if not futures:
            time.sleep(seconds)
            return []
        ready, rest = self._ray.wait(futures, timeout=seconds)
        if ready and rest:
            also_ready, _ = self._ray.wait(rest, num_returns=len(rest), timeout=0)
            ready += also_ready
        return list(ready)

    def get(self, future: Future) -> Any:
        try:
            return self._ray.get(future)
        except self._ray.exceptions.RayError as error:
            raise loss_of(error) from None


def loss_of(error: BaseException) -> ActorLost:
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


def short_message(error: BaseException) -> str:
    """The error's message on one line, without the actor's ids or the frames of a traceback."""
    text = _TRACEBACK.sub("", _PADDING.sub("", str(error)))
    return textwrap.shorten(text, _LONGEST, placeholder=" ...")
