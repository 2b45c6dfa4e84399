"""Run tasks on long-lived Ray actors, and replace actors that die or hang."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from engine.support.errors import Say
from sweep import signals
from sweep.execution.admission import Admission
from sweep.execution.cluster import ActorLost, Cluster, Future
from sweep.execution.fleet import Fleet, FleetMember
from sweep.execution.schedule import RemainingWork, Schedule
from sweep.execution.task import NodeResult
from sweep.version import engine_versions

_WAIT_SECONDS = 0.25
_RESIZE_SECONDS = 1.0
_PULSES_PER_WATCHDOG = 4


@dataclass
class _TaskWatchdog:
    """Tracks whether the actor of a task under way still makes progress."""

    model: str
    asked: float
    alive: float
    """When its actor was last asked for its pulse, and when it last showed progress."""
    pulse: int = -1
    future: Future | None = None


class ActorPool:
    """A `Pool` of Ray actors. Its `Fleet` decides how many there are."""

    def __init__(self, cluster: Cluster, workers: int | None, say: Say) -> None:
        self._cluster, self._fleet, self._say = cluster, Fleet(cluster, workers, say), say
        self._watchdogs: dict[FleetMember, _TaskWatchdog] = {}
        self._admitted: set[int] = set()
        self._now, self._looked = 0.0, time.monotonic()
        """A clock that stands still while the driver is suspended, or waits for its store."""

    def versions(self) -> dict[str, str]:
        if self._cluster.is_private:
            return engine_versions()
        while not (found := [each.versions for each in self._fleet.members if each.versions]):
            self._fleet.resize(RemainingWork(under_way=(), tasks=1, seconds=0.0), self._now)
            self._wait_for_results()
            signals.check()
        return found[0]

    def run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[NodeResult]]:
        try:
            yield from self._run(schedule, admission, watchdog)
        except Exception:
            signals.check()  # a batch system signals Ray too, whose end is then no error
            raise

    def _run(
        self, schedule: Schedule, admission: Admission, watchdog: float
    ) -> Iterator[list[NodeResult]]:
        results: list[NodeResult] = []
        resize_due = self._now
        while True:
            # First, so that the actors work while the driver writes.
            self._dispatch(schedule, admission)
            if schedule.runs_left and (self._now >= resize_due or not self._fleet.members):
                resize_due = self._now + _RESIZE_SECONDS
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
            self._end_hung_actors(schedule, watchdog)

    def close(self) -> None:
        """Kill the actors, unless the Ray is private and so ends as a whole."""
        for member in () if self._cluster.is_private else list(self._fleet.members):
            self._fleet.dismiss(member)

    def _dispatch(self, schedule: Schedule, admission: Admission) -> None:
        """Give each idle actor a task, if its versions are admitted."""
        fleet = self._fleet
        workers = max(fleet.wanted, sum(each.has_a_cpu for each in fleet.members), 1)
        for member in [each for each in fleet.members if each.future is None]:
            if member.number not in self._admitted:
                if objection := admission.objection(member.versions or {}):
                    fleet.refuse(member, objection)
                    continue
                self._admitted.add(member.number)
            if task := schedule.take(member.number, workers):
                member.future, member.needed = member.actor.execute.remote(task), self._now
                self._watchdogs[member] = _TaskWatchdog(
                    task.source.name, asked=self._now, alive=self._now
                )

    def _wait_for_results(self) -> list[FleetMember]:
        """Wait a moment, and return the actors whose tasks have ended. Replies of actors that are
        still starting go to the fleet."""
        waiting = {each.future: each for each in self._fleet.members if each.future is not None}
        ready = [waiting[future] for future in self._cluster.wait(list(waiting), _WAIT_SECONDS)]
        before, self._looked = self._looked, time.monotonic()
        self._now += min(self._looked - before, _RESIZE_SECONDS)
        for member in ready:
            if member not in self._watchdogs and not signals.received():
                self._fleet.take_startup_reply(member)
        return [member for member in ready if member in self._watchdogs]

    def _collect(self, schedule: Schedule) -> list[NodeResult]:
        results = []
        for member in self._wait_for_results():
            try:
                result = self._cluster.get(member.future)
            except ActorLost as loss:
                if not signals.received():  # which a batch system sends to the actors too
                    self._lose(member, schedule, loss)
                continue
            del self._watchdogs[member]
            member.future = None
            member.kept_seconds += result.solving_seconds * schedule.options.keep
            schedule.done(member.number, result)
            results.append((member.address, result))
        return results

    def _end_hung_actors(self, schedule: Schedule, watchdog: float) -> None:
        """End each actor whose pulse has stood still for `watchdog` seconds, or that has not
        answered a request for it in that time."""
        now = self._now
        for member, watch in list(self._watchdogs.items()):
            if watch.future is None:
                if now - watch.asked >= watchdog / _PULSES_PER_WATCHDOG:
                    watch.future, watch.asked = member.actor.pulse.remote(), now
                continue
            if self._cluster.wait([watch.future], 0):
                try:
                    pulse, watch.future = self._cluster.get(watch.future), None
                except ActorLost:
                    continue  # its task will say so too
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
        """Drop an actor that died or hung during a task, and give the task back to the schedule."""
        self._fleet.refresh_nodes()
        self._fleet.dismiss(member)
        model, live = self._watchdogs.pop(member).model, self._fleet.nodes
        node = None if loss.node_is_lost else member.node
        self._say(f"Lost a worker on {member.address}, at {model}: {loss}")
        schedule.lost(member.number, str(loss), node, live, hung and node in live)
