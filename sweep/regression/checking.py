"""Check today's engine against a baseline.

The judge is tested on its own, on the recorded measurements. The path is tested by solving again.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from engine.controls import PATH_CONTROLS, ControlsLike, given_controls
from engine.support.arrays import Indices
from engine.support.errors import InputError, some_of
from sweep.execution.observer import Observer
from sweep.regression.baseline import (
    fresh_run,
    incomplete,
    install,
    open_baseline,
    settings_of,
    spec_of,
)
from sweep.regression.batches import Shelves, open_shelves
from sweep.regression.cases import compared
from sweep.regression.census import Census, Scope
from sweep.regression.compare import (
    EXACT,
    Closeness,
    Pairing,
    Side,
    change_of,
    version_notes,
)
from sweep.regression.findings import Change, Comparison
from sweep.regression.judging import judged_again
from sweep.spec.ids import ENGINE, Keys
from sweep.spec.models import made_again
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.spec.solvers import as_it_is_today, check_controls
from sweep.spec.sources import Source, unbuilt
from sweep.spec.unpacking import callback_of
from sweep.store.folder import Folder, Location
from sweep.store.lock import locked
from sweep.store.reader import Reader
from sweep.version import engine_versions, platform_versions


def check_observed(
    location: Location | Folder,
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
    recorded = settings_of(baseline)
    settings, today = recorded.under(overrides), engine_versions() | platform_versions()
    engine = [ENGINE] * bool(np.any(np.equal(recorded.solvers, 0)))
    check_controls(overrides, [*engine, *baseline.snapshot.solvers])
    comparison = Comparison(notes=version_notes(baseline.snapshot, today, "the baseline's"))
    if judge_only and (idle := [name for name in overrides if name in PATH_CONTROLS]):
        comparison.notes.append(
            f"Nothing is solved, so these path controls do nothing: {', '.join(idle)}."
        )
    with ExitStack() as stack:

        def shelves() -> Shelves:
            return stack.enter_context(open_shelves())

        if update:
            stack.enter_context(locked(baseline.folder))
        old = _whole_census(baseline, recorded.keys, shelves())
        spec = stack.enter_context(spec_of(baseline, settings))
        edited = {} if judge_only else _edited(spec, comparison, observer)
        if not judge_only:
            spec = replace(spec, solvers=[_todays(each, comparison) for each in spec.solvers])
        callback = callback_of(spec.callback, spec.callback.read()) if spec.callback else None
        fresh = (
            None if judge_only else stack.enter_context(fresh_run(spec, workers, address, observer))
        )
        # Under their recorded ids, since a changed control may make two settings one.
        named = Settings(settings.given, len(settings), keys=recorded.keys)
        sides = [old, judged_again(baseline, old, named, callback, shelves())]
        runs = [_every_run(side, recorded.keys) for side in sides]
        if fresh:
            sides.append(Census.of(fresh, "today's results", old.scope, shelves()))
            runs.append(_every_run(sides[-1], settings.keys))
        found = compared(sides, runs, partial(_changes, closeness))
        comparison = replace(comparison, runs=found.runs, changes=found.changes)
        comparison.unmatched.extend(found.unmatched)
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


def _whole_census(baseline: Reader, settings: Keys, shelves: Shelves) -> Census:
    """It has every run that the manifest names, once and with its trace, and no other."""
    census = Census.of(baseline, str(baseline.folder), Scope.of(baseline), shelves)
    runs = _every_run(census, settings)
    if (
        len(runs) != len(census)
        or (runs < 0).any()
        or census.badly_traced.any()
        or baseline.count("measurements") < census.iterations.max()
    ):
        raise incomplete(baseline)
    return census


def _every_run(side: Census, settings: Keys) -> Indices:
    models = np.arange(len(side.scope.models))
    return side.find(np.repeat(models, len(settings)), np.tile(settings, len(models)))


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


def _todays(solver: Source, comparison: Comparison) -> Source:
    """A user's solver is under test as the engine is, so it is run as it is today."""
    stored = f"Only the stored copy could be checked of the solver {solver.name}"
    if solver.origin is None:
        comparison.notes.extend([f"{stored}, which was passed as a function."] * bool(solver.files))
        return solver
    try:
        today = as_it_is_today(solver)
    except InputError as error:
        if unbuilt(solver.name, error).absent:
            comparison.notes.append(f"{stored}: {error}")
        else:
            comparison.unmatched.append(f"{stored}: {error}. Mend it, or record anew.")
        return solver
    if today.digest != solver.digest:
        comparison.notes.append(f"The solver {solver.name} has changed, and is run as it is now.")
    return today


def _changes(
    closeness: Closeness, recorded: Side, rejudged: Side, solved_again: Side | None = None
) -> Iterator[Change | None]:
    judged = Pairing(recorded, rejudged, EXACT)
    solved = Pairing(recorded, solved_again, closeness) if solved_again else None
    for place, (old, again) in enumerate(judged):
        judge, new, path = judged.in_the_verdicts("judge", old, again), None, None
        if solved and solved_again:
            new = solved_again.runs[place]
            path = solved.in_the_path(old, new)
            if not path and not judge:
                # The same judge on close measurements: the path ended, or crossed a threshold.
                path = solved.in_the_verdicts("path", old, new)
        yield change_of(old, new, (judge, path), closeness)
