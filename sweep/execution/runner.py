"""Start, resume or extend a sweep: run what the spec asks for and the folder lacks."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from engine.support.errors import Notice, counted, some_of
from sweep import signals
from sweep.execution.admission import Admission
from sweep.execution.backlog import Homes
from sweep.execution.costs import CostModel
from sweep.execution.file_cache import FileCache
from sweep.execution.jobs import Job, Lacking, jobs_for
from sweep.execution.meter import Meter
from sweep.execution.observer import Observer
from sweep.execution.planning import WorkPlan, empty_snapshot, plan_for
from sweep.execution.pool import Pool, check_workers, load_kernels, open_pool
from sweep.execution.preparing import adopt_spec, drop_and_widen, name_spec
from sweep.execution.schedule import Schedule
from sweep.execution.starts import BaseStarts
from sweep.execution.stored_runs import StoredRuns
from sweep.execution.task import Reducer, RunOptions
from sweep.execution.validation import validate
from sweep.execution.widening import further_columns
from sweep.execution.writer import Writer
from sweep.spec.ids import solver_code
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.spec.sources import Source
from sweep.store.folder import Folder, Location
from sweep.store.inspection import holds_results, inspect
from sweep.store.lock import locked
from sweep.store.points import PointIndex
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.remote import Value
from sweep.store.repair import mended, whole_parts
from sweep.store.schema import FurtherColumns
from sweep.store.snapshot import FINDINGS, SETTINGS, Kind, Snapshot
from sweep.store.transaction import Store, create


class Runner:
    """Holds a folder's lock, and a pool that starts only once there is something to do.

    A sweep is one `extend`. A calibration will `prepare` the folder, and then `add` to it in
    rounds, since it knows by itself which runs it lacks."""

    def __init__(
        self,
        spec: Spec,
        location: Location | Folder,
        kind: Kind,
        pool: Callable[[], Pool],
        observer: Observer,
        refresh: bool = False,
    ) -> None:
        self._spec, self._kind, self._empty = spec, kind, empty_snapshot(spec, kind)
        self._folder, self._observer = Folder.at(location), observer
        self._pool, self._refresh = pool, refresh
        self.files, self._costs, self._homes = FileCache(self._folder), CostModel(), Homes()
        self._models, self._starts = {each.name: _bare(each) for each in spec.models}, BaseStarts()
        self._store: Store | None = None
        self._writer: Writer | None = None
        self._admission: Admission | None = None
        """It is there once the folder is ready for runs."""
        self._columns = FurtherColumns()
        self.lp_solves = 0

    @restart_if_a_part_goes
    def see_through(self, work: Callable[[], Value]) -> Value:
        """Work that extends the folder. If a part goes meanwhile, it is resumed from its start."""
        self._store = self._admission = None
        try:
            return work()
        finally:
            self.commit()

    def extend(self, settings: Settings, *, share: bool = True, keep: bool = False) -> None:
        """Make and commit the runs of these settings that the folder lacks, or that failed."""
        models, self._admission = list(self._models), None
        stored = self.prepare(settings, models)
        try:
            self.add(settings, models, stored.lacking, share=share, keep=keep)
        finally:
            self.commit()

    def prepare(self, settings: Settings, models: list[str]) -> StoredRuns:
        """Name the spec in the folder, and drop what is stale. If any of these runs are lacking,
        make the folder ready for them."""
        self.commit()
        spec, folder, is_calibration = self._spec, self._folder, self._kind == "calibration"
        store, plan = self._store_and_plan(models, settings)
        lacking = map(plan.stored.lacking, models)
        runs = sum(len(settings) if each is None else np.count_nonzero(each) for each in lacking)
        # With the spec's own, so that a calibration's later rounds rewrite nothing.
        wanted = (*spec.settings.experts, *settings.experts)
        reader = Reader(folder, store.snapshot)
        self._columns = further_columns(reader, wanted, spec.settings.options, spec.solvers)
        # Failed runs are tried once more: in a calibration, in whichever round asks for them.
        retried = [] if self._admission or not runs else models
        keys = None if is_calibration else settings.keys
        with store.transaction() as transaction:
            if retried and is_calibration:
                retried = list(self._models)
            drop_and_widen(transaction, plan, retried, keys, self._columns)
            if self._store is None:
                adopt_spec(transaction, plan, spec, self._empty, self.files)
            # A calibration that has needed no runs yet stays the old spec's until it ends.
            if runs or not is_calibration:
                name_spec(transaction, spec)
            if runs and is_calibration:
                transaction.update(calibrating=True)
                transaction.put_document(SETTINGS, None)  # they are known only at its end
            transaction.update(planned=transaction.snapshot.totals()["runs"].rows + int(runs))
        self._store = store
        if runs:
            self._admission = self._admission or Admission(store, bool(plan.stored.rows))
            self._costs.take_stored(spec.models, plan.stored.usual_seconds)
            self._costs.long_paths = plan.stored.long_paths
        return plan.stored

    def add(
        self,
        settings: Settings,
        models: list[str],
        lacking: Lacking,
        *,
        share: bool = True,
        traces: bool | None = None,
        keep: bool = False,
        reduce: Reducer | None = None,
    ) -> list[Any]:
        """Make the runs that are `lacking`, and return what `reduce` makes of them. The last may
        not be committed yet. With `keep`, workers keep the paths for further settings."""
        spec, sources = self._spec, [self._models[name] for name in models]
        jobs = jobs_for(sources, spec.references, settings, lacking, share)
        runs, paths = sum(job.runs for job in jobs), sum(job.paths for job in jobs)
        if runs and not (
            self._admission and {*settings.experts} <= dict(self._columns.runs).keys()
        ):
            self.prepare(settings, models)
        self._observer.begin(runs, paths, len(models) * len(settings) - runs)
        if not runs:
            return []

        def largest(name: str) -> float:
            return max(float(np.max(each.values(name))) for each in (spec.settings, settings))

        options = RunOptions(
            share=share,
            traces=spec.traces if traces is None else traces,
            gap=self._empty.gap,
            longest_time=largest("timelimit"),
            most_iterations=largest("iterlimit"),
            measurements=self._kind == "baseline",
            keep=keep,
            callback=(spec.callback, self.files.read(spec.callback)) if spec.callback else None,
            columns=self._columns,
            solvers={
                solver_code(each.name): (each, self.files.read(each)) for each in spec.solvers
            },
            watchdog=spec.watchdog,
            reduce=reduce,
        )
        self._solve_bases(jobs, settings, lacking, options)
        read, costs, homes = self.files.read, self._costs, self._homes
        return self._execute(Schedule(jobs, settings, lacking, options, read, costs, homes))

    def commit(self) -> None:
        """Store all runs that have been made."""
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def reader(self) -> Reader:
        """Reads all that has been committed, once the folder is prepared."""
        assert self._store
        return Reader(self._folder, self._store.snapshot)

    def confirm_parts(self) -> None:
        """Commit, and raise as a reader would if a part has gone."""
        self.commit()
        if lost := inspect(self._folder).lost:
            raise self._folder.unreadable(lost[0].name, "it is not as it was committed")

    def end_calibration(self, documents: Mapping[str, bytes]) -> None:
        """Store its findings, such as tuned.toml, in one step."""
        assert self._store
        with self._store.transaction() as transaction:
            name_spec(transaction, self._spec)
            transaction.update(calibrating=False)
            for name in dict.fromkeys([*documents, *FINDINGS]):
                transaction.put_document(name, documents.get(name))

    def _store_and_plan(self, models: list[str], settings: Settings) -> tuple[Store, WorkPlan]:
        """The first time, the folder is mended, but only once the plan has been accepted."""

        def plan_in(snapshot: Snapshot) -> WorkPlan:
            reader, spec, keys = Reader(self._folder, snapshot), self._spec, settings.keys
            return plan_for(reader, self._empty, spec, models, keys, self._refresh, self._versions)

        if store := self._store:
            plan = plan_in(store.snapshot)
        else:
            create(self._folder, self._empty)
            found = inspect(self._folder)
            plan = plan_in(whole := whole_parts(found))
            store = mended(found, whole)
        if stale := [*plan.stale_solvers, *plan.stale_models]:
            self._observer.say(f"Stale, and so redone: {some_of(stale)}")
        return store, plan

    def _versions(self) -> dict[str, str]:
        return self._pool().versions()

    def _solve_bases(
        self, cases: list[Job], settings: Settings, lacking: Lacking, options: RunOptions
    ) -> None:
        """Give the jobs of cases their starts. Workers keep a base's path for its own runs, but
        not for a baseline, whose recordings must end where its own settings do."""
        assert self._admission
        self._starts.give_to(cases)
        jobs, lacking = self._starts.lacking_for(cases, settings, lacking)
        if not jobs:
            return
        paths = sum(job.paths for job in jobs)
        self._observer.say(f"The bases come first: {counted(paths, 'path')} to solve")
        keep = options.share and not options.measurements
        options = replace(options, only_starts=True, share=True, keep=keep, reduce=None)
        read, costs, homes = self.files.read, self._costs, self._homes
        schedule = Schedule(jobs, settings, lacking, options, read, costs, homes)
        for results in self._pool().run(schedule, self._admission.objection):
            for _, result in results:
                self._starts.enter(result)
                self.lp_solves += result.lp_solves

    def _execute(self, schedule: Schedule) -> list[Any]:
        assert self._store and self._admission
        writer = self._writer = self._writer or Writer(self._store, PointIndex(self.reader()))
        writer.expect(schedule.runs_left)
        meter, reported, reduced = Meter(schedule), set[str](), []
        try:
            for results in self._pool().run(schedule, self._admission.objection):
                for node, result in results:
                    writer.add(result.rows, result.failures)
                    reduced += result.reduced
                    self.lp_solves += result.lp_solves
                    meter.count(node, result)
                    self._report(result.failures, reported)
                    self._observer.advance(result.runs)
                if progress := meter.reading(bool(results)):
                    self._folder.progress = progress
                    self._observer.show(progress)
                writer.tick()
        finally:
            self._folder.progress = None
            self._observer.end(meter.by_node)
        return reduced

    def _report(self, failures: list[pa.Table], reported: set[str]) -> None:
        for table in failures:
            message = f"Failed: {table['model'][0]}: {table['error'][0]}"
            if message not in reported:
                reported.add(message)
                self._observer.fail(message)


def _bare(source: Source) -> Source:
    """Bundles carry no more than they need."""
    return replace(source, packed=None, origin=None, base=source.base and _bare(source.base))


@contextmanager
def open_runner(
    spec: Spec,
    folder: Folder,
    kind: Kind,
    workers: int | None,
    address: str | None,
    observer: Observer,
    refresh: bool = False,
) -> Iterator[Runner]:
    check_workers(workers, address)
    load_kernels(workers, address)
    old = Reader(folder).snapshot if holds_results(folder) else None
    checked = {stored.digest for stored in old.models.values()} if old else set()
    if spec.solvers and any(source.base for source in spec.models):
        names = some_of([solver.name for solver in spec.solvers])
        message = f"only the engine starts a case from its base; {names} will solve each from cold"
        warnings.warn(message, Notice, stacklevel=2)
    with signals.handled(), ExitStack() as stack:
        pool = cache(lambda: stack.enter_context(open_pool(workers, address, observer.say)))
        runner = Runner(spec, folder, kind, pool, observer, refresh)
        new = [source for source in spec.models if source.digest not in checked]
        validate(new, None if workers == 0 else pool, runner.files, spec.watchdog)
        stack.enter_context(locked(folder))
        yield runner


def run_spec(
    spec: Spec,
    out: Location | Folder,
    workers: int | None,
    address: str | None,
    share: bool,
    observer: Observer,
    kind: Kind = "sweep",
    refresh: bool = False,
) -> None:
    with open_runner(spec, Folder.at(out), kind, workers, address, observer, refresh) as runner:
        runner.see_through(lambda: runner.extend(spec.settings, share=share))
