"""The work and the answers of chosen settings on chosen models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis import quality
from sweep.analysis.columns import among, numbers, places_in
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.schema import keys_of


@dataclass(frozen=True)
class Scores:
    """A row per setting and a column per model. Work is NaN where a run failed or is missing."""

    work: Floats
    perfect: Floats
    """The work of the earliest accurate stop on the same path, or NaN if it has none."""
    false: Flags
    solved: Flags
    """Accurate; or converged, in a sweep without labels."""
    cost: Floats
    ticks: Floats
    """All that the run and its label took."""
    best: Floats
    """Per model, the least cost of these runs' paths and the reference."""

    def of(self, rows: Indices | slice, models: Indices | slice) -> "Scores":
        return self._made(lambda name: getattr(self, name)[rows][:, models], self.best[models])

    def above(self, other: "Scores") -> "Scores":
        """With more settings."""
        return self._joined(other, np.vstack, np.minimum(self.best, other.best))

    def beside(self, other: "Scores") -> "Scores":
        """With more models."""
        return self._joined(other, np.hstack, np.append(self.best, other.best))

    def _joined(self, other: "Scores", stack: Callable[..., Any], best: Floats) -> "Scores":
        return self._made(lambda name: stack((getattr(self, name), getattr(other, name))), best)

    def _made(self, matrix: Callable[[str], Any], best: Floats) -> "Scores":
        names = (each.name for each in fields(self) if each.name != "best")
        return Scores(best=best, **{name: matrix(name) for name in names})


def read_scores(reader: Reader, keys: Keys, models: Sequence[str], work: str) -> Scores:
    distinct, rows = np.unique(keys, return_inverse=True)
    shape, labelled = (len(distinct), len(models)), reader.snapshot.gap is not None
    amounts, perfect = np.full((2, *shape), np.nan)
    false, solved, found = np.zeros((3, *shape), dtype=np.bool_)
    cost, ticks = np.full(shape, np.inf), np.zeros(shape)
    bests = quality.Bests(len(models), labelled)
    names = ["model", "setting", "converged", "ticks", "path_ticks", work, f"perfect_{work}"]
    for file in reversed(reader.files("runs")):  # what was just asked for is in the last
        if found.all():
            break
        for batch in reader.batches_of(file, list(dict.fromkeys([*names, *quality.COLUMNS]))):
            stored = keys_of(batch["setting"])
            row = np.minimum(np.searchsorted(distinct, stored), len(distinct) - 1)
            column = places_in(batch["model"], list(models))
            if not (wanted := (distinct[row] == stored) & (column >= 0)).any():
                continue
            batch, cell = batch.filter(wanted), (row[wanted], column[wanted])
            amounts[cell], perfect[cell] = numbers(batch[work]), numbers(batch[f"perfect_{work}"])
            found[cell], false[cell] = True, quality.falsely_stopped(batch)
            solved[cell] = (
                among(batch["label"], "accurate") if labelled else numbers(batch["converged"]) == 1
            )
            cost[cell] = quality.costs_of(batch)
            ticks[cell] = np.fmax(np.fmax(numbers(batch["ticks"]), numbers(batch["path_ticks"])), 0)
            bests.add(batch, cell[1])
    scores = Scores(amounts, perfect, false, solved, cost, ticks, bests.costs)
    return scores.of(rows, slice(None))
