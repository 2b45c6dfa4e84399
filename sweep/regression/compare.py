"""Find the first place at which two runs differ, and which half of the engine it lies in."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from engine.measurement import Structure
from engine.support.errors import InputError
from sweep.regression.findings import Change, Difference, Half, Outcome
from sweep.store.manifest import Manifest
from sweep.store.recordings import ATTRIBUTES, Recording, recordings_of
from sweep.store.results import Reader
from sweep.store.schema import FAILED, PATH_COLUMNS, VERDICT_COLUMNS
from sweep.version import differences

SAME_ANSWER = 1e-6
"""Objectives this close, relative to max(1, abs(objective)), are the same answer."""

Run = dict[str, Any]

_DECIDED = (
    "stop",
    "iterations",
    "returned_iteration",
    "status",
    "converged",
    "feasible",
    "optimal",
)
_RETURNED = ("objective", "infeasibility", "kkt", "lp_solves", "lp_iterations")
_OF_THE_POINT = ("x", "duals", "objective", "infeasibility", "kkt")
_MEASURED = (
    *("assumed", "x", "duals", "step", "held", "pressure", "effect", "error", "total"),
    *("objective", "infeasibility", "kkt", "step_bound", "penalty", "lp_solves", "lp_iterations"),
)


@dataclass(frozen=True)
class Closeness:
    rtol: float = 0.0
    atol: float = 0.0
    outcomes_only: bool = False

    def first_apart(self, field: str, old: Any, new: Any) -> int | None:
        """The first entry that is not close. Work counts matter only in an exact comparison."""
        old, new = np.atleast_1d(old), np.atleast_1d(new)
        apart = old != new
        if not apart.any() or (field.startswith("lp_") and (self.rtol or self.atol)):
            return None
        if old.dtype.kind == new.dtype.kind == "f":
            apart = ~np.isclose(new, old, self.rtol, self.atol, equal_nan=True)
        return int(apart.argmax()) if apart.any() else None


EXACT = Closeness()


class Side:
    """One model's runs on one side of a comparison."""

    def __init__(self, runs: pa.Table, traces: pa.Table, recordings: dict[str, Recording]) -> None:
        self.runs: dict[str, Run] = {run["setting"]: run for run in runs.to_pylist()}
        self.recordings = recordings
        self._columns = {name: traces[name].to_numpy() for name in traces.column_names}
        firsts = np.flatnonzero(self._columns["iteration"] == 1)  # a run's rows stand together
        self._firsts = dict(zip(self._columns["setting"][firsts], firsts.tolist(), strict=True))

    def trace(self, run: Run, field: str) -> np.ndarray:
        """Empty where it was not kept."""
        first = self._firsts.get(run["setting"])
        if first is None or field not in self._columns:
            return np.zeros(0)
        return np.asarray(self._columns[field][first : first + run["iterations"]])


def sides_of(reader: Reader, models: Sequence[str]) -> Iterator[Side]:
    datasets = (
        reader.by_model(name, models) for name in ("runs", "traces", "paths", "measurements")
    )
    for runs, traces, paths, measurements in zip(*datasets, strict=True):
        yield Side(runs, traces, recordings_of(paths, measurements))


class Pairing:
    """Two sides of one model."""

    def __init__(self, old: Side, new: Side, closeness: Closeness) -> None:
        self.old, self.new, self._closeness = old, new, closeness
        self._by_paths: dict[tuple[str, str], Difference | None] = {}

    def in_the_path(self, old: Run, new: Run) -> Difference | None:
        """The first difference in the iterations that both runs made."""
        if FAILED in (old["stop"], new["stop"]):
            if old["stop"] == new["stop"]:
                return None
            return Difference(
                half="path", iteration=0, field="error", old=old["error"], new=new["error"]
            )
        before, after = self.old.recordings.get(old["path"]), self.new.recordings.get(new["path"])
        if before is None or after is None:
            return self._in_traces("path", old, new, PATH_COLUMNS)
        paths = old["path"], new["path"]
        if paths not in self._by_paths:
            self._by_paths[paths] = _in_recordings(before, after, self._closeness)
        found = self._by_paths[paths]
        return (
            found
            if found and found.iteration <= min(old["iterations"], new["iterations"])
            else None
        )

    def in_the_verdicts(self, half: Half, old: Run, new: Run) -> Difference | None:
        """The first difference in what the judge said, and then in what the run returned."""
        if old["stop"] == new["stop"] == FAILED:
            return None
        if found := self._in_traces(half, old, new, ("codes", *VERDICT_COLUMNS)):
            return found
        last = min(old["iterations"] or 0, new["iterations"] or 0)
        for field in (*_DECIDED, *_RETURNED):
            if self._closeness.first_apart(field, old[field], new[field]) is not None:
                return Difference(
                    half=half, iteration=last, field=field, old=old[field], new=new[field]
                )
        return None

    def _in_traces(self, half: Half, old: Run, new: Run, names: Iterable[str]) -> Difference | None:
        earliest: Difference | None = None
        for field in names:
            before, after = self.old.trace(old, field), self.new.trace(new, field)
            length = min(
                len(before), len(after), earliest.iteration - 1 if earliest else len(after)
            )
            row = self._closeness.first_apart(field, before[:length], after[:length])
            if row is None:
                continue
            earliest = Difference(
                half=half,
                iteration=row + 1,
                field=field,
                old=_plain(before[row]),
                new=_plain(after[row]),
            )
            if field == "codes" and len(before[row]) == len(after[row]):
                place = EXACT.first_apart(field, list(before[row]), list(after[row])) or 0
                name = _name(self.old.recordings[old["path"]].structure, "step", place)
                earliest = Difference(
                    half=half,
                    iteration=row + 1,
                    field="code",
                    old=before[row][place],
                    new=after[row][place],
                    name=name,
                )
        return earliest


def change_of(
    old: Run, new: Run | None, found: Iterable[Difference | None], closeness: Closeness
) -> Change | None:
    differences = tuple(sorted(filter(None, found), key=lambda each: each.iteration))
    outcome = _outcome(old, new, closeness) if new else None
    if not differences or (closeness.outcomes_only and outcome == "same"):
        return None
    after = _in_words(new) if new else ""
    return Change(
        model=old["model"],
        setting=old["setting"],
        differences=differences,
        outcome=outcome,
        before=_in_words(old),
        after=after,
    )


def _outcome(old: Run, new: Run, closeness: Closeness) -> Outcome:
    """Not failing counts most; then a feasible point; then its objective; then a firm ending."""
    gain = 0.0
    if old["feasible"] and new["feasible"] and not old["stop"] == new["stop"] == "unbounded":
        gain = (new["objective"] - old["objective"]) * (1 if old["maximize"] else -1)
        slack = max(SAME_ANSWER, closeness.rtol) * max(1, abs(old["objective"])) + closeness.atol
        gain = gain if abs(gain) > slack else 0.0

    def standing(run: Run, gain: float) -> tuple[bool, bool, float, bool]:
        firm = run["converged"] or run["stop"] in ("infeasible", "unbounded")
        return run["stop"] != FAILED, run["feasible"], gain, firm

    before, after = standing(old, 0.0), standing(new, gain)
    return "better" if after > before else "worse" if after < before else "same"


def _in_words(run: Run) -> str:
    if run["stop"] == FAILED:
        return FAILED
    point = f"{run['objective']:.10g}" + ("" if run["feasible"] else " (infeasible)")
    return f"{run['stop']} at {point} after {run['iterations']} iterations"


def _in_recordings(old: Recording, new: Recording, closeness: Closeness) -> Difference | None:
    structure = old.structure
    for field in (each.name for each in fields(structure)):
        before, after = (np.ravel(getattr(each.structure, field)) for each in (old, new))
        if len(before) != len(after):
            return Difference(
                half="path",
                iteration=0,
                field=f"length of {field}",
                old=len(before),
                new=len(after),
            )
        if (place := EXACT.first_apart(field, before, after)) is not None:
            return Difference(
                half="path",
                iteration=0,
                field=field,
                old=_plain(before[place]),
                new=_plain(after[place]),
            )
    for iteration, pair in enumerate(zip(old, new, strict=False), start=1):
        for field in _MEASURED:
            records = [each.actual for each in pair] if field in _OF_THE_POINT else pair
            before, after = (
                np.atleast_1d(getattr(record, ATTRIBUTES.get(field, field))) for record in records
            )
            if (place := closeness.first_apart(field, before, after)) is not None:
                return Difference(
                    half="path",
                    iteration=iteration,
                    field=field,
                    old=_plain(before[place]),
                    new=_plain(after[place]),
                    name=_name(structure, field, place),
                )
    return None


def _name(structure: Structure, field: str, place: int) -> str | None:
    if field == "x":
        return structure.variable_names[place]
    if field == "duals":
        return structure.row_names[place]
    if field in ("assumed", "step", "held", "pressure"):
        return structure.variable_names[int(structure.nonlinear[place])]
    if field in ("effect", "error", "total"):
        return f"a term in {structure.row_name(place)}"
    return None


def _plain(value: Any) -> object:
    return value.item() if isinstance(value, np.generic) else value


def closeness_of(rtol: float, atol: float, outcomes_only: bool) -> Closeness:
    if not (0 <= rtol < np.inf and 0 <= atol < np.inf):
        raise InputError("rtol and atol must be finite and not negative")
    return Closeness(rtol=rtol, atol=atol, outcomes_only=outcomes_only)


def version_notes(manifest: Manifest, now: dict[str, str], whose: str) -> list[str]:
    changes = differences(manifest.engine | manifest.platform, now)
    return [f"Versions differ from {whose}: {'; '.join(changes)}."] if changes else []
