"""Find the first place at which two runs differ, and which half of the engine it lies in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from engine.measurement import Structure
from engine.support.arrays import Flags
from engine.support.errors import InputError
from sweep.regression.batches import ranges
from sweep.regression.findings import Change, Difference, Half, Outcome
from sweep.regression.paths import Paths
from sweep.store.recordings import ATTRIBUTES, Recording
from sweep.store.schema import FAILED, PATH_COLUMNS, VERDICT_COLUMNS
from sweep.store.snapshot import Manifest
from sweep.version import differences

SAME_ANSWER = 1e-6
"""Objectives this close, relative to max(1, abs(objective)), are the same answer."""

Run = dict[str, Any]
_Cell = tuple[int, str, Any, Any]
"""An iteration and a field of two traces, with the old value and the new."""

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
_WALKED, _JUDGED = tuple(PATH_COLUMNS), ("codes", *VERDICT_COLUMNS)
RUN_FIELDS = ("path", "error", "maximize", *_DECIDED, *_RETURNED)
TRACE_FIELDS = (*_WALKED, *_JUDGED)
"""With whole paths, these are all that a finding can depend on: a `Side` is given no others."""
_OF_THE_POINT = ("x", "duals", "objective", "infeasibility", "kkt")
_MEASURED = (
    *("assumed", "x", "duals", "step", "held", "pressure", "effect", "error", "total"),
    *("objective", "infeasibility", "kkt", "step_bound", "penalty", "lp_solves", "lp_iterations"),
    "claimed",
)


@dataclass(frozen=True)
class Closeness:
    rtol: float = 0.0
    atol: float = 0.0
    outcomes_only: bool = False

    def apart(self, field: str, old: np.ndarray, new: np.ndarray) -> Flags:
        """The entries that are not close. Work counts matter only in an exact comparison."""
        apart: Flags = old != new
        if field.startswith("lp_") and (self.rtol or self.atol):
            return np.zeros_like(apart)
        if old.dtype.kind == new.dtype.kind == "f" and apart.any():
            apart = ~np.isclose(new, old, self.rtol, self.atol, equal_nan=True)
        return apart

    def first_apart(self, field: str, old: Any, new: Any) -> int | None:
        apart = self.apart(field, np.atleast_1d(old), np.atleast_1d(new))
        return int(apart.argmax()) if apart.any() else None


EXACT = Closeness()


class Side:
    """Some runs on one side of a comparison, each with its whole trace or with none. The column
    `case` tells which run answers to which on another side."""

    def __init__(self, runs: pa.Table, traces: pa.Table, paths: Paths) -> None:
        self.runs: list[Run] = runs.sort_by("case").to_pylist()
        self.paths = paths
        self.traces = {name: traces[name].to_numpy() for name in traces.column_names}
        none, cases = np.zeros(0, dtype=np.int64), np.sort(runs["case"].to_numpy())
        owners = self.traces.get("case", none)
        self.rows = np.lexsort((self.traces.get("iteration", none), owners))
        """Of `traces`, run by run. Each run has `lengths` of them, from `firsts` on."""
        self.firsts = owners.searchsorted(cases, sorter=self.rows)
        self.lengths = np.diff(self.firsts, append=len(owners))

    def recording(self, run: Run) -> Recording | None:
        return self.paths.recording(run["model"], run["path"])


class Pairing:
    """Two sides with the same cases. Their traces are compared all at once."""

    def __init__(self, old: Side, new: Side, closeness: Closeness) -> None:
        self._old, self._new, self._closeness = old, new, closeness
        self._by_paths: dict[tuple[str, str, str], Difference | None] = {}
        shared, cases = np.minimum(old.lengths, new.lengths), [run["case"] for run in old.runs]
        self.traced = dict(zip(cases, (shared > 0).tolist(), strict=True))
        """Whether both runs of a case have a trace."""
        self._rows = [side.rows[ranges(side.firsts, shared)] for side in (old, new)]
        self._walked, self._judged = (dict(self._earliest(each)) for each in (_WALKED, _JUDGED))

    def __iter__(self) -> Iterator[tuple[Run, Run]]:
        return zip(self._old.runs, self._new.runs, strict=True)

    def in_the_path(self, old: Run, new: Run) -> Difference | None:
        """The first difference in the iterations that both runs made."""
        if FAILED in (old["stop"], new["stop"]):
            if old["stop"] == new["stop"]:
                return None
            return Difference(
                half="path", iteration=0, field="error", old=old["error"], new=new["error"]
            )
        if (paths := (old["model"], old["path"], new["path"])) not in self._by_paths:
            after = self._new.recording(new)
            if after is None or (before := self._old.recording(old)) is None:
                return self._in_traces("path", old, self._walked)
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
        if found := self._in_traces(half, old, self._judged):
            return found
        last = min(old["iterations"] or 0, new["iterations"] or 0)
        for field in (name for name in (*_DECIDED, *_RETURNED) if old[name] != new[name]):
            if self._closeness.first_apart(field, old[field], new[field]) is not None:
                return Difference(
                    half=half, iteration=last, field=field, old=old[field], new=new[field]
                )
        return None

    def _earliest(self, fields: Iterable[str]) -> Iterator[tuple[int, _Cell]]:
        """Each case whose traces differ in these fields, with the first cell in which they do."""
        old, new, (ours, theirs) = self._old.traces, self._new.traces, self._rows
        if not len(ours):
            return
        names = [name for name in fields if name in old]
        apart = np.array(
            [self._closeness.apart(name, old[name][ours], new[name][theirs]) for name in names]
        )
        places = np.flatnonzero(apart.any(axis=0))
        cases, firsts = np.unique(old["case"][ours[places]], return_index=True)
        for case, place in zip(cases.tolist(), places[firsts].tolist(), strict=True):
            name, row, partner = names[apart[:, place].argmax()], ours[place], theirs[place]
            yield case, (int(old["iteration"][row]), name, old[name][row], new[name][partner])

    def _in_traces(self, half: Half, run: Run, earliest: dict[int, _Cell]) -> Difference | None:
        if run["case"] not in earliest:
            return None
        (iteration, field, old, new), name = earliest[run["case"]], None
        if field == "codes" and len(old) == len(new) and (recording := self._old.recording(run)):
            place = EXACT.first_apart(field, list(old), list(new)) or 0
            field, old, new = "code", old[place], new[place]
            name = _name(recording.structure, "step", place)
        return Difference(
            half=half, iteration=iteration, field=field, old=_plain(old), new=_plain(new), name=name
        )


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
