"""The runs that the last spec asks for. The others stay stored, but would spoil a ranking."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags, Indices
from engine.support.errors import counted, some_of
from sweep.analysis.columns import Numbering
from sweep.analysis.lookup import Lookup
from sweep.keys import DistinctKeys, RecurringKeys, SortedKeys
from sweep.spec.ids import Keys
from sweep.store.documents import settings_in
from sweep.store.folder import Folder, Location
from sweep.store.reader import Reader
from sweep.store.schema import keys_of, plain
from sweep.store.snapshot import CALIBRATION

_REPEATED = ("model", "path", "solver", "stop", "status", "label", "error")


class Rows(NamedTuple):
    """A batch, whose repeated text may be dictionaries, with its names as numbers."""

    batch: pa.RecordBatch
    models: Indices
    """Into the reader's `models`, or −1."""
    keys: Keys
    """Of the settings."""

    def only(self, wanted: Flags) -> "Rows":
        if wanted.all():
            return self
        return Rows(self.batch.filter(wanted), self.models[wanted], self.keys[wanted])


def stored_rows(reader: Reader, files: Sequence[str], columns: Sequence[str]) -> Iterator[Rows]:
    """All rows in these files of `runs` or `traces`, whether or not the spec asks for them."""
    numbers, columns = Numbering(reader.models), list(dict.fromkeys(["model", "setting", *columns]))
    for name in files:
        coded = (*_REPEATED, "setting") if name.startswith("traces/") else _REPEATED
        for batch in reader.batches_of(name, columns, coded):
            yield Rows(batch, numbers(batch["model"]), keys_of(batch["setting"]))


def rows_of(
    reader: Reader, columns: Sequence[str], files: Sequence[str] | None = None
) -> Iterator[Rows]:
    """The reader's runs, or its rows in these files. Of a `Current`, only those that count."""
    for rows in stored_rows(reader, reader.files("runs") if files is None else files, columns):
        rows = rows.only(reader.asks_for(rows)) if isinstance(reader, Current) else rows
        if len(rows.keys):
            yield rows


def runs_with(reader: Reader, keys: Keys, columns: Sequence[str]) -> Iterator[tuple[Indices, Rows]]:
    """The runs of a few settings on the reader's models, with each one's index in `keys`."""
    index_of = Lookup(keys)
    for rows in stored_rows(reader, reader.files("runs"), columns):
        if (wanted := ((indices := index_of(rows.keys)) >= 0) & (rows.models >= 0)).any():
            yield indices[wanted], rows.only(wanted)


class Current(Reader):
    """Its `batches` hold only those runs. Without a list of settings, every setting counts."""

    def __init__(self, source: Reader | Location | Folder) -> None:
        super().__init__(source)
        self.models = [name for name, each in self.snapshot.models.items() if each.current]
        self.settings = None if (keys := settings_in(self)) is None else SortedKeys(keys)
        self._listed = None if self.settings is None else RecurringKeys(self.settings)

    @property
    def awaits_calibration(self) -> bool:
        """Whether it is a calibration that has not yet chosen a setting."""
        is_calibration = self.snapshot.kind == "calibration"
        return is_calibration and (self.snapshot.calibrating or not self.document(CALIBRATION))

    def narrowed(self, models: Sequence[str], settings: Keys | None = None) -> "Current":
        """To these models, and to the settings with these sorted keys, listed or not."""
        narrow = copy(self)
        narrow.models = list(models)
        if settings is not None:
            narrow.settings = SortedKeys(settings)
            narrow._listed = RecurringKeys(narrow.settings)
        return narrow

    def batches(self, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for rows in rows_of(self, columns, self.files(dataset)):
            yield plain(rows.batch.select(columns))

    def asks_for(self, rows: Rows) -> Flags:
        return (rows.models >= 0) & self.has_settings(rows.keys)

    def has_settings(self, keys: Keys) -> Flags:
        if self._listed is None:
            return np.ones(len(keys), dtype=np.bool_)
        return self._listed.slots(keys) >= 0

    def notices(self, runs: int) -> list[str]:
        """What is left out, where there are this many `runs` in the batches, or is in doubt."""
        left_out = LeftOut()
        if self.snapshot.kind != "calibration" and stored_count(self) > runs:
            for rows in stored_rows(self, self.files("runs"), []):
                left_out.add(self, rows.only(~self.asks_for(rows)))
        return self.notices_with(left_out)

    def notices_with(self, left_out: "LeftOut") -> list[str]:
        notices, stored = list(self.damage), self.snapshot.models
        # A calibration runs many settings on some models only.
        if left_out.runs and self.snapshot.kind != "calibration":
            notices.append(str(left_out))
        if self.awaits_calibration:
            notices.append("The calibration has not ended, so these runs choose no setting yet.")
        if doubtful := [name for name in self.models if stored[name].doubtful]:
            notices.append(f"The runs of {some_of(doubtful)} may be stale: the last build failed.")
        if halved := [name for name, each in self.snapshot.solvers.items() if each.doubtful]:
            notices.append(f"The runs of {some_of(halved)} are stale, and partly removed.")
        return notices


def keys_in(reader: Reader) -> SortedKeys:
    """Of the settings that the folder lists, or else of all that it has runs of."""
    if isinstance(reader, Current) and reader.settings is not None:
        return reader.settings
    found = DistinctKeys()
    for rows in rows_of(reader, []):
        found.add(rows.keys)
    return found.in_order()


def stored_count(reader: Reader) -> int:
    """As `reader.count("runs")`, but from the snapshot if it tells: footers can be large."""
    files = [file for file in reader.snapshot.data if file.dataset == "runs"]
    if reader.snapshot.discarded or not all(file.checksum for file in files):
        return reader.count("runs")
    return reader.snapshot.totals()["runs"].rows


class LeftOut:
    """Counts the runs that the spec does not ask for, and the models and settings that it lacks."""

    def __init__(self) -> None:
        self.runs, self._models, self._settings = 0, set[str](), DistinctKeys()

    def add(self, current: Current, rows: Rows) -> None:
        self.runs += len(rows.keys)
        self._models.update(pc.unique(rows.batch["model"].filter(rows.models < 0)).to_pylist())
        self._settings.add(rows.keys[~current.has_settings(rows.keys)])

    def __str__(self) -> str:
        counts = {"model": len(self._models), "setting": len(self._settings.in_order())}
        gone = " and ".join(counted(count, kind) for kind, count in counts.items() if count)
        return (
            f"Left out of rankings and reports: {counted(self.runs, 'stored run')}, "
            f"of {gone} no longer in the spec."
        )
