"""`sweep.check`: compare today's engine with a baseline.

The judge is tested on its own, on the recorded measurements. The path is tested by solving again.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from engine.controls import ControlsLike, Given
from engine.support.arrays import Indices
from engine.support.errors import InputError, some_of
from sweep import signals
from sweep.execution.observer import Observer
from sweep.regression.baseline import (
    fresh_run,
    incomplete,
    install,
    open_baseline,
    settings_of,
    spec_of,
)
from sweep.regression.batches import SpillFile, open_spill_file
from sweep.regression.digests import ComparisonScope, RunDigests, compare_runs
from sweep.regression.findings import Change, Comparison
from sweep.regression.first_difference import (
    EXACT,
    ComparisonTolerances,
    LoadedRuns,
    PairedRuns,
    change_of,
    version_notes,
)
from sweep.regression.rejudging import judged_again
from sweep.spec.ids import ENGINE, Keys
from sweep.spec.models import rebuild_models
from sweep.spec.option_parsing import OptionParser
from sweep.spec.options import Options
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings, is_path_control
from sweep.spec.solvers import built_in, check_controls, reread_solver
from sweep.spec.sources import Source, unbuilt
from sweep.spec.unpacking import callback_of
from sweep.store.folder import Folder, Location
from sweep.store.lock import locked
from sweep.store.reader import Reader
from sweep.version import engine_versions, platform_versions


def check_baseline(
    location: Location | Folder,
    controls: ControlsLike,
    tolerances: ComparisonTolerances,
    judge_only: bool,
    update: bool,
    workers: int | None,
    address: str | None,
    observer: Observer,
) -> Comparison:
    """Do the work of `sweep.check`, and report progress to the observer."""
    if judge_only and (update or tolerances.outcomes_only):
        raise InputError("checking only the judge solves nothing, so it has no outcomes to use")
    baseline = open_baseline(location)
    recorded, today = settings_of(baseline), engine_versions() | platform_versions()
    comparison = Comparison(notes=version_notes(baseline.snapshot, today, "the baseline's"))
    with signals.handled(), ExitStack() as stack:

        def new_spill() -> SpillFile:
            return stack.enter_context(open_spill_file())

        if update:
            stack.enter_context(locked(baseline.folder))
        old = _checked_digests(baseline, recorded.keys, new_spill())
        spec = stack.enter_context(spec_of(baseline, recorded))
        solvers = [
            each if judge_only else _current_solver(each, comparison) for each in spec.solvers
        ]
        overrides, options = _overrides(controls, recorded, solvers)
        settings = recorded.over({}, options).under(overrides)
        idle = [name for name in overrides if name != "preset" and is_path_control(name, options)]
        if judge_only and idle:
            comparison.notes.append(
                f"Nothing is solved, so these path controls do nothing: {', '.join(idle)}."
            )
        spec = replace(spec, solvers=solvers, settings=settings.distinct())
        edited = {} if judge_only else _edited_models(spec, comparison, observer)
        callback = callback_of(spec.callback, spec.callback.read()) if spec.callback else None
        fresh = (
            None if judge_only else stack.enter_context(fresh_run(spec, workers, address, observer))
        )
        # Under their recorded ids, since a changed control may make two settings one.
        named = Settings(settings.given, len(settings), options, keys=recorded.keys)
        sides = [old, judged_again(baseline, old, named, callback, new_spill())]
        runs = [_every_run(side, recorded.keys) for side in sides]
        if fresh:
            sides.append(RunDigests.of(fresh, "today's results", old.scope, new_spill()))
            runs.append(_every_run(sides[-1], settings.keys))
        found = compare_runs(sides, runs, partial(_changes, tolerances))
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


def _overrides(
    controls: ControlsLike, recorded: Settings, solvers: list[Source]
) -> tuple[Given, Options]:
    """What is to be set in every setting, and all the options that the settings then have."""
    parser = OptionParser(solvers)
    if isinstance(controls, str | os.PathLike):
        flat = parser.file(Path(os.path.expanduser(controls)))
    else:
        flat = parser.flattened(controls)
    options, engine = parser.declare(recorded.options), np.any(np.equal(recorded.solvers, 0))
    overrides = parser.setting(flat)
    check_controls(overrides, [*[built_in(ENGINE)] * bool(engine), *solvers])
    return overrides, options


def _checked_digests(baseline: Reader, settings: Keys, spill: SpillFile) -> RunDigests:
    """The baseline's digests, if it holds exactly the runs that it names, each with its trace."""
    digests = RunDigests.of(baseline, str(baseline.folder), ComparisonScope.of(baseline), spill)
    runs = _every_run(digests, settings)
    if (
        len(runs) != len(digests)
        or (runs < 0).any()
        or digests.badly_traced.any()
        or baseline.count("measurements") < digests.iterations.max()
    ):
        raise incomplete(baseline)
    return digests


def _every_run(side: RunDigests, settings: Keys) -> Indices:
    """The row of the run for every model and each of these settings, model by model, or −1."""
    models = np.arange(len(side.scope.models))
    return side.find(np.repeat(models, len(settings)), np.tile(settings, len(models)))


def _edited_models(spec: Spec, comparison: Comparison, observer: Observer) -> dict[str, Source]:
    """Build the models again from their sources, and return those that differ from the stored ones.

    Their names, and any source that no longer builds, are added to the comparison.
    """
    again = rebuild_models(spec.models, spec.watchdog, observer.say)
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


def _current_solver(solver: Source, comparison: Comparison) -> Source:
    """A user's solver from its source as that is now, since it is under test as the engine is.

    If that cannot be had, the stored copy is returned, and the comparison says so.
    """
    stored = f"Only the stored copy could be checked of the solver {solver.name}"
    if solver.origin is None:
        comparison.notes.extend([f"{stored}, which was passed as a function."] * bool(solver.files))
        return solver
    try:
        today = reread_solver(solver)
    except InputError as error:
        if solver.is_executable:  # which has no stored copy
            raise InputError(f"solver {solver.name}: {error}") from None
        if unbuilt(solver.name, error).absent:
            comparison.notes.append(f"{stored}: {error}")
        else:
            comparison.unmatched.append(f"{stored}: {error}. Mend it, or record anew.")
        return solver
    if today.digest != solver.digest:
        comparison.notes.append(f"The solver {solver.name} has changed, and is run as it is now.")
    return today


def _changes(
    tolerances: ComparisonTolerances,
    recorded: LoadedRuns,
    rejudged: LoadedRuns,
    solved_again: LoadedRuns | None = None,
) -> Iterator[Change | None]:
    """The change in each case: of the judge on the recording, and of the path in a new solve."""
    judged = PairedRuns(recorded, rejudged, EXACT)
    solved = PairedRuns(recorded, solved_again, tolerances) if solved_again else None
    for place, (old, again) in enumerate(judged):
        signals.check()
        judge, new, path = judged.verdict_difference("judge", old, again), None, None
        if solved and solved_again:
            new = solved_again.runs[place]
            path = solved.path_difference(old, new)
            if not path and not judge:
                # The same judge on close measurements: the path ended, or crossed a threshold.
                path = solved.verdict_difference("path", old, new)
        yield change_of(old, new, (judge, path), tolerances)
