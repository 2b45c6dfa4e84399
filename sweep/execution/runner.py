"""Start, resume or extend a sweep: run what the spec asks for and the folder lacks."""

from collections import Counter
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Literal

import numpy as np
import pyarrow as pa

from engine.controls import DEFAULTS, EXPERT_CONTROLS
from engine.support.errors import some_of
from sweep.execution.observer import Observer
from sweep.execution.opening import check_workers, open_pool
from sweep.execution.pool import Pool
from sweep.execution.schedule import Schedule, plan
from sweep.execution.task import Options
from sweep.reporting.notebook import observer_here
from sweep.spec.ids import Keys
from sweep.spec.reader import Spec, SpecLike, read_spec
from sweep.spec.settings import Settings
from sweep.store.enrolment import enrol
from sweep.store.folder import Folder, Location
from sweep.store.ledger import Ledger, check_compatible, existing_manifest, stale_models
from sweep.store.lock import locked
from sweep.store.manifest import Manifest, read_files
from sweep.store.results import Reader, Results
from sweep.store.rewriting import widen
from sweep.store.writer import Writer
from sweep.version import engine_versions, platform_versions

Kind = Literal["sweep", "calibration", "baseline"]


def manifest_for(spec: Spec, kind: Kind) -> Manifest:
    return Manifest(
        kind=kind,
        engine=engine_versions(),
        platform=platform_versions(),
        traces=spec.traces,
        gap=spec.gap if spec.labels else None,
        defaults={name: DEFAULTS[name] for name in EXPERT_CONTROLS},
    )


def survey(
    spec: Spec, location: Location, kind: Kind, settings: Settings, refresh: bool
) -> tuple[Manifest, Ledger, list[str]]:
    """What the folder holds, once it is sure that the spec may be added to it; and the models
    whose results are stale, of which the ledger knows nothing."""
    folder = Folder(location)
    old, new = existing_manifest(folder), manifest_for(spec, kind)
    if old is None:
        return new, Ledger(settings.keys, None), []
    check_compatible(folder, old, new)
    ledger = Ledger(settings.keys, Reader(location))
    ledger.forget(stale := stale_models(folder, old, spec, ledger, refresh))
    return old, ledger, stale


class Runner:
    """Holds a folder's lock, and a pool that starts only once there is something to do."""

    def __init__(
        self,
        spec: Spec,
        location: Location,
        kind: Kind,
        pool: Callable[[], Pool],
        observer: Observer,
        refresh: bool = False,
    ) -> None:
        self._spec, self._location, self._kind = spec, location, kind
        self._folder, self._observer = Folder(location), observer
        self._pool, self._refresh = pool, refresh
        self.asked: Keys = np.zeros(0, dtype=np.uint64)
        """Every setting that it has been asked for."""
        self._homes: dict[str, int] = {}
        self.lp_solves = 0

    def extend(
        self,
        settings: Settings,
        *,
        share: bool = True,
        traces: bool | None = None,
        skip: Container[str] = (),
    ) -> None:
        spec, folder = self._spec, self._folder
        # Tasks carry the folder's own copies.
        models = [replace(each, packed=None) for each in spec.models if each.name not in skip]
        manifest, ledger, stale = survey(spec, self._location, self._kind, settings, self._refresh)
        jobs = plan(models, spec.references, settings, ledger.lacking, share)
        runs = sum(job.runs for job in jobs)
        if stale:
            self._observer.say(f"Stale, and so redone: {some_of(stale)}")
        if not len(self.asked):
            enrol(folder, manifest, spec, ledger, stale)
        self.asked = np.union1d(self.asked, settings.keys)
        names = [source.name for source in models]
        manifest.planned = (
            ledger.rows + runs + ledger.forget_failures(Reader(self._location), names)
        )
        manifest.write(folder)
        # With the spec's own, so that a calibration's later rounds rewrite nothing.
        experts = widen(Reader(self._location), (*spec.settings.experts, *settings.experts))

        options = Options(
            share=share,
            traces=spec.traces if traces is None else traces,
            gap=manifest.gap,
            longest_time=max(
                np.max(each.columns["timelimit"]) for each in (spec.settings, settings)
            ),
            measurements=self._kind == "baseline",
            keep=self._kind == "calibration",
            callback=(spec.callback, read_files(folder, spec.callback)) if spec.callback else None,
            experts=experts,
        )
        self._observer.begin(
            runs, sum(job.paths for job in jobs), len(names) * len(settings) - runs
        )
        self._execute(Schedule(jobs, settings, options, partial(read_files, folder), self._homes))

    def _execute(self, schedule: Schedule) -> None:
        writer, by_node, errors = Writer(self._folder), Counter[str](), set[str]()
        try:
            for deliveries in (
                self._pool().run(schedule, self._spec.watchdog) if schedule.runs_left else ()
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
    location: Location,
    kind: Kind,
    workers: int | None,
    address: str | None,
    observer: Observer,
    refresh: bool = False,
) -> Iterator[Runner]:
    check_workers(workers, address)
    folder = Folder(location)
    old = existing_manifest(folder)
    checked = {stored.digest for stored in old.models.values()} if old else set()
    for source in spec.models:
        if source.digest not in checked:
            source.validate()
    with locked(folder), ExitStack() as stack:
        pool = cache(lambda: stack.enter_context(open_pool(workers, address, observer.say)))
        yield Runner(spec, location, kind, pool, observer, refresh)


def run_spec(
    spec: Spec,
    out: Location,
    workers: int | None,
    address: str | None,
    share: bool,
    observer: Observer,
    kind: Kind = "sweep",
    refresh: bool = False,
) -> Results:
    with open_runner(spec, out, kind, workers, address, observer, refresh) as runner:
        runner.extend(spec.settings, share=share)
    return Results(out)


def run(
    spec: SpecLike,
    out: Location,
    *,
    models: object = None,
    callback: object = None,
    workers: int | None = None,
    address: str | None = None,
    share: bool = True,
    refresh: bool = False,
) -> Results:
    """Run what the spec asks for and `out` lacks, failed runs included.

    `models` and `callback` replace those keys of the spec.
    `workers` is the most actors to use: None for every CPU, 0 for this process without Ray.
    `address` joins a running cluster. Without `share`, every setting is solved on its own.
    With `refresh`, the runs of a model that has changed are redone, and not refused.
    """
    observer = observer_here()
    parsed = read_spec(spec, say=observer.say, models=models, callback=callback)
    return run_spec(parsed, out, workers, address, share, observer, refresh=refresh)
