"""What a pool of actors asks of the machines that it runs on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

Handle = Any
Future = Any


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


class Cluster(Protocol):
    name: str
    """For messages. It is empty while there is no Ray to tell of."""
    is_private: bool
    """Whether it serves this sweep alone, on this machine."""

    def grow(self, seconds_saved: Callable[[int], float]) -> None:
        """Offer more CPUs if that is worth it. The function says what so many would save."""

    def nodes(self) -> dict[str, Node]:
        """The nodes that are alive, by id."""

    def free_cpus(self) -> int: ...

    def start_actor(self, avoiding: Sequence[str]) -> Handle:
        """On any node but those with these ids."""

    def share(self, value: object) -> object:
        """What to pass to many calls in place of a large value."""

    def call(self, actor: Handle, method: str, *arguments: object) -> Future: ...

    def kill(self, actor: Handle) -> None: ...

    def wait(self, futures: list[Future], seconds: float) -> list[Future]:
        """Wait until one is ready or the time is up, and return all that are ready."""

    def get(self, future: Future) -> Any:
        """The future's value. Raises `ActorLost` if its actor has failed."""
