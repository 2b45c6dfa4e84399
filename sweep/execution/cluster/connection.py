"""A Ray that has been started or joined."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sweep.execution.cluster.actor import actor_class
from sweep.execution.cluster.losses import loss_of

Handle = Any
Future = Any


class Node(NamedTuple):
    address: str
    cpus: int


class Cluster:
    def __init__(self, home: str | None = None, check: Callable[[], object] | None = None) -> None:
        """A private Ray has the user's `home` for its actors, and a `check` that it still lives."""
        import ray

        self._ray, self.own, self._check = ray, check is not None, check or (lambda: None)
        # A second thread answers the watchdog while the first one works.
        self._actor = ray.remote(num_cpus=1, max_concurrency=2)(actor_class(home, _users_folders()))

    def nodes(self) -> dict[str, Node]:
        """Those that are alive, by id."""
        self._check()
        return {
            node["NodeID"]: Node(node["NodeManagerAddress"], int(node["Resources"].get("CPU", 0)))
            for node in self._ray.nodes()
            if node["Alive"]
        }

    def free_cpus(self) -> int:
        return int(self._ray.available_resources().get("CPU", 0))

    def start_actor(self, avoiding: Sequence[str]) -> Handle:
        """Ray packs actors, so that whole nodes fall idle."""
        selector = {"ray.io/node-id": f"!in({','.join(avoiding)})"}
        actor = self._actor.options(label_selector=selector) if avoiding else self._actor
        return actor.remote()

    def kill(self, actor: Handle) -> None:
        self._ray.kill(actor)

    def wait(self, futures: list[Future], seconds: float) -> list[Future]:
        """All that are ready, once one is or the time is up."""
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


def _users_folders() -> list[str]:
    """Those that Ray adds to an actor's path, unless this program itself comes from them."""
    script = os.path.dirname(os.path.realpath(sys.argv[0]))
    folders = {os.path.realpath(each) for each in (os.curdir, script, *sys.path[:1])}
    return sorted(folders - {str(Path(__file__).resolve().parents[3])})
