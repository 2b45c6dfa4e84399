"""A worker: walks each path of a task once, and answers all its settings."""

import math
import tempfile
import time
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path as FilePath

import pyarrow as pa

from engine.convergence.batch import Batch
from engine.convergence.judge import Verdict
from engine.convergence.user import Callback
from engine.loading.sources import load
from engine.loading.user_code import load_callback, split_reference
from engine.measurement import Measurement, Summary
from engine.model.problem import Problem
from engine.path import Path, prepare
from engine.support.arrays import Indices
from engine.support.errors import InputError, Notice
from engine.support.interrupts import interruptible
from engine.support.text import MEBIBYTE
from engine.walk import walk
from sweep.execution.labels import TO_THE_END
from sweep.execution.tables import Observations, TableBuilder, failed_runs
from sweep.execution.task import Answer, Task
from sweep.spec.ids import as_text
from sweep.spec.sources import Files, Source
from sweep.store.recordings import tables_of
from sweep.store.replay import Replay

MEMORY_FOR_PATHS = 1024 * MEBIBYTE
MEMORY_FOR_A_PATH = 512 * MEBIBYTE
"""What does not fit is solved again when it is needed again."""

_PathKey = tuple[str, int]
"""A model's digest, and the key of a path."""


class Worker:
    def __init__(self) -> None:
        self.pulse = 0
        """Rises whenever there is progress, for a watchdog to see."""
        self._problems: dict[str, Problem] = {}
        self._callbacks: dict[str, Callback] = {}
        """Of each only the latest, by its digest."""
        self._kept: OrderedDict[_PathKey, Replay] = OrderedDict()
        self._kept_size = self._lp_solves = 0
        self._loading_seconds = 0.0

    @interruptible
    def execute(self, task: Task) -> Answer:
        began, builder = time.perf_counter(), TableBuilder(task)
        self._lp_solves, self._loading_seconds = 0, 0.0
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
        tables = builder.tables()
        for name in recorded[0] if recorded else ():
            tables[name] = pa.concat_tables([each[name] for each in recorded])
        seconds = time.perf_counter() - began - self._loading_seconds
        return Answer(
            tables=tables,
            failures=pa.concat_tables(failures) if failures else None,
            seconds=seconds,
            lp_solves=self._lp_solves,
        )

    def _walk(
        self, task: Task, positions: Indices, batch: Batch, builder: TableBuilder
    ) -> dict[str, pa.Table]:
        """Add one path's runs to `builder`. Return its recording, if that is asked for."""
        options, first = task.options, int(positions[0])
        path_key = int(task.settings.path_keys[first])
        key = task.source.digest, path_key
        replay = self._recall(key) or self._begin(task, task.settings.resolved(first))
        solves_before = replay.lp_solves
        seen = Observations(traces=options.traces, codes=options.measurements)

        def observe(measured: Measurement, verdict: Verdict) -> None:
            self._beat()
            seen(measured, verdict)

        user_test = self._user_test(task)
        walked = walk(replay, batch, user_test, observe, counting=options.traces, pulses=replay)
        followed = self._follow(replay, options.longest_time) if options.gap else None
        builder.add(positions, replay.structure.sense, walked, seen, followed)
        self._lp_solves += replay.lp_solves - solves_before
        if options.keep:
            self._keep(key, replay)
        if not options.measurements:
            return {}
        return tables_of(task.source.name, as_text(path_key), replay.recording())

    def _begin(self, task: Task, controls: Mapping[str, float]) -> Replay:
        options, begin = task.options, partial(Path, self._compiled(task, controls), controls)
        memory = MEMORY_FOR_A_PATH if options.keep or options.gap else 0
        return Replay(begin, math.inf if options.measurements else memory, self._beat)

    def _follow(self, replay: Replay, seconds: float) -> list[Summary]:
        """Go on to the path's end, against which stops are labelled."""
        if replay.followed is None:
            batch = Batch(TO_THE_END | {"timelimit": seconds})
            walked = walk(replay, batch, None, lambda *_: self._beat(), pulses=replay)
            replay.followed = walked.history
        return replay.followed

    def _beat(self) -> None:
        self.pulse += 1

    def _recall(self, key: _PathKey) -> Replay | None:
        replay = self._kept.pop(key, None)
        self._kept_size -= replay.size() if replay else 0
        return replay

    def _keep(self, key: _PathKey, replay: Replay) -> None:
        self._kept[key] = replay
        self._kept_size += replay.size()
        while self._kept_size > MEMORY_FOR_PATHS and len(self._kept) > 1:
            self._recall(next(iter(self._kept)))

    def _compiled(self, task: Task, controls: Mapping[str, float]) -> Problem:
        began, digest = time.perf_counter(), task.source.digest
        if digest not in self._problems:
            self._problems = {digest: compile_source(task.source, task.files)}
        self._beat()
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


def compile_source(source: Source, files: Files) -> Problem:
    with _unpacked(source, files) as reference, warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the driver has shown them
        return Problem(load(reference))


def callback_of(source: Source, files: Files) -> Callback:
    with _unpacked(source, files) as reference:
        parts = split_reference(reference)
        assert parts is not None
        file, function = parts
        return load_callback(file, function)


@contextmanager
def _unpacked(source: Source, files: Files) -> Iterator[str]:
    """The source on this machine: in its own folder if that is here, so that it finds its data."""
    home = FilePath(source.folder or "")
    here = source.folder is not None and all(
        (home / name).is_file() and (home / name).read_bytes() == content
        for name, content in files.items()
    )
    if here or not files:
        yield source.locate(home)
        return
    with tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:
        for name, content in files.items():
            FilePath(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            FilePath(scratch, name).write_bytes(content)
        try:
            yield source.locate(FilePath(scratch))
        except InputError as error:
            raise InputError(str(error).replace(scratch, str(home))) from None
