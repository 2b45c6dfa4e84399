"""The actors of a sweep: as many as its work is worth, for as long as it is.

An actor that waits for a CPU is the only demand that an autoscaler sees. So the demand ends with
the driver, however that ends, and adds to the demands of others.
"""

import itertools
import math
from dataclasses import dataclass

from engine.support.errors import InputError, Say, counted
from sweep.execution.cluster import ActorLost, Cluster, Future, Handle, Node
from sweep.execution.costs import RemainingWork

_SPARE_SECONDS = 5.0
"""For how long an actor must be one too many before it is let go."""
_FIRST_REPORT_SECONDS, _NEXT_REPORT_SECONDS = 10.0, 120.0
_FIRST_DEMAND, _GROWTH = 64, 3
"""Early estimates are rough, so a fleet asks for new CPUs in steps."""
_FEW_FAILED_STARTS, _MANY_FAILED_STARTS = 3, 10
"""How many in a row end the sweep: few, if no actor has ever started and the cause would recur."""


@dataclass(eq=False)
class FleetMember:
    """One actor, and what the driver knows of it."""

    number: int
    actor: Handle
    future: Future | None
    """The reply that is awaited: its node, then its versions, then each bundle's result."""
    has_a_cpu: bool
    """Whether it holds a CPU, or one was free when it was started."""
    needed: float
    """When it last was working or wanted."""
    node: str | None = None
    address: str = ""
    versions: dict[str, str] | None = None
    kept_seconds: float = 0.0
    """What the paths that it keeps would cost to solve again."""

    @property
    def is_working(self) -> bool:
        return self.versions is not None and self.future is not None


class Fleet:
    """Starts and stops actors, and keeps them off nodes that were refused."""

    def __init__(self, cluster: Cluster, most: int | None, say: Say) -> None:
        self._cluster, self._most, self._say = cluster, most or math.inf, say
        self.members: list[FleetMember] = []
        self.nodes: dict[str, Node] = {}
        self.wanted = 1
        self._numbers = itertools.count()
        self._refused: dict[str, str] = {}
        self._failed_starts, self._has_worked = 0, False
        self._next_report = _FIRST_REPORT_SECONDS

    def resize(self, work: RemainingWork, now: float) -> list[FleetMember]:
        """Start the actors that are lacking, stop those that are spare, and return the stopped
        ones."""
        self._cluster.grow(work.seconds_saved)
        self.refresh_nodes()
        usable = sum(node.cpus for name, node in self.nodes.items() if name not in self._refused)
        if self._refused and not usable:
            raise InputError("no node is left to run on: " + "; ".join(self._refused.values()))
        held = sum(each.has_a_cpu for each in self.members)
        free = self._cluster.free_cpus() if held < usable else 0
        at_hand = min(usable, free + held)
        if self._cluster.is_private:
            wanted = min(work.most_actors, usable)
        else:
            # Where one node was refused, a new one may well be too.
            most = usable if self._refused else max(at_hand, _GROWTH * held, _FIRST_DEMAND)
            wanted = min(work.actors_worth(at_hand), most)
        self.wanted = int(min(wanted, self._most))
        while len(self.members) < self.wanted:
            self._start(has_a_cpu=len(self.members) < at_hand, now=now)
        self._report_waiting(free, now)
        return self._release(now)

    def refresh_nodes(self) -> None:
        """Ask Ray which nodes are alive, and report any change."""
        nodes = self._cluster.nodes()
        if not nodes:
            self.members.clear()  # to kill them would be to wait for a head that is gone
            raise ConnectionError("the Ray cluster has ended: none of its nodes is alive")
        if nodes != self.nodes and self._cluster.name:
            each = ", ".join(f"{address} ({cpus})" for address, cpus in sorted(nodes.values()))
            total = sum(node.cpus for node in nodes.values())
            count = f"{counted(len(nodes), 'node')}, {counted(total, 'CPU')}"
            self._say(f"{self._cluster.name}: {count}: {each}")
        if self.nodes.keys() - nodes.keys():
            self._failed_starts = 0  # a node's actors often die before Ray knows that it has
        self.nodes = nodes

    def take_startup_reply(self, member: FleetMember) -> None:
        """Take the reply of an actor that is still starting: first its node, then its versions."""
        try:
            reply = self._cluster.get(member.future)
        except ActorLost as loss:
            self._note_failed_start(member, loss)
            return
        if member.node is None:
            member.node, member.address = reply
            member.has_a_cpu, member.future = True, self._cluster.call(member.actor, "load")
        else:
            member.versions, member.future = reply, None
            self._failed_starts, self._has_worked = 0, True

    def refuse(self, member: FleetMember, objection: str) -> None:
        """Dismiss an actor, and start no other on its node."""
        if member.node is not None and member.node not in self._refused:
            self._refused[member.node] = f"node {member.address} {objection}"
            self._say(f"Refused: {self._refused[member.node]}")
        self.dismiss(member)

    def dismiss(self, member: FleetMember) -> None:
        self.members.remove(member)
        self._cluster.kill(member.actor)

    def _start(self, has_a_cpu: bool, now: float) -> None:
        actor = self._cluster.start_actor(avoiding=list(self._refused))
        located = self._cluster.call(actor, "locate")
        self.members.append(FleetMember(next(self._numbers), actor, located, has_a_cpu, needed=now))

    def _release(self, now: float) -> list[FleetMember]:
        """Dismiss the actors that have been spare for long enough, and return them. Those that
        still wait for a CPU are the first to count as spare."""
        ranked = sorted(self.members, key=lambda each: (not each.is_working, not each.has_a_cpu))
        for place, member in enumerate(ranked):
            if place < self.wanted or member.is_working:
                member.needed = now
        spare = [each for each in ranked if now - each.needed > _SPARE_SECONDS + each.kept_seconds]
        for member in spare:
            self.dismiss(member)
        return spare

    def _report_waiting(self, free: int, now: float) -> None:
        if any(member.node for member in self.members):
            self._next_report = now + _FIRST_REPORT_SECONDS
        elif now >= self._next_report:
            self._next_report = now + _NEXT_REPORT_SECONDS
            total = sum(node.cpus for node in self.nodes.values())
            if not total:
                self._say("Waiting for a node with a CPU to join the cluster.")
            elif free or any(member.has_a_cpu for member in self.members):
                self._say("Waiting for Ray to start a worker.")
            else:
                self._say(f"Waiting for a CPU: other jobs hold all {total} of the cluster's.")

    def _note_failed_start(self, member: FleetMember, loss: ActorLost) -> None:
        """Drop an actor that died while starting, and give up if too many have."""
        self.dismiss(member)
        self._failed_starts += not loss.node_is_lost
        self.refresh_nodes()
        most = _MANY_FAILED_STARTS + sum(node.cpus for node in self.nodes.values())
        if loss.would_recur and not self._has_worked:
            most = _FEW_FAILED_STARTS * self.wanted
        if self._failed_starts >= most:
            who = "Ray" if self._cluster.name else "this machine"
            raise InputError(f"{who} cannot start a worker: {loss}")
        self._say(f"Lost a worker that was starting: {loss}")
