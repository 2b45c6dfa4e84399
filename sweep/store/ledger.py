"""What a folder already holds, and whether a spec may be added to it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.support.arrays import Flags
from engine.support.errors import InputError, some_of
from sweep.spec.ids import Keys
from sweep.spec.reader import Spec
from sweep.store.folder import STAGING, Folder
from sweep.store.lock import LOCK
from sweep.store.manifest import MANIFEST, Manifest, read_manifest
from sweep.store.results import Reader
from sweep.store.schema import FAILED, keys_of
from sweep.store.writer import write_table
from sweep.version import differences


def existing_manifest(folder: Folder) -> Manifest | None:
    """None for a new or empty folder. A folder that holds anything else is refused."""
    with folder.reading():
        names = folder.sizes().keys() - {LOCK, STAGING, "lost+found"}
    if names and MANIFEST not in names:
        raise InputError(f"{folder}: not empty, and not a sweep's results; choose another folder")
    return read_manifest(folder) if names else None


def check_compatible(folder: Folder, old: Manifest, new: Manifest) -> None:
    """Refuse to mix results that were not made in the same way."""
    causes = {
        f"it holds a {old.kind}, not a {new.kind}": old.kind != new.kind,
        f"the engine has changed ({', '.join(differences(old.engine, new.engine))})": (
            old.engine != new.engine
        ),
        "`traces` has changed": old.traces != new.traces,
        "`labels` or `gap` has changed": old.gap != new.gap,
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f"{folder}: cannot be extended: {cause}; choose another folder")


def stale_models(
    folder: Folder, old: Manifest, spec: Spec, ledger: "Ledger", refresh: bool
) -> list[str]:
    """Those whose results were made for another model, reference or callback. That takes a
    `refresh`."""
    callbacks = {
        each and (each.fingerprint or each.digest) for each in (old.callback, spec.callback)
    }
    if len(callbacks) > 1 and (solved := list(filter(ledger.has_results, old.models))):
        _need_refresh(folder, "the callback has changed", refresh)
        return solved
    edited, referenced = [], []
    for source in spec.models:
        before = old.models.get(source.name)
        if before is None or source.error or not ledger.has_results(source.name):
            continue
        if before.digest != source.digest:
            edited.append(source.name)
        elif before.reference != spec.references.get(source.name):
            referenced.append(source.name)
    if edited or referenced:
        causes = [
            f"{what}{'s' * (len(names) > 1)} {some_of(names)} {'have' if names[1:] else 'has'} "
            "changed"
            for what, names in (("model", edited), ("the reference of model", referenced))
            if names
        ]
        _need_refresh(folder, ", and ".join(causes), refresh)
    return edited + referenced


def _need_refresh(folder: Folder, cause: str, refresh: bool) -> None:
    if not refresh:
        raise InputError(
            f"{folder}: {cause} since the results were made; add --refresh (in Python, "
            "refresh=True) to redo just what is stale, or choose another folder"
        )


class Ledger:
    """Which of a spec's runs are done, at one bit each."""

    def __init__(self, keys: Keys, reader: Reader | None) -> None:
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]
        self._done: dict[str, np.ndarray] = {}
        self._rows = Counter[str]()
        for batch in reader.batches("runs", ["model", "setting", "stop"]) if reader else ():
            self._enter(batch.filter(pc.not_equal(batch["stop"], FAILED)))

    def _enter(self, batch: pa.RecordBatch) -> None:
        positions, asked = self._find(keys_of(batch["setting"]))
        models = batch["model"].dictionary_encode()
        numbers = models.indices.to_numpy()
        for number, model in enumerate(models.dictionary.to_pylist()):
            if model not in self._done:
                self._done[model] = np.zeros((len(self._order) + 7) // 8, dtype=np.uint8)
            own = numbers == number
            self._rows[model] += int(np.count_nonzero(own))
            done = positions[asked & own]
            np.bitwise_or.at(self._done[model], done >> 3, (128 >> (done & 7)).astype(np.uint8))

    def _find(self, keys: Keys) -> tuple[np.ndarray, Flags]:
        places = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return self._order[places], self._sorted[places] == keys

    @property
    def rows(self) -> int:
        """Runs in the folder that did not fail, whether or not the spec asks for them."""
        return self._rows.total()

    def has_results(self, model: str) -> bool:
        return model in self._done

    def forget(self, models: Iterable[str]) -> None:
        for model in models:
            del self._done[model], self._rows[model]

    def lacking(self, model: str) -> Flags | None:
        """Per setting, whether its run is still to do; None if all are."""
        if model not in self._done or not self._done[model].any():
            return None
        lacking: Flags = np.unpackbits(self._done[model], count=len(self._order)) == 0
        return lacking

    def forget_failures(self, reader: Reader, models: list[str]) -> int:
        """Remove the failed runs that are about to be tried again. Return how many others stay."""
        folder, staying = reader.folder, 0
        for name in (each for each in reader.files("runs") if "/failed-" in each):
            with folder.reading(name):
                runs = pq.read_table(pa.BufferReader(folder.read(name)))
            _, asked = self._find(keys_of(runs["setting"]))
            again = asked & np.isin(runs["model"].to_numpy(), models)
            staying += int(np.count_nonzero(~again))
            if again.all():
                folder.delete(name)
            elif again.any():
                write_table(folder, name, runs.filter(~again))
        return staying
