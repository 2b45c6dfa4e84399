"""A folder at one moment: what its record lists, held against what is there."""

from collections.abc import Callable, Collection, Iterable
from errno import EISDIR, ENOENT
from functools import wraps
from typing import ParamSpec, Self

import numpy as np
import pyarrow as pa

from engine.support.errors import some_of
from sweep.store import schema
from sweep.store.folder import Folder, Location, Unreadable
from sweep.store.inference import inferred_record
from sweep.store.parquet import DATASETS, batches_in, parquet_file
from sweep.store.record import RECORDS, File, Record, crc_of, read_records, writer_of
from sweep.store.remote import Value, is_outage
from sweep.store.snapshot import MANIFEST, read_manifest
from sweep.store.tally import Tally

_FIRST_WITH_A_RECORD = 4
_NAMES_SHOWN = 3
_LOOKS = 5
_MOST_BEGINNINGS = 10
"""Someone may be taking each part away as it appears."""

Arguments = ParamSpec("Arguments")


def restart_if_a_part_goes(work: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Begin again if a part goes in the middle of the work, which must take its own inventory. So
    the end is the same as if the part had gone before."""

    @wraps(work)
    def persist(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        gone: list[str] = []
        while True:
            try:
                return work(*arguments, **keywords)
            except Unreadable as error:
                is_new = error.name.partition("/")[0] in DATASETS and str(error) not in gone
                gone.append(str(error))
                if not is_new or len(gone) >= _MOST_BEGINNINGS:
                    raise

    return persist


class Inventory:
    @restart_if_a_part_goes
    def __init__(self, location: Location | Folder) -> None:
        self.folder = folder = Folder.at(location)
        self.record = Record(files=[])
        """As it should now be written: merged files stand for those that they were made of."""
        self.is_inferred = False
        """Whether there was no record, so that names had to tell what belongs."""
        self.is_mixed = False
        """Whether the manifest and the record come from different copies, so that no run counts."""
        self.lost: dict[str, File] = {}
        """Committed, but missing or no longer with the same rows."""
        self.strangers: list[str] = []
        """Not committed, and perhaps someone's own."""
        self.leftovers: list[str] = []
        """Provably never committed."""
        self._sizes: dict[str, int] = {}
        self._lost_models: list[str] = []
        self.manifest = read_manifest(folder)
        if self.manifest.kind == "baseline" and self.manifest.files:
            return  # its manifest lists its files
        with folder.reading():
            found = read_records(folder)
            for _ in range(_LOOKS):
                self._survey(found)
                # What looks like damage may be a writer's work of a moment ago.
                if not self.damage:
                    break
                before, self.manifest = (self.manifest, found), read_manifest(folder)
                if before == (self.manifest, found := read_records(folder)):
                    break

    def files(self, dataset: str, without: Collection[str] = ()) -> list[str]:
        """Those that can be read, but for some parts. Traces without their runs are left out."""
        if self.manifest.files:
            return [name for name in self.manifest.files if name.startswith(f"{dataset}/")]
        gone = {*without, *(file.part for file in self.lost.values() if file.dataset == "runs")}
        return [
            file.name
            for file in self.record.files
            if file.dataset == dataset and file.name not in self.lost
            if dataset == "points" or file.part not in gone
        ]

    @property
    def damage(self) -> list[str]:
        """In words, if there is any."""
        findings = {
            "missing": [name for name in self.lost if name not in self._sizes] + self._lost_models,
            "unreadable, or not as committed": [name for name in self.lost if name in self._sizes],
            "not of this sweep, and left out": self.strangers,
        }
        if self.is_inferred and self._sizes and self.manifest.format >= _FIRST_WITH_A_RECORD:
            findings["missing or unreadable, so that damage may go unseen"] = [f"{RECORDS}/"]
        if self.is_mixed:
            findings["from different copies, so that no run counts"] = [MANIFEST, f"{RECORDS}/"]
        return [
            f"{self.folder} is damaged: {some_of(names, _NAMES_SHOWN)} "
            f"{'are' if names[1:] else 'is'} {finding}."
            for finding, names in findings.items()
            if names
        ]

    def complete(self) -> Self:
        """For a writer, which has mended the folder and relies on all that it then held."""
        for name in self.lost:
            raise self.folder.unreadable(name, "it went or changed while this command ran")
        return self

    def found(self, name: str, part: str) -> File:
        """A file as it now is. It has no tally if it cannot be read whole."""
        tally, crc = _tally_of(self.folder, name), crc_of(self.folder, name)
        return File(name=name, part=part, size=self._sizes[name], tally=tally, crc=crc)

    def _survey(self, records: list[Record]) -> None:
        self._sizes = {
            name: size
            for dataset in DATASETS
            for name, size in self.folder.files_below(dataset).items()
            if name.endswith(".parquet")
        }
        writer = self.manifest.writer
        record = next((each for each in records if each.goes_with(writer)), None)
        has_commits = any(any(each.writers.values()) for each in records)
        self.is_mixed = bool(writer and not record and has_commits)
        self.is_inferred = not (record or self.is_mixed)
        if self.is_inferred:
            # A manifest that names no writer is older than any part that does.
            sizes = {
                name: size for name, size in self._sizes.items() if writer or not writer_of(name)
            }
            record = inferred_record(self.folder, sizes, self.manifest.traces)
        record = record or Record(files=[])
        self.lost = {}
        files = [now for file in record.files for now in self._as_it_is(file, record.pending)]
        self.record = Record(files=files, writers=record.writers)
        unlisted = sorted(self._sizes.keys() - {file.name for file in files})
        # Once rows are lost, a name proves nothing: they may have been moved under it.
        self.leftovers = [name for name in unlisted if record.disowns(name) and not self.lost]
        self.strangers = [name for name in unlisted if name not in self.leftovers]
        self._lost_models = self._absent_models()
        for dataset in schema.LAYOUTS:
            self._accept_a_merge(dataset)

    def _absent_models(self) -> list[str]:
        """Of those that the last spec would store again."""
        models = (
            each for each in self.manifest.models.values() if each.current and not each.doubtful
        )
        names = {f"models/{each.digest}/{file}" for each in models for file in each.files}
        unseen = names - self.folder.files_below("models").keys() if names else names
        return [name for name in sorted(unseen) if not self.folder.exists(name)]

    def _as_it_is(self, file: File, pending: File | None) -> list[File]:
        successor = pending.tally if pending and pending.name == file.name else None
        size = self._sizes.get(file.name)
        if size is None and successor == Tally():
            return []
        is_same = size == file.size and successor is None
        if is_same and (file.crc is None or crc_of(self.folder, file.name) in (None, file.crc)):
            return [file]
        found = None if size is None else self.found(file.name, file.part)
        if found and found.tally and found.tally in (file.tally, successor):
            return [found]
        self.lost[file.name] = file
        return [file]

    def _accept_a_merge(self, dataset: str) -> None:
        """Strange files take the place of missing ones if they hold just the same rows."""
        old = [file for file in self.lost.values() if file.dataset == dataset]
        new = [name for name in self.strangers if name.startswith(f"{dataset}/")]
        new += [file.name for file in old if file.name in self._sizes]  # merged into one of them
        if not (old and new):
            return
        joined, part = {file.part for file in old if dataset != "points"}, old[0].part
        merged = [self.found(name, part) for name in new]
        tallies = [file.tally for file in merged]
        expected, found = _sum(file.tally for file in old), _sum(tallies)
        if None in tallies or found.rows != expected.rows:
            return
        if found.checksum != expected.checksum and not self.is_inferred:
            return
        self.record.files = [
            file.model_copy(update={"part": part}) if file.part in joined else file
            for file in self.record.files
            if file not in old
        ] + merged
        still_lost = self.lost.keys() - {file.name for file in old}
        self.lost = {file.name: file for file in self.record.files if file.name in still_lost}
        self.strangers = [name for name in self.strangers if name not in new]


def _tally_of(folder: Folder, name: str) -> Tally | None:
    """None for a file that is not sound Parquet, or not laid out as its dataset is."""
    dataset, tally, previous = name.partition("/")[0], Tally(), 0
    try:
        with parquet_file(folder, name) as file:
            if not schema.is_laid_out_as(dataset, file.schema_arrow):
                return None
            for batch in batches_in(file, None):
                tally += Tally.of(batch)
                if dataset == "traces":  # a run's rows must still stand together
                    steps = np.append(previous, batch["iteration"].to_numpy(zero_copy_only=False))
                    if ((np.diff(steps) != 1) & (steps[1:] != 1)).any():
                        return None
                    previous = steps[-1]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if is_outage(error) or getattr(error, "errno", None) not in (None, ENOENT, EISDIR):
            raise  # which says nothing about the file
        return None
    return tally


def _sum(tallies: Iterable[Tally | None]) -> Tally:
    return sum(filter(None, tallies), Tally())
