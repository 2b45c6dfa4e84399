"""Start, resume or extend a sweep: run what the spec asks for and the folder lacks."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from engine.support.errors import some_of
from sweep import signals
from sweep.execution.admission import Admission
from sweep.execution.jobs import jobs_for
from sweep.execution.observer import Observer
from sweep.execution.planning import Plan, empty_snapshot, plan_for
from sweep.execution.pool import Pool, check_workers, open_pool
from sweep.execution.preparing import adopt_spec, drop_and_widen, expert_columns, name_spec
from sweep.execution.schedule import Schedule
from sweep.execution.task import RunOptions
from sweep.execution.writer import Writer
from sweep.spec.ids import solver_code
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.store.folder import Folder, Location
from sweep.store.inspection import holds_results, inspect
from sweep.store.lock import locked
from sweep.store.points import PointIndex
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.remote import Value
from sweep.store.repair import mended, whole_parts
from sweep.store.snapshot import SETTINGS, Kind, Snapshot, read_files
from sweep.store.transaction import Store, create


class Runner:
    """Holds a folder's lock, and a pool that starts only once there is something to do."""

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
        self._store: Store | None = None
        self._homes: dict[str, int] = {}
        self.lp_solves = 0

    @restart_if_a_part_goes
    def see_through(self, work: Callable[[], Value]) -> Value:
        """Work that extends the folder. If a part goes meanwhile, it is resumed from its start."""
        self._store = None
        return work()

    def extend(
        self,
        settings: Settings,
        *,
        share: bool = True,
        traces: bool | None = None,
        skip: Container[str] = (),
        keep: bool = False,
    ) -> None:
        """With `keep`, workers keep the paths for further settings."""
        spec, folder = self._spec, self._folder
        # Tasks carry the folder's own copies.
        models = [replace(each, packed=None) for each in spec.models if each.name not in skip]
        names = [source.name for source in models]
        store, plan = self._store_and_plan(names, settings)
        jobs = jobs_for(models, spec.references, settings, plan.stored, share)
        runs = sum(job.runs for job in jobs)
        # With the spec's own, so that a calibration's later rounds rewrite nothing.
        wanted = (*spec.settings.experts, *settings.experts)
        experts = expert_columns(Reader(folder, store.snapshot), wanted)
        with store.transaction() as transaction:
            drop_and_widen(transaction, plan, names, settings.keys, experts)
            if self._store is None:
                adopt_spec(transaction, plan, spec, self._empty)
            # A calibration that has needed no runs yet stays the old spec's until it ends.
            if runs or self._kind != "calibration":
                name_spec(transaction, spec)
            if runs and self._kind == "calibration":
                transaction.update(calibrating=True)
                transaction.put_document(SETTINGS, None)  # they are known only at its end
            transaction.update(planned=transaction.snapshot.totals()["runs"].rows + runs)
        self._store = store

        options = RunOptions(
            share=share,
            traces=spec.traces if traces is None else traces,
            gap=store.snapshot.gap,
            longest_time=max(
                np.max(each.columns["timelimit"]) for each in (spec.settings, settings)
            ),
            measurements=self._kind == "baseline",
            keep=keep,
            callback=(spec.callback, read_files(folder, spec.callback)) if spec.callback else None,
            experts=experts,
            solvers={
                solver_code(each.name): (each, read_files(folder, each)) for each in spec.solvers
            },
            watchdog=spec.watchdog,
        )
        self._observer.begin(
            runs, sum(job.paths for job in jobs), len(names) * len(settings) - runs
        )
        schedule = Schedule(jobs, settings, options, partial(read_files, folder), self._homes)
        admission = Admission(store, has_results=bool(plan.stored.rows))
        self._execute(schedule, admission, Writer(store, PointIndex(self.reader())))

    def reader(self) -> Reader:
        """Reads all that has been committed, once `extend` has been called."""
        assert self._store
        return Reader(self._folder, self._store.snapshot)

    def end_calibration(self, documents: Mapping[str, bytes]) -> None:
        """Store its findings, such as tuned.toml, in one step."""
        assert self._store
        with self._store.transaction() as transaction:
            name_spec(transaction, self._spec)
            transaction.update(calibrating=False)
            for name, content in documents.items():
                transaction.put_document(name, content)

    def _store_and_plan(self, models: list[str], settings: Settings) -> tuple[Store, Plan]:
        """The first time, the folder is mended, but only once the plan has been accepted."""

        def plan_in(snapshot: Snapshot) -> Plan:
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

    def _execute(self, schedule: Schedule, admission: Admission, writer: Writer) -> None:
        by_node, errors = Counter[str](), set[str]()
        try:
            for deliveries in (
                self._pool().run(schedule, admission, self._spec.watchdog)
                if schedule.runs_left
                else ()
            ):
                for node, answer in deliveries:
                    self.lp_solves += answer.lp_solves
                    if answer.tables:
                        writer.add(answer.tables)
                        by_node[node] += answer.tables["runs"].num_rows
                        self._observer.advance(answer.tables["runs"].num_rows)
                    if answer.failures is not None:
                        writer.add({"runs": answer.failures}, failed=True)
                        self._report(answer.failures, errors)
                writer.tick()
        finally:
            try:
                writer.close()
            finally:
                self._observer.end(by_node)

    def _report(self, failures: pa.Table, reported: set[str]) -> None:
        message = f"Failed: {failures['model'][0]}: {failures['error'][0]}"
        if message not in reported:
            reported.add(message)
            self._observer.say(message)
        self._observer.advance(failures.num_rows)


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
    old = Reader(folder).snapshot if holds_results(folder) else None
    checked = {stored.digest for stored in old.models.values()} if old else set()
    for source in spec.models:
        if source.digest not in checked:
            source.validate()
    with signals.handled(), locked(folder), ExitStack() as stack:
        pool = cache(lambda: stack.enter_context(open_pool(workers, address, observer.say)))
        yield Runner(spec, folder, kind, pool, observer, refresh)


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
