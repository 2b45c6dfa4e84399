"""One pass over a side of a comparison: a digest of each run, and whether it is stored whole."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from engine.support.arrays import Flags, Indices, Integers
from sweep.analysis.columns import indices_in
from sweep.regression.batches import Shelves, batches_of, ranges, stretches
from sweep.regression.compare import RUN_FIELDS, TRACE_FIELDS
from sweep.regression.paths import Paths
from sweep.spec.ids import Keys, mixed
from sweep.store.digests import Lookup, row_digests
from sweep.store.reader import Reader
from sweep.store.schema import keys_of

Batches = Callable[[str, Sequence[str]], Iterator[pa.RecordBatch]]
"""Some columns of a dataset."""


@dataclass(frozen=True)
class Scope:
    """What the sides of a comparison have in common."""

    models: list[str]
    fields: list[str]
    """Of traces."""

    @classmethod
    def of(cls, *readers: Reader) -> Self:
        fields = list(TRACE_FIELDS) if all(each.files("traces") for each in readers) else []
        for layout in (each.layout("traces") for each in readers):
            fields = [name for name in fields if name in layout.names]
        return cls(readers[0].models, fields)

    def columns(self, dataset: str) -> list[str]:
        own = RUN_FIELDS if dataset == "runs" else ("iteration", *self.fields)
        return ["model", "setting", *own]


class Census:
    """Arrays have an entry per row of `runs`, and a run is known by its first row. Runs with equal
    digests hold the same, as far as a comparison looks: result, trace and whole path."""

    def __init__(
        self, name: str, scope: Scope, batches: Batches, paths: Paths, is_traced: bool
    ) -> None:
        self.name, self.scope, self.paths, self._batches = name, scope, paths, batches
        pieces = map(self._of_runs, batches("runs", scope.columns("runs")))
        self.models, self.settings, self.iterations, self.digests = map(
            np.concatenate, zip(*pieces, strict=True)
        )
        self._lookup = Lookup(self._identities(self.models, self.settings))
        self.firsts = self.find(self.models, self.settings)
        """The first row of the same run."""
        self.repeated: Flags = np.zeros(len(self), dtype=np.bool_)
        self.repeated[self.firsts[self.firsts != np.arange(len(self))]] = True

        covered = np.zeros(len(self), dtype=np.uint64)
        for rows in batches("traces", scope.columns("traces")):
            self._add_traces(rows, covered)
        self.badly_traced: Flags = (covered != _mark(self.iterations)) & (is_traced | (covered > 0))
        """Whether rows of a trace are missing, or there twice. A calibration traces few runs."""

    @classmethod
    def of(cls, reader: Reader, name: str, scope: Scope, shelves: Shelves) -> Self:
        batches, paths = partial(batches_of, reader), Paths(reader, shelves)
        return cls(name, scope, batches, paths, reader.snapshot.traces)

    def __len__(self) -> int:
        return len(self.settings)

    def find(self, models: Integers, settings: Keys) -> Indices:
        """The runs of these settings, and of the models at these places in the scope; or −1."""
        return self._lookup(self._identities(models, settings))

    def shelve(self, runs: Indices, groups: Indices, shelves: Shelves) -> None:
        """Read again, and put the rows of each of these runs under its group, with its place among
        them as the column `case`. A run may be asked for more than once."""
        order = np.argsort(runs)
        wanted = runs[order]
        for dataset in ("runs", "traces") if self.scope.fields else ("runs",):
            for rows in self._batches(dataset, self.scope.columns(dataset)):
                owners, firsts, lengths = self._owners(rows)
                begins = wanted.searchsorted(owners)
                uses = wanted.searchsorted(owners, "right") - begins
                cases = order[ranges(begins, uses)]
                firsts, lengths = np.repeat(firsts, uses), np.repeat(lengths, uses)
                for group in np.unique(of_cases := groups[cases]).tolist():
                    own = of_cases == group
                    taken = rows.take(ranges(firsts[own], lengths[own]))
                    column = pa.array(np.repeat(cases[own], lengths[own]))
                    shelves.put(dataset, group, taken.append_column("case", column))

    def _identities(self, models: Integers, settings: Keys) -> Keys:
        """The model is in the first bits: a search among its runs alone stays in the cache."""
        bits = len(self.scope.models).bit_length()
        return np.asarray(((models + 1).astype(np.uint64) << (64 - bits)) | (settings >> bits))

    def _of_runs(self, rows: pa.RecordBatch) -> tuple[Integers, Keys, Integers, Keys]:
        iterations = rows["iterations"].fill_null(0).to_numpy().astype(np.int32)
        digests = row_digests(rows, RUN_FIELDS) + self.paths.digests(rows)
        return *self._names(rows), iterations, digests

    def _add_traces(self, rows: pa.RecordBatch, covered: Keys) -> None:
        """Everything is a sum over rows, so that neither their order nor their batches matter."""
        owners, firsts, lengths = self._owners(rows)
        known = owners >= 0
        if fields := self.scope.fields:
            digests = np.add.reduceat(row_digests(rows, ["iteration", *fields]), firsts)
            np.add.at(self.digests, owners[known], digests[known])
        # These add up to the mark of a run's last iteration only if they cover each one once.
        before = rows["iteration"].to_numpy()[firsts] - 1
        np.add.at(covered, owners[known], (_mark(before + lengths) - _mark(before))[known])

    def _owners(self, rows: pa.RecordBatch) -> tuple[Indices, Indices, Indices]:
        """The run, first row and length of each stretch of one run's successive iterations."""
        firsts, lengths = np.arange(rows.num_rows), np.ones(rows.num_rows, dtype=np.int64)
        if "iteration" in rows.schema.names:
            offsets = rows["iteration"].to_numpy() - firsts
            firsts, lengths = stretches(rows["model"], rows["setting"], offsets)
        names = self._names(rows.select(["model", "setting"]).take(firsts))
        return self.find(*names), firsts, lengths

    def _names(self, rows: pa.RecordBatch) -> tuple[Integers, Keys]:
        models = indices_in(rows["model"].cast(pa.string()), self.scope.models)
        return models.astype(np.int32), keys_of(rows["setting"])


def _mark(iterations: Integers) -> Keys:
    """A well-mixed number for each, and 0 for 0."""
    return mixed(iterations.astype(np.uint64))
