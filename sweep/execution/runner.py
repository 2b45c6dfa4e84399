"""Start, resume or extend a sweep: run what the spec asks for and the folder lacks."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Literal

import numpy as np
import pyarrow as pa

from engine.controls import DEFAULTS, EXPERT_CONTROLS
from engine.support.errors import some_of
from sweep import signals
from sweep.execution.admission import Admission
from sweep.execution.jobs import plan
from sweep.execution.observer import Observer
from sweep.execution.pool import Pool, check_workers, open_pool
from sweep.execution.schedule import Schedule
from sweep.execution.task import RunOptions
from sweep.spec.ids import solver_code
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.store.current import SETTINGS
from sweep.store.enrolment import enrol
from sweep.store.folder import Folder, Location
from sweep.store.inventory import Inventory
from sweep.store.journal import Journal
from sweep.store.lock import locked
from sweep.store.points import PointIndex
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.remote import Value
from sweep.store.repair import repair
from sweep.store.rewriting import forget_failures, widen
from sweep.store.snapshot import Manifest, read_files
from sweep.store.survey import Survey, existing_manifest, survey_of
from sweep.store.writer import Writer
from sweep.version import engine_versions, platform_versions

Kind = Literal["sweep", "calibration", "baseline"]


def manifest_for(spec: Spec, kind: Kind) -> Manifest:
    return Manifest(
        kind=kind,
        engine={
            name: version
            for name, version in engine_versions().items()
            if name != "labels" or spec.labels
        },
        platform=platform_versions(),
        traces=spec.traces,
        gap=spec.gap if spec.labels else None,
        defaults={name: DEFAULTS[name] for name in EXPERT_CONTROLS},
    )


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
        self._spec, self._kind = spec, kind
        self._folder, self._observer = Folder.at(location), observer
        self._journal = Journal(self._folder)
        self._pool, self._refresh = pool, refresh
        self._is_enrolled = False
        self._homes: dict[str, int] = {}
        self.lp_solves = 0

    @restart_if_a_part_goes
    def see_through(self, work: Callable[[], Value]) -> Value:
        """Work that extends the folder. If a part goes meanwhile, it is resumed from its start."""
        self._is_enrolled = False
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
        names, today = [source.name for source in models], manifest_for(spec, self._kind)
        survey = survey_of(folder, today, spec, names, settings.keys, self._refresh, self._versions)
        jobs = plan(models, spec.references, settings, survey.ledger, share)
        runs, manifest = sum(job.runs for job in jobs), survey.manifest
        manifest.planned = survey.ledger.rows + runs  # for as long as the rest is not counted
        if runs and self._kind == "calibration":
            folder.delete(SETTINGS)  # its settings are known only at its end
        self._make_way(survey, names, settings)
        reader = Reader(Inventory(folder).complete())
        manifest.planned = reader.count("runs") + runs
        manifest.write(folder)
        # With the spec's own, so that a calibration's later rounds rewrite nothing.
        experts = widen(self._journal, reader, (*spec.settings.experts, *settings.experts))
        points = PointIndex(reader)

        options = RunOptions(
            share=share,
            traces=spec.traces if traces is None else traces,
            gap=manifest.gap,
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
        admission = Admission(folder, manifest, has_results=bool(survey.ledger.rows))
        self._execute(schedule, admission, Writer(self._journal, points))

    def reader(self) -> Reader:
        """Of all that is committed. It raises if a part is lost."""
        return Reader(Inventory(self._folder).complete())

    def store_documents(self, documents: Mapping[str, bytes]) -> None:
        for name, content in documents.items():
            self._folder.write(name, content)

    def _versions(self) -> dict[str, str]:
        return self._pool().versions()

    def _make_way(self, survey: Survey, models: list[str], settings: Settings) -> None:
        """Clear the folder of what is broken, stale, or about to be tried again."""
        if survey.inventory is None:
            survey.manifest.write(self._folder)  # from here on, the folder is known as a sweep's
            self._journal.begin([], {})
        else:
            if self._is_enrolled:
                survey.inventory.complete()  # or the runs of an earlier call would stay lost
            repair(survey.inventory, survey.broken, self._journal)
        if stale := [*survey.stale_solvers, *survey.stale]:
            self._observer.say(f"Stale, and so redone: {some_of(stale)}")
        if not self._is_enrolled:
            enrol(self._journal, survey, self._spec)
            self._is_enrolled = True
        forget_failures(self._journal, survey.ledger.with_failures, models, settings.keys)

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
    old = existing_manifest(folder)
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
