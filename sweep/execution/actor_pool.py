"""Run bundles on long-lived actors, and replace actors that die or hang."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from engine.support.errors import Say, some_of
from sweep import signals
from sweep.execution.admission import Objection
from sweep.execution.cluster import ActorLost, Cluster, Future
from sweep.execution.costs import RemainingWork
from sweep.execution.fleet import Fleet, FleetMember
from sweep.execution.schedule import Schedule
from sweep.execution.task import Bundle, NodeResult
from sweep.version import engine_versions

_WAIT_SECONDS = 0.25
_RESIZE_SECONDS = 1.0
_PULSES_PER_WATCHDOG = 4
_FEW_COPIES = 4


@dataclass
class _Watch:
    """Tracks whether the actor of a bundle under way still makes progress."""

    asked: float
    alive: float
    """When its actor was last asked for its pulse, and when it last showed progress."""
    overdue: float
    """When to ask which runs it will leave, so that they need not wait behind a long path."""
    pulse: int = -1
    future: Future | None = None


class ActorPool:
    """A `Pool` of actors. Its `Fleet` decides how many there are."""

    def __init__(self, cluster: Cluster, workers: int | None, say: Say) -> None:
        self._cluster, self._fleet, self._say = cluster, Fleet(cluster, workers, say), say
        self._watches: dict[FleetMember, _Watch] = {}
        self._now, self._looked = 0.0, time.monotonic()
        """A clock that stands still while the driver is suspended, or waits for its store."""
        self._resize_due = 0.0

    def versions(self) -> dict[str, str]:
        if self._cluster.is_private:
            return engine_versions()
        while not (found := [each.versions for each in self._fleet.members if each.versions]):
            self._fleet.resize(RemainingWork(under_way=(), bundles=1, seconds=0.0), self._now)
            self._wait_for_results()
            signals.check()
        return found[0]

    def run(self, schedule: Schedule, objection: Objection) -> Iterator[list[NodeResult]]:
        try:
            yield from self._run(schedule, objection)
        except Exception:
            signals.check()  # a batch system signals Ray too, whose end is then no error
            raise

    def _run(self, schedule: Schedule, objection: Objection) -> Iterator[list[NodeResult]]:
        results, briefed, is_first = list[NodeResult](), set[FleetMember](), True
        for member in list(self._watches):  # whose schedule was abandoned
            self._fleet.dismiss(member)
            del self._watches[member]
        while True:
            # First, so that the actors work while the driver writes.
            self._dispatch(schedule, objection, briefed)
            is_due = is_first or self._now >= self._resize_due or not self._fleet.members
            if schedule.runs_left and is_due:
                self._resize_due, is_first = self._now + _RESIZE_SECONDS, False
                for member in self._fleet.resize(schedule.remaining_work(), self._now):
                    schedule.leave(member.number)
            while schedule.given_up:
                results.append(("", schedule.given_up.popleft()))
            yield results
            if not schedule.runs_left:
                return
            results = self._collect(schedule)
            if signals.received():
                yield results
                raise KeyboardInterrupt
            self._take_pulses(schedule)

    def close(self) -> None:
        """Kill the actors, unless the cluster is private and so ends as a whole."""
        for member in () if self._cluster.is_private else list(self._fleet.members):
            self._fleet.dismiss(member)

    def _dispatch(
        self, schedule: Schedule, objection: Objection, briefed: set[FleetMember]
    ) -> None:
        """Give each idle actor a bundle, if its versions are admitted. The `briefed` ones have the
        workload already."""
        fleet, bundles = self._fleet, dict[FleetMember, Bundle]()
        workers = max(fleet.wanted, sum(each.has_a_cpu for each in fleet.members), 1)
        for member in [each for each in fleet.members if each.future is None]:
            if member not in briefed and (cause := objection(member.versions or {})):
                fleet.refuse(member, cause)
                schedule.leave(member.number)
            elif bundle := schedule.take(member.number, workers):
                bundles[member] = bundle
        # Not kept for later actors: Ray ends a driver at once that holds it when its node goes.
        workload: object = schedule.workload
        if len(bundles.keys() - briefed) > _FEW_COPIES:
            workload = self._cluster.share(workload)
        for member, bundle in bundles.items():
            arguments = None if member in briefed else workload, bundle
            member.future = self._cluster.call(member.actor, "execute", *arguments)
            now = member.needed = self._now
            self._watches[member] = _Watch(now, now, now + bundle.seconds + _WAIT_SECONDS)
        briefed.update(bundles)

    def _wait_for_results(self) -> list[FleetMember]:
        """Wait a moment, and return the actors whose bundles have ended. Replies of actors that are
        still starting go to the fleet."""
        waiting = {each.future: each for each in self._fleet.members if each.future is not None}
        ready = [waiting[future] for future in self._cluster.wait(list(waiting), _WAIT_SECONDS)]
        before, self._looked = self._looked, time.monotonic()
        self._now += min(self._looked - before, _RESIZE_SECONDS)
        for member in ready:
            if member not in self._watches and not signals.received():
                self._fleet.take_startup_reply(member)
        return [member for member in ready if member in self._watches]

    def _collect(self, schedule: Schedule) -> list[NodeResult]:
        results = []
        for member in self._wait_for_results():
            try:
                result = self._cluster.get(member.future)
            except ActorLost as loss:
                if not signals.received():  # which a batch system sends to the actors too
                    self._lose(member, schedule, loss)
                continue
            del self._watches[member]
            member.future = None
            if result.refusal:
                self._fleet.refuse(member, result.refusal)
                schedule.leave(member.number)
                continue
            if schedule.workload.options.keep:
                member.kept_seconds += sum(each.solving for each in result.efforts)
            schedule.done(member.number, result)
            results.append((member.address, result))
        return results

    def _take_pulses(self, schedule: Schedule) -> None:
        """End each actor whose pulse has stood still for the watchdog's seconds, or that has not
        answered a request for it in that time."""
        now, watchdog = self._now, schedule.workload.options.watchdog
        for member, watch in list(self._watches.items()):
            if watch.future is None:
                if now >= min(watch.asked + watchdog / _PULSES_PER_WATCHDOG, watch.overdue):
                    watch.future, watch.asked = self._cluster.call(member.actor, "pulse"), now
                continue
            if self._cluster.wait([watch.future], 0):
                try:
                    (pulse, runs), watch.future = self._cluster.get(watch.future), None
                except ActorLost:
                    continue  # its bundle will say so too
                if runs is not None:
                    schedule.shorten(member.number, runs)
                    watch.overdue = math.inf
                if pulse != watch.pulse:
                    watch.pulse, watch.alive = pulse, watch.asked
                hung = watch.asked - watch.alive >= watchdog
            else:
                hung = now - watch.asked >= watchdog
            if hung:
                loss = ActorLost(f"it hung: no progress for {watchdog:g} s (the watchdog)")
                self._lose(member, schedule, loss, hung=True)

    def _lose(
        self, member: FleetMember, schedule: Schedule, loss: ActorLost, hung: bool = False
    ) -> None:
        """Drop an actor that died or hung during a bundle, and give that back to the schedule."""
        self._fleet.refresh_nodes()
        self._fleet.dismiss(member)
        del self._watches[member]
        model, live = some_of(schedule.models_of(member.number)), self._fleet.nodes
        node = None if loss.node_is_lost else member.node
        self._say(f"Lost a worker on {member.address}, at {model}: {loss}")
        schedule.lost(member.number, str(loss), node, live, hung and node in live)
