"""Compare two results folders."""

from engine.support.errors import InputError
from sweep.analysis.summary import Summary
from sweep.regression.compare import Pairing, Run, change_of, closeness_of, sides_of, version_notes
from sweep.regression.findings import Comparison, Difference
from sweep.spec.settings import describe
from sweep.store.folder import Location
from sweep.store.manifest import Stored
from sweep.store.results import Reader

_PATH_ENDINGS = ("unbounded", "stalled", "lp_failure", "evaluation_error")


def diff(
    old: Location,
    new: Location,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
    outcomes_only: bool = False,
) -> Comparison:
    """Compare the runs of two folders, without solving anything."""
    closeness, earlier, later = closeness_of(rtol, atol, outcomes_only), Reader(old), Reader(new)
    first, second = earlier.manifest, later.manifest
    notes = version_notes(first, second.engine | second.platform, f"those of {earlier.folder}")
    models = [name for name in first.models if name in second.models]
    if edited := [name for name in models if _differ(first.models[name], second.models[name])]:
        notes.append(f"These models differ between the folders: {', '.join(edited)}.")
    if not (first.traces and second.traces):
        notes.append("Without traces on both sides, only the ends of runs can be compared.")
    partners = _partners(Summary(earlier), Summary(later), notes)

    comparison = Comparison(notes=notes)
    for old_side, new_side in zip(sides_of(earlier, models), sides_of(later, models), strict=True):
        pairing = Pairing(old_side, new_side, closeness)
        for setting, before in old_side.runs.items():
            if after := new_side.runs.get(partners.get(setting, "")):
                comparison.runs.append((before["model"], setting))
                if change := change_of(before, after, [_first(pairing, before, after)], closeness):
                    comparison.changes.append(change)
    if not comparison.runs:
        raise InputError(f"{earlier.folder} and {later.folder} have no run in common")
    for reader in (earlier, later):
        if extra := reader.count("runs") - len(comparison.runs):
            comparison.unmatched.append(f"{extra} more are only in {reader.folder}.")
    return comparison


def _differ(old: Stored, new: Stored) -> bool:
    """Formats 1 and 2 hold a Python model as its code, which says nothing about a built one."""
    as_code = [".py:" in each.entry.lower() for each in (old, new)]
    return old.digest != new.digest and as_code[0] == as_code[1]


def _first(pairing: Pairing, old: Run, new: Run) -> Difference | None:
    """Another verdict is the judge's doing only while the measurements are still the same."""
    path = pairing.in_the_path(old, new)
    if path and path.iteration == 0:
        return path
    judge = pairing.in_the_verdicts("judge", old, new)
    if path and (not judge or path.iteration <= judge.iteration):
        return path
    shorter = min(old, new, key=lambda run: run["iterations"] or 0)
    ended = judge and judge.field == "stop" and shorter["stop"] in _PATH_ENDINGS
    traced = len(pairing.old.trace(old, "kkt")) and len(pairing.new.trace(new, "kkt"))
    moved = old["iterations"] == new["iterations"] and old["lp_iterations"] != new["lp_iterations"]
    if ended or (not traced and (moved or old["path"] != new["path"])):
        return pairing.in_the_verdicts("path", old, new)
    return judge


def _partners(old: Summary, new: Summary, notes: list[str]) -> dict[str, str]:
    """Settings pair up by id; or, where a fixed control or a default differs, by the rest."""
    moved = [
        name for name, value in old.constants.items() if new.constants.get(name, value) != value
    ]
    if moved:
        before, after = (
            describe({name: each.constants[name] for name in moved}) for each in (old, new)
        )
        notes.append(f"Fixed controls differ: {before} -> {after}.")
    varied = list(old.controls | new.controls)

    def by_values(summary: Summary) -> dict[tuple[float, ...], str]:
        fixed = {name: summary.constants[name] for name in varied if name in summary.constants}
        settings = (fixed | summary.setting(place) for place in range(len(summary.keys)))
        return {
            tuple(setting[name] for name in varied): summary.id_of(place)
            for place, setting in enumerate(settings)
        }

    theirs = by_values(new)
    return {name: theirs[values] for values, name in by_values(old).items() if values in theirs}
