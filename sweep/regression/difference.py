"""`sweep.diff`: compare the runs of two results folders."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from engine.support.arrays import Indices
from engine.support.errors import InputError
from sweep.analysis.lookup import Lookup
from sweep.analysis.stored_settings import ControlValues, StoredSettings
from sweep.regression.batches import open_spill_file
from sweep.regression.digests import ComparisonScope, RunDigests, compare_runs
from sweep.regression.findings import Change, Comparison, Difference
from sweep.regression.first_difference import (
    ComparisonTolerances,
    LoadedRuns,
    PairedRuns,
    Run,
    change_of,
    checked_tolerances,
    version_notes,
)
from sweep.spec.ids import Keys, key_of, solver_code
from sweep.spec.options import UNSET
from sweep.store.folder import Location
from sweep.store.legacy import known_to_differ
from sweep.store.reader import Reader, restart_if_a_part_goes

_PATH_ENDINGS = ("unbounded", "stalled", "lp_failure", "evaluation_error", "solver")


@restart_if_a_part_goes
def diff(
    old: Location,
    new: Location,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
    outcomes_only: bool = False,
) -> Comparison:
    """Compare the runs of two folders, without solving anything."""
    tolerances = checked_tolerances(rtol, atol, outcomes_only)
    readers = earlier, later = Reader(old), Reader(new)
    damage = [*earlier.damage, *later.damage]
    nothing = InputError(
        " ".join([*damage, f"{earlier.folder} and {later.folder} have no run in common"])
    )
    settings = [StoredSettings(ControlValues.of(each)) for each in readers]
    scope = ComparisonScope.of(earlier, later)
    if not all(len(each.keys) for each in settings):
        raise nothing
    with open_spill_file() as old_spill, open_spill_file() as new_spill:
        before = RunDigests.of(earlier, str(earlier.folder), scope, old_spill)
        after = RunDigests.of(later, str(later.folder), scope, new_spill)
        ours, theirs = _matching_runs(before, after, *settings)
        if not (theirs >= 0).any():
            raise nothing
        found = compare_runs([before, after], [ours, theirs], partial(_changes, tolerances))
    damaged = [f"{each.folder} is damaged." for each in readers if each.damage]
    notes = [*damage, *_notes(earlier, later), *_fixed_notes(*settings)]
    return replace(found, notes=notes, unmatched=[*found.unmatched, *damaged])


def _notes(earlier: Reader, later: Reader) -> Iterator[str]:
    """Notes on the versions, models and solvers that differ, and on a lack of traces."""
    first, second = earlier.snapshot, later.snapshot
    yield from version_notes(first, second.engine | second.platform, f"those of {earlier.folder}")
    models = [name for name in first.models if name in second.models]
    if edited := [
        name for name in models if known_to_differ(first.models[name], second.models[name])
    ]:
        yield f"These models differ between the folders: {', '.join(edited)}."
    for name in first.solvers.keys() & second.solvers.keys():
        if first.solvers[name].differs_from(second.solvers[name]):
            yield f"The solver {name} differs between the folders."
    if not (first.traces and second.traces):
        yield "Without traces on both sides, only the ends of runs can be compared."


def _fixed_notes(old: StoredSettings, new: StoredSettings) -> Iterator[str]:
    """Notes on the solvers and fixed controls that differ."""
    if old.solvers != new.solvers:
        yield f"The solvers differ: {', '.join(old.solvers)} -> {', '.join(new.solvers)}."
    moved = [
        name
        for name in old.constants | new.constants
        if name not in old.controls | new.controls
        and old.constants.get(name, UNSET) != new.constants.get(name, UNSET)
    ]
    if moved:
        before, after = (
            " ".join(
                f"{name}={each.typed(name, each.constants.get(name, UNSET))}" for name in moved
            )
            for each in (old, new)
        )
        yield f"Fixed controls differ: {before} -> {after}."


def _matching_runs(
    before: RunDigests, after: RunDigests, old: StoredSettings, new: StoredSettings
) -> tuple[Indices, Indices]:
    """The rows of the earlier runs, model by model, and of the later run that matches each, or −1.

    Settings match by the controls that vary, since a fixed control or a default may differ.
    """

    def by_values(side: StoredSettings) -> Keys:
        keys = np.zeros_like(side.keys)
        if old.solvers[1:] or new.solvers[1:]:
            keys += key_of("solver", np.array([*map(solver_code, side.solvers)])[side.solver_of])
        for name in old.controls | new.controls:
            keys += key_of(name, side.values_of(name) + 0.0)  # 0 for −0
        return keys

    ours = np.flatnonzero((before.firsts == np.arange(len(before))) & (before.models >= 0))
    ours = ours[np.argsort(before.models[ours], kind="stable")]
    partners = Lookup(by_values(new))(by_values(old))[old.places(before.settings[ours])]
    return ours, np.where(partners < 0, -1, after.find(before.models[ours], new.keys[partners]))


def _changes(
    tolerances: ComparisonTolerances, earlier: LoadedRuns, later: LoadedRuns
) -> Iterator[Change | None]:
    pairing = PairedRuns(earlier, later, tolerances)
    for old, new in pairing:
        yield change_of(old, new, [_first_difference(pairing, old, new)], tolerances)


def _first_difference(pairing: PairedRuns, old: Run, new: Run) -> Difference | None:
    """The first difference between two runs, attributed to the path or to the judge.

    A different verdict is the judge's doing only while the measurements are still the same.
    """
    path = pairing.path_difference(old, new)
    if path and path.iteration == 0:
        return path
    judge = pairing.verdict_difference("judge", old, new)
    if path and (not judge or path.iteration <= judge.iteration):
        return path
    shorter = min(old, new, key=lambda run: run["iterations"] or 0)
    ended = judge and judge.field == "stop" and shorter["stop"] in _PATH_ENDINGS
    traced = pairing.traced[old["case"]]
    moved = old["iterations"] == new["iterations"] and old["lp_iterations"] != new["lp_iterations"]
    if ended or (not traced and (moved or old["path"] != new["path"])):
        return pairing.verdict_difference("path", old, new)
    return judge
