"""Find the first place at which two runs differ, and which half of the engine it lies in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from engine.measurement import Structure
from engine.support.arrays import Flags
from engine.support.errors import InputError, counted
from sweep.analysis.quality import SAME_ANSWER
from sweep.execution.recordings import ATTRIBUTES, Recording
from sweep.regression.batches import concatenated_ranges
from sweep.regression.findings import Change, Difference, Half, Outcome
from sweep.regression.paths import RecordedPaths
from sweep.store.schema import FAILED, PATH_COLUMNS, VERDICT_COLUMNS
from sweep.store.snapshot import Snapshot
from sweep.version import differences

Run = dict[str, Any]
"""A row of `runs`."""
_Cell = tuple[int, str, Any, Any]
"""An iteration and a field in which two traces differ, with the old value and the new."""

_PATH: Half = "path"
_DECIDED = (
    "stop",
    "iterations",
    "returned_iteration",
    "status",
    "converged",
    "feasible",
    "optimal",
)
_RETURNED = ("objective", "infeasibility", "kkt", "lp_solves", "lp_iterations", "claim")
_PATH_FIELDS, _VERDICT_FIELDS = tuple(PATH_COLUMNS), ("codes", *VERDICT_COLUMNS)
RUN_FIELDS = ("path", "error", "maximize", *_DECIDED, *_RETURNED)
TRACE_FIELDS = (*_PATH_FIELDS, *_VERDICT_FIELDS)
"""A run's digest is of these columns of `runs` and `traces`, and of its recorded path."""
_POINT_FIELDS = ("x", "duals", "objective", "infeasibility", "kkt")
_MEASURED = (
    *("assumed", "x", "duals", "step", "held", "pressure", "effect", "error", "total"),
    *("objective", "infeasibility", "kkt", "step_bound", "penalty", "lp_solves", "lp_iterations"),
    *("claimed", "measures"),
)


@dataclass(frozen=True)
class ComparisonTolerances:
    """How far numbers may differ and still agree, and whether only outcomes are compared."""

    rtol: float = 0.0
    atol: float = 0.0
    outcomes_only: bool = False
    labels_count: bool = True
    """Towards the outcome. They do not if another version of their rules made one side's."""

    @property
    def is_exact(self) -> bool:
        return not (self.rtol or self.atol)

    def mismatches(self, field: str, old: np.ndarray, new: np.ndarray) -> Flags:
        """Which entries differ beyond the tolerances. Work counts only if those are 0."""
        apart: Flags = old != new
        if field.startswith(("lp_", "ticks")) and not self.is_exact:
            return np.zeros_like(apart)
        if old.dtype.kind == new.dtype.kind == "f" and apart.any():
            apart = ~np.isclose(new, old, self.rtol, self.atol, equal_nan=True)
        return apart

    def first_mismatch(self, field: str, old: Any, new: Any) -> int | None:
        """The index of the first entry that differs, or None."""
        apart = self.mismatches(field, np.atleast_1d(old), np.atleast_1d(new))
        return int(apart.argmax()) if apart.any() else None


EXACT = ComparisonTolerances()


class LoadedRuns:
    """Some runs of one side of a comparison, in memory, each with its whole trace or with none.

    Runs on different sides that have the same value in the column `case` are compared.
    """

    def __init__(self, runs: pa.Table, traces: pa.Table, paths: RecordedPaths) -> None:
        self.runs: list[Run] = runs.sort_by("case").to_pylist()
        self.paths = paths
        self.traces = {name: traces[name].to_numpy() for name in traces.column_names}
        none, cases = np.zeros(0, dtype=np.int64), np.sort(runs["case"].to_numpy())
        owners = self.traces.get("case", none)
        self.rows = np.lexsort((self.traces.get("iteration", none), owners))
        """The rows of `traces` by run and iteration. `firsts` and `lengths` slice them by run."""
        self.firsts = owners.searchsorted(cases, sorter=self.rows)
        self.lengths = np.diff(self.firsts, append=len(owners))

    def recording(self, run: Run) -> Recording | None:
        return self.paths.recording(run["model"], run["path"])


class PairedRuns:
    """The old and the new run of each case. Their traces are compared all at once, on creation."""

    def __init__(self, old: LoadedRuns, new: LoadedRuns, tolerances: ComparisonTolerances) -> None:
        self._old, self._new, self._tolerances = old, new, tolerances
        self._by_paths: dict[tuple[str, str, str], Difference | None] = {}
        shared, cases = np.minimum(old.lengths, new.lengths), [run["case"] for run in old.runs]
        self.traced = dict(zip(cases, (shared > 0).tolist(), strict=True))
        """For each case, whether both runs have a trace."""
        self._rows = [side.rows[concatenated_ranges(side.firsts, shared)] for side in (old, new)]
        self._path_cells = dict(self._earliest(_PATH_FIELDS))
        self._verdict_cells = dict(self._earliest(_VERDICT_FIELDS))

    def __iter__(self) -> Iterator[tuple[Run, Run]]:
        return zip(self._old.runs, self._new.runs, strict=True)

    def path_difference(self, old: Run, new: Run) -> Difference | None:
        """The first difference in the path, within the iterations that both runs made."""
        if FAILED in (old["stop"], new["stop"]):
            if old["stop"] == new["stop"]:
                return None
            return Difference(
                half="path", iteration=0, field="error", old=old["error"], new=new["error"]
            )
        if (paths := (old["model"], old["path"], new["path"])) not in self._by_paths:
            after = self._new.recording(new)
            if after is None or (before := self._old.recording(old)) is None:
                return self._in_traces("path", old, self._path_cells)
            self._by_paths[paths] = _in_recordings(before, after, self._tolerances)
        found = self._by_paths[paths]
        return found if found and found.iteration <= min(map(length_of, (old, new))) else None

    def verdict_difference(self, half: Half, old: Run, new: Run) -> Difference | None:
        """The first difference in the judge's verdicts, or else in what the runs returned. It is
        attributed to `half`."""
        if old["stop"] == new["stop"] == FAILED:
            return None
        if found := self._in_traces(half, old, self._verdict_cells):
            return found
        last = min(map(length_of, (old, new)))
        for field in (name for name in (*_DECIDED, *_RETURNED) if old[name] != new[name]):
            if self._tolerances.first_mismatch(field, old[field], new[field]) is not None:
                return Difference(
                    half=half, iteration=last, field=field, old=old[field], new=new[field]
                )
        return None

    def last_difference(self, half: Half, old: Run, new: Run) -> Difference | None:
        """Of runs that agree otherwise: in the label, which is attributed to `half`, or else in
        the ticks. Not every folder has these, and they count only where both runs do."""
        for field, whose in (("label", half), ("ticks", _PATH)):
            before, after = old[field], new[field]
            if None in (before, after) or before == after:
                continue
            if self._tolerances.first_mismatch(field, before, after) is not None:
                return Difference(whose, min(map(length_of, (old, new))), field, before, after)
        return None

    def _earliest(self, fields: Iterable[str]) -> Iterator[tuple[int, _Cell]]:
        """Each case whose traces differ in these fields, with the first cell in which they do."""
        old, new, (ours, theirs) = self._old.traces, self._new.traces, self._rows
        if not len(ours):
            return
        names = [name for name in fields if name in old]
        apart = np.array(
            [
                self._tolerances.mismatches(name, old[name][ours], new[name][theirs])
                for name in names
            ]
        )
        places = np.flatnonzero(apart.any(axis=0))
        cases, firsts = np.unique(old["case"][ours[places]], return_index=True)
        for case, place in zip(cases.tolist(), places[firsts].tolist(), strict=True):
            name, row, partner = names[apart[:, place].argmax()], ours[place], theirs[place]
            yield case, (int(old["iteration"][row]), name, old[name][row], new[name][partner])

    def _in_traces(self, half: Half, run: Run, earliest: dict[int, _Cell]) -> Difference | None:
        """A run's entry in `earliest` as a `Difference`. For a code, it names the variable."""
        if run["case"] not in earliest:
            return None
        (iteration, field, old, new), name = earliest[run["case"]], None
        if field == "codes" and len(old) == len(new) and (recording := self._old.recording(run)):
            place = EXACT.first_mismatch(field, list(old), list(new)) or 0
            field, old, new = "code", old[place], new[place]
            name = _entry_name(recording.structure, "step", place)
        return Difference(
            half=half,
            iteration=iteration,
            field=field,
            old=_as_python(old),
            new=_as_python(new),
            name=name,
        )


def length_of(run: Run) -> int:
    """How many of a run's iterates were measured. An executable shows only its last."""
    return 1 if run.get("claim") else run["iterations"] or 0


def change_of(
    old: Run, new: Run | None, found: Iterable[Difference | None], tolerances: ComparisonTolerances
) -> Change | None:
    """The change that the differences amount to, or None if there is none to report."""
    differences = tuple(sorted(filter(None, found), key=lambda each: each.iteration))
    outcome = _outcome(old, new, tolerances) if new else None
    if not differences:
        return None
    labelled = bool(new and old["label"] and new["label"] and old["label"] != new["label"])
    return Change(
        model=old["model"],
        setting=old["setting"],
        differences=differences,
        outcome=outcome,
        before=in_words(old, labelled),
        after=in_words(new, labelled) if new else "",
    )


def _outcome(old: Run, new: Run, tolerances: ComparisonTolerances) -> Outcome:
    """Whether the new run ends better than the old, worse, or the same.

    Not failing counts most; then a feasible point; then its objective; then a conclusive stop; then
    the label `accurate`, if both have labels.
    """
    gain = 0.0
    if old["feasible"] and new["feasible"] and not old["stop"] == new["stop"] == "unbounded":
        gain = (new["objective"] - old["objective"]) * (1 if old["maximize"] else -1)
        slack = max(SAME_ANSWER, tolerances.rtol) * max(1, abs(old["objective"])) + tolerances.atol
        gain = gain if abs(gain) > slack else 0.0

    by_label = tolerances.labels_count and old["label"] and new["label"]

    def merit(run: Run, gain: float) -> tuple[bool, bool, float, bool, bool]:
        conclusive = run["converged"] or run["stop"] in ("infeasible", "unbounded")
        is_accurate = run["label"] == "accurate" or not by_label
        return run["stop"] != FAILED, run["feasible"], gain, conclusive, is_accurate

    before, after = merit(old, 0.0), merit(new, gain)
    return "better" if after > before else "worse" if after < before else "same"


def in_words(run: Run, with_label: bool) -> str:
    """How a run ended, as a phrase."""
    if run["stop"] == FAILED:
        return FAILED
    point = f"{run['objective']:.10g}" + ("" if run["feasible"] else " (infeasible)")
    count = "" if run["iterations"] is None else f" after {counted(run['iterations'], 'iteration')}"
    return f"{run['stop']} at {point}{count}" + f", {run['label']}" * with_label


def _in_recordings(
    old: Recording, new: Recording, tolerances: ComparisonTolerances
) -> Difference | None:
    """The first difference between two recorded paths: in their structure, or in a measurement."""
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
        if (place := EXACT.first_mismatch(field, before, after)) is not None:
            return Difference(
                half="path",
                iteration=0,
                field=field,
                old=_as_python(before[place]),
                new=_as_python(after[place]),
            )
    for iteration, pair in enumerate(zip(old, new, strict=False), start=1):
        for field in _MEASURED:
            records = [each.actual for each in pair] if field in _POINT_FIELDS else pair
            before, after = (
                np.atleast_1d(getattr(record, ATTRIBUTES.get(field, field))) for record in records
            )
            if (place := tolerances.first_mismatch(field, before, after)) is not None:
                return Difference(
                    half="path",
                    iteration=iteration,
                    field=field,
                    old=_as_python(before[place]),
                    new=_as_python(after[place]),
                    name=_entry_name(structure, field, place),
                )
        told = [{"claim_code": each.claim.code, **each.claim.counts} for each in pair if each.claim]
        for field in told[0] | told[-1] if told and tolerances.is_exact else ():
            if (was := told[0].get(field)) != (now := told[-1].get(field)):
                return Difference(half="path", iteration=iteration, field=field, old=was, new=now)
    return None


def _entry_name(structure: Structure, field: str, place: int) -> str | None:
    """The variable, row or term to which an entry of this field belongs. A scalar has none."""
    if field == "x":
        return structure.variable_names[place]
    if field == "duals":
        return structure.row_names[place]
    if field == "measures":
        return structure.tolerances[place]
    if field in ("assumed", "step", "held", "pressure"):
        return structure.variable_names[int(structure.nonlinear[place])]
    if field in ("effect", "error", "total"):
        return f"a term in {structure.row_name(place)}"
    return None


def _as_python(value: Any) -> object:
    return value.item() if isinstance(value, np.generic) else value


def checked_tolerances(rtol: float, atol: float, outcomes_only: bool) -> ComparisonTolerances:
    """The tolerances that a user gave, unless one is negative or not finite."""
    if not (0 <= rtol < np.inf and 0 <= atol < np.inf):
        raise InputError("rtol and atol must be finite and not negative")
    return ComparisonTolerances(rtol=rtol, atol=atol, outcomes_only=outcomes_only)


def version_notes(snapshot: Snapshot, now: dict[str, str], whose: str) -> list[str]:
    """A note on the versions that differ between a snapshot and `now`, if any do."""
    changes = differences(snapshot.engine | snapshot.platform, now)
    return [f"Versions differ from {whose}: {'; '.join(changes)}."] if changes else []
