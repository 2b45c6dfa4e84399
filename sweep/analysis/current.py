"""The runs that the last spec asks for. The others stay stored, but would spoil a ranking."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags
from engine.support.errors import some_of
from sweep.spec.ids import Keys
from sweep.store.documents import settings_in
from sweep.store.folder import Folder, Location
from sweep.store.reader import Reader
from sweep.store.schema import keys_of
from sweep.store.snapshot import CALIBRATION


class Current(Reader):
    """Its `batches` hold only those runs. Without a list of settings, every setting counts."""

    def __init__(self, source: Reader | Location | Folder) -> None:
        super().__init__(source)
        self.models = [name for name, each in self.snapshot.models.items() if each.current]
        self.settings = settings_in(self)
        self._names = pa.array(self.models, pa.string())

    @property
    def awaits_calibration(self) -> bool:
        """Whether it is a calibration that has not yet chosen a setting."""
        is_calibration = self.snapshot.kind == "calibration"
        return is_calibration and (self.snapshot.calibrating or not self.document(CALIBRATION))

    def narrowed(self, models: Sequence[str], also: Keys | None = None) -> "Current":
        """To these models, and widened by some settings."""
        narrow = copy(self)
        narrow.models, narrow._names = list(models), pa.array(models, pa.string())
        if self.settings is not None and also is not None:
            narrow.settings = np.union1d(self.settings, also)
        return narrow

    def batches(self, dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for batch in super().batches(dataset, list(dict.fromkeys([*columns, "model", "setting"]))):
            wanted = self._has_model(batch) & self._has_setting(batch)
            if wanted.any():
                yield (batch if wanted.all() else batch.filter(wanted)).select(columns)

    def notices(self, runs: int) -> list[str]:
        """What is left out, where there are this many `runs` in the batches, or is in doubt."""
        others, stored = self.count("runs") - runs, self.snapshot.models
        if self.snapshot.kind == "calibration":  # it runs many settings on some models only
            others = 0
        notices = self.damage + ([self._left_out(others)] if others else [])
        if self.awaits_calibration:
            notices.append("The calibration has not ended, so these runs choose no setting yet.")
        if doubtful := [name for name in self.models if stored[name].doubtful]:
            notices.append(f"The runs of {some_of(doubtful)} may be stale: the last build failed.")
        if halved := [name for name, each in self.snapshot.solvers.items() if each.doubtful]:
            notices.append(f"The runs of {some_of(halved)} are stale, and partly removed.")
        return notices

    def _left_out(self, others: int) -> str:
        models, settings = set[str](), set[str]()
        for batch in super().batches("runs", ["model", "setting"]):
            models.update(pc.unique(batch["model"].filter(~self._has_model(batch))).to_pylist())
            settings.update(
                pc.unique(batch["setting"].filter(~self._has_setting(batch))).to_pylist()
            )
        gone = " and ".join(
            f"{len(names):,} {kind}{'s' * (len(names) > 1)}"
            for kind, names in (("model", models), ("setting", settings))
            if names
        )
        return (
            f"Left out of rankings and reports: {others:,} stored run{'s' * (others > 1)}, of "
            f"{gone} no longer in the spec."
        )

    def _has_model(self, batch: pa.RecordBatch) -> Flags:
        return np.asarray(pc.is_in(batch["model"], self._names).to_numpy(zero_copy_only=False))

    def _has_setting(self, batch: pa.RecordBatch) -> Flags:
        if self.settings is None:
            return np.ones(batch.num_rows, dtype=np.bool_)
        keys = keys_of(batch["setting"])
        found: Flags = self.settings.take(np.searchsorted(self.settings, keys), mode="clip") == keys
        return found
