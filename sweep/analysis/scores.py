"""Read the work and the quality of chosen settings on chosen models, as matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis import quality
from sweep.analysis.columns import as_floats, indices_in, is_in
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.schema import keys_of


@dataclass(frozen=True)
class Scores:
    """Matrices with a row per setting and a column per model."""

    work: Floats
    """NaN where a run failed or is missing."""
    perfect: Floats
    """The work of the earliest accurate stop on the same path, or NaN if it has none."""
    false: Flags
    """Whether the run stopped falsely."""
    solved: Flags
    """Whether the run is labelled accurate; in a sweep without labels, whether it converged."""
    cost: Floats
    ticks: Floats
    """The ticks that the run took, with any further ones to label it."""
    best: Floats
    """A vector: for each model, the least cost that these runs' paths or the reference reached."""

    def of(self, rows: Indices | slice, models: Indices | slice) -> "Scores":
        """The scores of some of the settings on some of the models."""
        return self._from_matrices(
            lambda name: getattr(self, name)[rows][:, models], self.best[models]
        )

    def with_settings(self, other: "Scores") -> "Scores":
        """These scores, with the rows of further settings appended."""
        return self._joined(other, np.vstack, np.minimum(self.best, other.best))

    def with_models(self, other: "Scores") -> "Scores":
        """These scores, with the columns of further models appended."""
        return self._joined(other, np.hstack, np.append(self.best, other.best))

    def _joined(self, other: "Scores", stack: Callable[..., Any], best: Floats) -> "Scores":
        return self._from_matrices(
            lambda name: stack((getattr(self, name), getattr(other, name))), best
        )

    def _from_matrices(self, matrix: Callable[[str], Any], best: Floats) -> "Scores":
        names = (each.name for each in fields(self) if each.name != "best")
        return Scores(best=best, **{name: matrix(name) for name in names})


def read_scores(reader: Reader, keys: Keys, models: Sequence[str], work: str) -> Scores:
    """The scores of the settings with these keys. `work` names the column that measures work."""
    distinct, rows = np.unique(keys, return_inverse=True)
    shape, labelled = (len(distinct), len(models)), reader.snapshot.gap is not None
    amounts, perfect = np.full((2, *shape), np.nan)
    false, solved, found = np.zeros((3, *shape), dtype=np.bool_)
    cost, ticks = np.full(shape, np.inf), np.zeros(shape)
    bests = quality.BestCosts(len(models), labelled)
    names = ["model", "setting", "converged", "ticks", "path_ticks", work, f"perfect_{work}"]
    for file in reversed(reader.files("runs")):  # what was just asked for is in the last
        if found.all():
            break
        for batch in reader.batches_of(file, list(dict.fromkeys([*names, *quality.COLUMNS]))):
            stored = keys_of(batch["setting"])
            row = np.minimum(np.searchsorted(distinct, stored), len(distinct) - 1)
            column = indices_in(batch["model"], list(models))
            if not (wanted := (distinct[row] == stored) & (column >= 0)).any():
                continue
            batch, cell = batch.filter(wanted), (row[wanted], column[wanted])
            amounts[cell], perfect[cell] = (
                as_floats(batch[work]),
                as_floats(batch[f"perfect_{work}"]),
            )
            found[cell], false[cell] = True, quality.falsely_stopped(batch)
            solved[cell] = (
                is_in(batch["label"], "accurate")
                if labelled
                else as_floats(batch["converged"]) == 1
            )
            cost[cell] = quality.costs_of(batch)
            ticks[cell] = np.fmax(
                np.fmax(as_floats(batch["ticks"]), as_floats(batch["path_ticks"])), 0
            )
            bests.add(batch, cell[1])
    scores = Scores(amounts, perfect, false, solved, cost, ticks, bests.costs)
    return scores.of(rows, slice(None))
