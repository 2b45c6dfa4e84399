"""Check today's engine against a baseline.

The judge is tested on its own, on the recorded measurements. The path is tested by solving again.
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pyarrow as pa

from engine.controls import PATH_CONTROLS, ControlsLike, given_controls
from engine.convergence.batch import Batch
from engine.convergence.user import Callback
from engine.support.errors import InputError, some_of
from engine.walk import walk
from sweep.execution.observer import Observer
from sweep.execution.tables import Observations, TableBuilder
from sweep.execution.task import Options, Task
from sweep.regression.baseline import fresh_run, install, open_baseline, settings_of, spec_of
from sweep.regression.compare import (
    EXACT,
    Closeness,
    Pairing,
    Side,
    change_of,
    closeness_of,
    sides_of,
    version_notes,
)
from sweep.regression.findings import Change, Comparison
from sweep.reporting.notebook import observer_here
from sweep.spec.ids import as_text
from sweep.spec.models import made_again
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.spec.sources import Source
from sweep.spec.unpacking import callback_of
from sweep.store.folder import Location
from sweep.store.lock import locked
from sweep.store.results import Reader
from sweep.store.schema import TRACES, keys_of, plain
from sweep.version import engine_versions, platform_versions

_GOES_ON = "none yet: it goes on past the recording"


def check(
    baseline: Location,
    controls: ControlsLike | None = None,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
    outcomes_only: bool = False,
    judge_only: bool = False,
    update: bool = False,
    workers: int | None = 0,
    address: str | None = None,
) -> Comparison:
    """Run a baseline again, with `controls` changed, and compare. `update` accepts the changes."""
    closeness = closeness_of(rtol, atol, outcomes_only)
    return check_observed(
        baseline, controls or {}, closeness, judge_only, update, workers, address, observer_here()
    )


def check_observed(
    location: Location,
    controls: ControlsLike,
    closeness: Closeness,
    judge_only: bool,
    update: bool,
    workers: int | None,
    address: str | None,
    observer: Observer,
) -> Comparison:
    if judge_only and (update or closeness.outcomes_only):
        raise InputError("checking only the judge solves nothing, so it has no outcomes to use")
    overrides, baseline = given_controls(controls), open_baseline(location)
    settings, manifest = settings_of(baseline, overrides), baseline.manifest
    notes = version_notes(manifest, engine_versions() | platform_versions(), "the baseline's")
    if judge_only and (idle := [name for name in overrides if name in PATH_CONTROLS]):
        notes.append(f"Nothing is solved, so these path controls do nothing: {', '.join(idle)}.")
    successors = dict(zip(manifest.settings, map(as_text, settings.keys), strict=True))
    comparison, models = Comparison(notes=notes), list(manifest.models)
    with ExitStack() as stack:
        if update:
            stack.enter_context(locked(baseline.folder))
        spec = stack.enter_context(spec_of(baseline, settings))
        edited = {} if judge_only else _edited(spec, comparison, observer)
        callback = callback_of(spec.callback, spec.callback.read()) if spec.callback else None
        fresh = (
            None if judge_only else stack.enter_context(fresh_run(spec, workers, address, observer))
        )
        solved = sides_of(fresh, models) if fresh else None
        for source, old in zip(spec.models, sides_of(baseline, models), strict=True):
            again = _judged_again(baseline, source, old, settings, callback)
            new = Pairing(old, next(solved), closeness) if solved else None
            comparison.runs.extend((source.name, setting) for setting in successors)
            comparison.changes.extend(
                _changes(Pairing(old, again, EXACT), new, successors, closeness)
            )
        if update and edited:
            for source in edited.values():
                source.validate()
            if lost := [name for name in edited if spec.references.pop(name, None) is not None]:
                comparison.notes.append(f"The old reference of {some_of(lost)} is dropped.")
            spec = replace(spec, models=[edited.get(each.name, each) for each in spec.models])
            fresh = stack.enter_context(fresh_run(spec, workers, address, observer))
        if update and fresh:
            install(fresh, spec.settings, baseline.folder)
    return comparison


def _edited(spec: Spec, comparison: Comparison, observer: Observer) -> dict[str, Source]:
    """The models whose sources now give something else than was recorded, as they are now."""
    again = made_again(spec.models, spec.watchdog, observer.say)
    failed = [source for source in again.values() if source.error]
    if absent := [source for source in failed if source.absent]:
        names = some_of([source.name for source in absent], 3)
        comparison.notes.append(
            f"Only the stored copy could be checked of {names}: {absent[0].error}"
        )
    if broken := [source for source in failed if not source.absent]:
        names = some_of([source.name for source in broken], 3)
        comparison.unmatched.append(
            f"The source of {names} no longer builds: {broken[0].error}. Mend it, or record anew."
        )
    now = ((each.digest, again.get(each.name, each)) for each in spec.models)
    edited = {new.name: new for digest, new in now if new.digest != digest and not new.error}
    comparison.edited.extend(edited)
    return edited


def _changes(
    judged: Pairing, solved: Pairing | None, successors: dict[str, str], closeness: Closeness
) -> list[Change]:
    changes = []
    for setting, successor in successors.items():
        old, new, path = judged.old.runs[setting], None, None
        judge = judged.in_the_verdicts("judge", old, judged.new.runs[setting])
        if solved:
            new = solved.new.runs[successor]
            path = solved.in_the_path(old, new)
            if not path and not judge:
                # The same judge on close measurements: the path ended, or crossed a threshold.
                path = solved.in_the_verdicts("path", old, new)
        changes.append(change_of(old, new, (judge, path), closeness))
    return [change for change in changes if change]


def _judged_again(
    baseline: Reader, source: Source, old: Side, settings: Settings, callback: Callback | None
) -> Side:
    """What today's judge and stop controls make of the recorded measurements."""
    recorded = list(baseline.manifest.settings)
    # Under their recorded ids, since a changed control may make two settings one.
    named = Settings(settings.given, len(settings), keys=keys_of(pa.array(recorded)))
    options = Options(measurements=True)
    builder = TableBuilder(
        Task(source=source, files={}, reference=None, settings=named, paths=0, options=options)
    )
    paths = np.array([old.runs[setting]["path"] for setting in recorded])
    for path in dict.fromkeys(paths.tolist()):
        if path not in old.recordings:
            raise InputError(f"the baseline lacks a path of {source.name}; record it again")
        positions, recording = np.flatnonzero(paths == path), old.recordings[path]
        controls = baseline.controls_of(old.runs[recorded[positions[0]]])
        as_walked = {name: controls[name] for name in PATH_CONTROLS}
        batch = Batch(settings.columns | as_walked, len(settings)).take(positions)
        seen = Observations(traces=True, codes=True)
        ended = replace(recording, ending=recording.ending or "stalled")
        walked = walk(ended, batch, callback, seen, counting=True)
        builder.add(positions, recording.structure.sense, walked, seen)
    tables = builder.tables()
    again = Side(plain(tables["runs"]), plain(tables.get("traces", TRACES.empty_table())), {})
    for setting, run in again.runs.items():
        if run["stop"] == "stalled" and old.recordings[old.runs[setting]["path"]].ending is None:
            run["stop"] = _GOES_ON
    return again
