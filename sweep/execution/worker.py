"""A worker: walks each path of a task once, and answers all its settings."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial

import pyarrow as pa

from engine.convergence.batch import Batch
from engine.convergence.judge import Verdict
from engine.convergence.user import Callback
from engine.measurement import Measurement
from engine.model.problem import Problem
from engine.path import IPOPT, ForeignPath, Path, prepare
from engine.support.arrays import Indices
from engine.support.errors import InputError
from engine.support.interrupts import interruptible
from engine.support.text import MEBIBYTE
from engine.walk import walk
from sweep import signals
from sweep.execution.labels import TO_THE_END
from sweep.execution.path_cache import PathCache, PathKey
from sweep.execution.recordings import tables_of
from sweep.execution.replay import FollowedPath, Replay
from sweep.execution.tables import TableBuilder, TraceRecorder, failed_runs
from sweep.execution.task import TASK_SECONDS, Task, TaskResult
from sweep.spec.ids import as_text
from sweep.spec.sources import Files, Source
from sweep.spec.unpacking import callback_of, model_of, solver_of

MEMORY_FOR_A_PATH = 512 * MEBIBYTE
"""What does not fit is solved again when it is needed again."""
_LONGEST_BUNDLE_SECONDS = 4 * TASK_SECONDS
"""The paths that are not begun by then go back, for others to take."""


class Worker:
    def __init__(self) -> None:
        self.pulse = 0
        """Rises whenever there is progress, for a watchdog to see."""
        self._problems: dict[str, Problem] = {}
        self._callbacks: dict[str, Callback] = {}
        """Only the latest model and the latest callback are kept, by digest."""
        self._kept, self._lp_solves = PathCache(), 0
        self._loading_seconds = self._solving_seconds = 0.0

    @interruptible
    def execute(self, task: Task) -> TaskResult:
        """Run the task. A path that raises becomes failed runs, and the others go on."""
        began, builder = time.perf_counter(), TableBuilder(task)
        self._lp_solves, self._loading_seconds, self._solving_seconds = 0, 0.0, 0.0
        recorded, failures = [], []
        everyone = Batch(task.settings.columns, len(task.settings))
        for positions in task.walks():
            try:
                recorded.append(self._walk(task, positions, everyone.take(positions), builder))
            except Exception as error:  # whatever one model does, the others must finish
                cause = (
                    str(error)
                    if isinstance(error, InputError)
                    else f"{type(error).__name__}: {error}"
                )
                failures.append(failed_runs(task, positions, cause))
            if time.perf_counter() - began - self._loading_seconds > _LONGEST_BUNDLE_SECONDS:
                break
        tables = builder.tables()
        for name in recorded[0] if recorded else ():
            tables[name] = pa.concat_tables([each[name] for each in recorded])
        seconds = time.perf_counter() - began - self._loading_seconds
        return TaskResult(
            tables=tables,
            failures=pa.concat_tables(failures) if failures else None,
            seconds=seconds,
            loading_seconds=self._loading_seconds,
            solving_seconds=self._solving_seconds,
            lp_solves=self._lp_solves,
        )

    def _walk(
        self, task: Task, positions: Indices, batch: Batch, builder: TableBuilder
    ) -> dict[str, pa.Table]:
        """Add one path's runs to `builder`. Return its recording, if that is asked for."""
        options, first = task.options, int(positions[0])
        path_key = int(task.settings.path_keys[first])
        key = task.source.digest, path_key
        replay = self._replay(task, key, first)
        solves_before, seconds_before = replay.lp_solves, replay.seconds
        seen = TraceRecorder(traces=options.traces, codes=options.measurements)

        def observe(measured: Measurement, verdict: Verdict) -> None:
            self._beat()
            seen(measured, verdict)

        user_test = self._user_test(task)
        walked = walk(replay, batch, user_test, observe, counting=options.traces, pulses=replay)
        followed = self._follow(replay, task, first) if options.gap else None
        builder.add(positions, replay.structure.sense, walked, seen, followed)
        self._lp_solves += replay.lp_solves - solves_before
        self._solving_seconds += replay.seconds - seconds_before
        if options.keep:
            self._kept.keep(key, replay)
        if not options.measurements:
            return {}
        return tables_of(task.source.name, as_text(path_key), replay.recording())

    def _replay(self, task: Task, key: PathKey, position: int) -> Replay:
        """The path of the setting at this position: a kept one, or else a new one."""
        options, controls = task.options, task.settings.resolved(position)
        solver = options.solvers.get(task.settings.solver_at(position))
        load = partial(self._compiled, task.source, task.files, None if solver else controls)
        begin = partial(_path, load, controls, solver, options.watchdog)
        if replay := self._kept.recall(key):
            replay.attach(begin, self._beat)
            return replay
        load()  # so that it is not timed as solving
        memory = MEMORY_FOR_A_PATH if options.keep or options.gap else 0
        replay = Replay(begin, math.inf if options.measurements else memory, self._beat)
        self._solving_seconds += replay.seconds
        return replay

    def _follow(self, replay: Replay, task: Task, position: int) -> FollowedPath:
        """Go on to the path's end, against which stops are labelled. Ipopt is known to have one of
        its own, and may reach it after standing still for longer than any test would wait."""
        if replay.followed is None:
            solver = task.options.solver_name(task.settings.solver_at(position))
            own = float(solver == IPOPT.name)
            batch = Batch(TO_THE_END | {"timelimit": task.options.longest_time, "ownstop": own})
            walked = walk(replay, batch, None, lambda *_: self._beat(), pulses=replay)
            last = walked.cut_short[-1][1] if walked.cut_short else walked.history[-1]
            replay.followed = FollowedPath(walked.history, last.ticks)
        return replay.followed

    def _beat(self) -> None:
        """Show progress to the watchdog. Without Ray, this is also a safe point for signals."""
        self.pulse += 1
        signals.check()

    def _compiled(
        self, source: Source, files: Files, controls: Mapping[str, float] | None
    ) -> Problem:
        """The compiled model, prepared for the engine's path if its `controls` are given."""
        began, digest = time.perf_counter(), source.digest
        if digest not in self._problems:
            self._problems = {digest: Problem(model_of(source, files))}
        self._beat()
        if controls is not None:
            prepare(self._problems[digest], controls)
        self._loading_seconds += time.perf_counter() - began
        return self._problems[digest]

    def _user_test(self, task: Task) -> Callback | None:
        if task.options.callback is None:
            return None
        source, files = task.options.callback
        if source.digest not in self._callbacks:
            self._callbacks = {source.digest: callback_of(source, files)}
        return self._callbacks[source.digest]


def _path(
    load: Callable[[], Problem],
    controls: Mapping[str, float],
    solver: tuple[Source, Files] | None,
    watchdog: float,
) -> Path | ForeignPath:
    if solver is None:
        return Path(load(), controls)
    return ForeignPath(load(), controls, solver_of(*solver), watchdog)
