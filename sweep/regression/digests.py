"""Compare sets of runs by their digests, so that few runs need be read twice.

One pass over each *side* of a comparison gives a digest of every run. Runs of a model that have the
same digests as each other on every side form one *case*, and differ in the same way. So only one
run of each case that differs is read again and examined.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from engine.support.arrays import Flags, Indices, Integers
from engine.support.errors import InputError, counted, some_of
from sweep.analysis.columns import Numbering
from sweep.analysis.lookup import Lookup
from sweep.analysis.paired import Criteria
from sweep.keys import DistinctKeys, RecurringKeys
from sweep.regression.batches import (
    SpillFile,
    batches_of,
    concatenated_ranges,
    equal_slices,
    open_spill_file,
)
from sweep.regression.findings import Change, Comparison
from sweep.regression.first_difference import RUN_FIELDS, TRACE_FIELDS, LoadedRuns
from sweep.regression.paths import RecordedPaths
from sweep.spec.ids import Keys, key_of, mixed
from sweep.store.digests import row_digests
from sweep.store.parquet import BATCH_ROWS
from sweep.store.reader import Reader
from sweep.store.schema import ids_of, keys_of

Batches = Callable[[str, Sequence[str]], Iterator[pa.RecordBatch]]
"""Reads some columns of a dataset, given its name and theirs."""


@dataclass(frozen=True)
class ComparisonScope:
    """The models and the trace columns that a comparison covers."""

    models: list[str]
    fields: list[str]
    """The columns of `traces` that every side has."""
    criteria: Criteria

    @classmethod
    def of(cls, readers: Sequence[Reader], criteria: Criteria) -> Self:
        fields = list(TRACE_FIELDS) if all(each.files("traces") for each in readers) else []
        for layout in (each.layout("traces") for each in readers):
            fields = [name for name in fields if name in layout.names]
        return cls(readers[0].models, fields, criteria)

    def columns(self, dataset: str) -> list[str]:
        """The columns to read of `runs` or of `traces`."""
        if dataset == "runs":
            return list(dict.fromkeys(["model", "setting", *RUN_FIELDS, *self.criteria.columns]))
        return ["model", "setting", "iteration", *self.fields]


class RunDigests:
    """One side of a comparison: a digest of each run, and whether the run is stored whole.

    Arrays have an entry per row of `runs`, and a run is identified by its first row. Runs with
    equal digests have the same result, trace and recorded path.
    """

    def __init__(
        self,
        name: str,
        scope: ComparisonScope,
        batches: Batches,
        paths: RecordedPaths,
        is_traced: bool,
    ) -> None:
        self.name, self.scope, self.paths, self._batches = name, scope, paths, batches
        self._numbers = Numbering(scope.models)
        pieces = map(self._read_runs, batches("runs", scope.columns("runs")))
        self.models, self.settings, self.iterations, self.digests, self.ends = map(
            np.concatenate, zip(*pieces, strict=True)
        )
        self._lookup = Lookup(self._identities(self.models, self.settings))
        is_unique = len(self._lookup) == len(self)
        self.firsts = np.arange(len(self)) if is_unique else self.find(self.models, self.settings)
        """For each row, the first row that has the same model and setting."""
        self.repeated: Flags = np.zeros(len(self), dtype=np.bool_)
        self.repeated[self.firsts[self.firsts != np.arange(len(self))]] = True

        covered = np.zeros(len(self), dtype=np.uint64)
        for rows in batches("traces", scope.columns("traces")):
            self._add_traces(rows, covered)
        self.badly_traced: Flags = (covered != _iteration_hash(self.iterations)) & (
            is_traced | (covered > 0)
        )
        """Whether a run's trace lacks or repeats rows. A calibration's runs may have none."""

    @classmethod
    def of(cls, reader: Reader, name: str, scope: ComparisonScope, spill: SpillFile) -> Self:
        """The digests of a results folder. `name` is what messages call it."""
        batches, paths = partial(batches_of, reader), RecordedPaths(reader, spill)
        return cls(name, scope, batches, paths, reader.snapshot.traces)

    def __len__(self) -> int:
        return len(self.settings)

    def find(self, models: Integers, settings: Keys) -> Indices:
        """The row of each model's and setting's run, or −1. `models` index those of the scope."""
        return self._lookup(self._identities(models, settings))

    def spill_runs(self, runs: Indices, groups: Indices, spill: SpillFile) -> None:
        """Read these runs again, and spill the rows of each under the label of its group.

        A further column, `case`, gives the run's index in `runs`, where it may occur more than
        once.
        """
        order = np.argsort(runs)
        wanted = runs[order]
        for dataset in ("runs", "traces") if self.scope.fields else ("runs",):
            for rows in self._batches(dataset, self.scope.columns(dataset)):
                owners, firsts, lengths = self._owners(rows)
                begins = wanted.searchsorted(owners)
                uses = wanted.searchsorted(owners, "right") - begins
                cases = order[concatenated_ranges(begins, uses)]
                firsts, lengths = np.repeat(firsts, uses), np.repeat(lengths, uses)
                for group in np.unique(of_cases := groups[cases]).tolist():
                    own = of_cases == group
                    taken = rows.take(concatenated_ranges(firsts[own], lengths[own]))
                    column = pa.array(np.repeat(cases[own], lengths[own]))
                    spill.put(dataset, group, taken.append_column("case", column))

    def _identities(self, models: Integers, settings: Keys) -> Keys:
        """A key for each run. The model is in the high bits, so that a search among one model's
        runs stays in the processor's cache."""
        bits = len(self.scope.models).bit_length()
        return np.asarray(((models + 1).astype(np.uint64) << (64 - bits)) | (settings >> bits))

    def _read_runs(self, rows: pa.RecordBatch) -> tuple[Integers, Keys, Integers, Keys, np.ndarray]:
        """The model, setting, length of the trace, digest and end of each row."""
        iterations = rows["iterations"].fill_null(0).to_numpy().astype(np.int32)
        if rows["claim"].null_count < rows.num_rows:  # an executable shows just its last point
            iterations[rows["claim"].is_valid().to_numpy(zero_copy_only=False)] = 1
        digests = row_digests(rows, RUN_FIELDS) + self.paths.digests(rows)
        return *self._names(rows), iterations, digests, self.scope.criteria.ends(rows)

    def _add_traces(self, rows: pa.RecordBatch, covered: Keys) -> None:
        """Add rows of traces to their runs' digests, and their iterations to `covered`.

        Both are sums over rows, so neither the rows' order nor their batches matter.
        """
        owners, firsts, lengths = self._owners(rows)
        known = owners >= 0
        if fields := self.scope.fields:
            digests = np.add.reduceat(row_digests(rows, ["iteration", *fields]), firsts)
            np.add.at(self.digests, owners[known], digests[known])
        # These add up to the hash of a run's last iteration only if they cover each one once.
        before = rows["iteration"].to_numpy()[firsts] - 1
        np.add.at(
            covered,
            owners[known],
            (_iteration_hash(before + lengths) - _iteration_hash(before))[known],
        )

    def _owners(self, rows: pa.RecordBatch) -> tuple[Indices, Indices, Indices]:
        """Cut the rows into slices of one run's successive iterations, and return each slice's run,
        first row and length."""
        firsts, lengths = np.arange(rows.num_rows), np.ones(rows.num_rows, dtype=np.int64)
        if "iteration" in rows.schema.names:
            offsets = rows["iteration"].to_numpy() - firsts
            firsts, lengths = equal_slices(rows["model"], rows["setting"], offsets)
        names = self._names(rows.select(["model", "setting"]).take(firsts))
        return self.find(*names), firsts, lengths

    def _names(self, rows: pa.RecordBatch) -> tuple[Integers, Keys]:
        models = self._numbers(rows["model"].cast(pa.string()))
        return models.astype(np.int32), keys_of(rows["setting"])


def _iteration_hash(iterations: Integers) -> Keys:
    """A well-mixed number for each iteration, and 0 for 0."""
    return mixed(iterations.astype(np.uint64))


ROWS_AT_ONCE = 100_000
"""How many rows of one side's traces are examined at a time."""
_ROWS_PER_RUN = 10
"""A run's own row, as Python values, takes about as much memory as this many rows of its trace."""
_MOST_NAMED = 3

Examiner = Callable[..., Iterator[Change | None]]
"""Takes a `LoadedRuns` for each side, and yields the change in each case, or None."""


def compare_runs(
    sides: Sequence[RunDigests], runs: Sequence[Indices], examine: Examiner, outcomes_only: bool
) -> tuple[Comparison, list[Indices]]:
    """Compare the runs that every side holds once and whole, and report the others as unmatched.
    Returns the rows that were compared too.

    `runs` has an array of rows for each side, with −1 for a missing run. Entries at the same index
    are compared with each other.
    """
    common = np.all([each >= 0 for each in runs], axis=0)
    runs = [each[common] for each in runs]
    unmatched, sound = _comparable(sides, runs)
    runs = [each[sound] for each in runs]
    findings = _changes_by_run(sides, runs, examine)
    names = _names(sides[0], runs[0])
    changes = [
        Change(model, setting, like.differences, like.outcome, like.before, like.after)
        for (model, setting), like in zip(names, findings.tolist(), strict=True)
        if like and not (outcomes_only and like.outcome == "same")
    ]
    unlisted = int(np.count_nonzero(findings)) - len(changes)
    return Comparison(runs=names, changes=changes, unmatched=unmatched, unlisted=unlisted), runs


def _comparable(sides: Sequence[RunDigests], runs: Sequence[Indices]) -> tuple[list[str], Flags]:
    """Messages on the runs that cannot be compared, and a flag for each run that can."""
    faults, sound = [], np.ones(len(runs[0]), dtype=np.bool_)
    for side, own in zip(sides, runs, strict=True):
        if extra := int(np.isin(side.firsts, own, invert=True).sum()):
            faults.append(f"{counted(extra, 'more is', 'more are')} only in {side.name}.")
        repeated = side.repeated[own]
        for faulty, words in (
            (repeated, "stored more than once"),
            (side.badly_traced[own] & ~repeated, "without a whole, single trace"),
        ):
            if faulty.any():
                names = [" ".join(name) for name in _names(side, own[faulty])]
                subject = counted(len(names), "run is", "runs are")
                faults.append(f"{subject} {words} in {side.name}: {some_of(names, _MOST_NAMED)}.")
                sound &= ~faulty
    return faults, sound


def _names(side: RunDigests, runs: Indices) -> list[tuple[str, str]]:
    """The model and setting id of each run. Equal strings are shared, to save memory."""
    batches = np.split(runs, range(BATCH_ROWS, len(runs), BATCH_ROWS))
    found, models = DistinctKeys(), np.array(side.scope.models, dtype=object)
    for rows in batches:
        found.add(side.settings[rows])
    met, names = RecurringKeys(found.in_order()), list[tuple[str, str]]()
    slots = [met.slots(side.settings[rows]) for rows in batches]
    ids = ids_of(found.in_order().keys[np.argsort(met.slot_of)]).to_numpy(zero_copy_only=False)
    for rows, own in zip(batches, slots, strict=True):
        names += zip(models[side.models[rows]].tolist(), ids[own].tolist(), strict=True)
    return names


def _changes_by_run(
    sides: Sequence[RunDigests], runs: Sequence[Indices], examine: Examiner
) -> np.ndarray:
    """For each run, the change that was found in its case, or None."""
    digests = [side.digests[own] for side, own in zip(sides, runs, strict=True)]
    digests[-1] += _label_and_ticks(sides, runs)
    differing = np.flatnonzero(np.any([each != digests[0] for each in digests[1:]], axis=0))
    keys = sides[0].models[runs[0][differing]].astype(np.uint64)
    for each in digests:
        keys = mixed(keys) + each[differing]
    _, firsts, cases = np.unique(keys, return_index=True, return_inverse=True)
    # In the order in which they are stored, the runs of a path come together.
    order = np.argsort(runs[0][differing[firsts]])
    examples = [own[differing[firsts[order]]] for own in runs]

    of_cases, of_runs = np.full(len(order), None), np.full(len(runs[0]), None)
    of_cases[order] = list(_examine_in_groups(sides, examples, examine)) if len(order) else []
    of_runs[differing] = of_cases[cases]
    return of_runs


def _label_and_ticks(sides: Sequence[RunDigests], runs: Sequence[Indices]) -> Keys:
    """A digest of how they differ from the first side to the last, where both have them; or 0."""
    digests = np.zeros(len(runs[0]), dtype=np.uint64)
    for name in ("label", "ticks"):
        before, after = (sides[at].ends[name][runs[at]] for at in (0, -1))
        apart = np.flatnonzero((before != after) & (np.minimum(before, after) >= 0))
        digests[apart] += mixed(key_of(name, before[apart])) + key_of(name, after[apart])
    return digests


def _examine_in_groups(
    sides: Sequence[RunDigests], runs: Sequence[Indices], examine: Examiner
) -> Iterator[Change | None]:
    """Examine these runs, in groups that fit in memory. Each side is read once more, in stored
    order, and sorted into those groups through a spill file."""
    lengths = np.max([side.iterations[own] for side, own in zip(sides, runs, strict=True)], axis=0)
    groups = (lengths + _ROWS_PER_RUN).cumsum() // ROWS_AT_ONCE
    with ExitStack() as stack:
        spills = {side: stack.enter_context(open_spill_file()) for side in sides}
        for side, own in zip(sides, runs, strict=True):
            side.spill_runs(own, groups, spills[side])
        for group, size in zip(*np.unique(groups, return_counts=True), strict=True):
            loaded = []
            for side, spill in spills.items():
                ends, traces = (spill.table(name, int(group)) for name in ("runs", "traces"))
                if ends.num_rows != size:  # a retry removes failed runs
                    raise InputError(f"{side.name}: changed while it was being compared")
                loaded.append(LoadedRuns(ends, traces, side.paths))
            yield from examine(*loaded)
