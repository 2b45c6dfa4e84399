"""Rank the settings of an unfinished sweep, on models that all of them have been run on.

Totals over whatever is stored would favour the settings that happen to have more runs, or easier
ones. So a model's runs wait until it has every setting, and only then count.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from engine.support.arrays import Flags
from sweep.analysis import quality
from sweep.analysis.columns import as_floats
from sweep.analysis.current import Current, Rows, rows_of
from sweep.analysis.shared_runs import largest_block, part_of
from sweep.analysis.statistics import from_mean_log, shifted_log
from sweep.analysis.stored_settings import ControlValues, StoredSettings
from sweep.analysis.summary import RANKED_BY, outcome_digests, without_twins
from sweep.analysis.tables import Cell, Table, number_cell
from sweep.keys import SortedKeys

_SUMMED = ("finished", "successes", "at_reference", "log_work", "outcome")
_RUN = np.dtype(
    [
        ("place", np.int32),
        *((name, np.bool_) for name in _SUMMED[:3]),
        ("log_work", float),
        ("outcome", np.uint64),
        ("cost", float),
    ]
)
_CODEC = "lz4"

Totals = dict[str, np.ndarray]
"""A sum per setting, for each of `_SUMMED` and for the objective `lost`."""


class Leaders:
    """It is given each file once, in any order."""

    def __init__(self, current: Current, keys: SortedKeys) -> None:
        self._keys, self._values = keys, ControlValues(current, keys)
        self._models, self._labelled = len(current.models), current.snapshot.gap is not None
        self._gap = current.snapshot.gap or quality.AT_REFERENCE
        self._bests = quality.BestCosts(self._models, self._labelled)
        self._runs = np.zeros(self._models, dtype=np.int64)
        self._waiting: dict[int, list[tuple[bytes, int]]] = defaultdict(list)
        """By model, compressed arrays of `_RUN`, with their sizes. Every model may be under way."""
        self._totals, self._summed = self._zeros(), 0
        """Over the models that have every setting, and how many those are."""

    def add(self, current: Current, files: Sequence[str]) -> None:
        self._values.add(current, files)
        for rows in rows_of(current, [*RANKED_BY, *quality.COSTS, "label"], files):
            self._bests.add(rows.batch, rows.models)
            order = np.argsort(rows.models, kind="stable")
            models, firsts = np.unique(rows.models[order], return_index=True)
            pieces = np.split(self._figures(rows)[order], firsts[1:])
            for model, runs in zip(models.tolist(), pieces, strict=True):
                packed = pa.compress(runs.tobytes(), _CODEC, asbytes=True)
                self._waiting[model].append((packed, runs.nbytes))
                self._runs[model] += len(runs)
            self._sum_into(self._totals, whole := models[self._runs[models] == len(self._keys)])
            self._summed += len(whole)
            for model in whole:
                del self._waiting[model]

    def table(self, most: int) -> Table | None:
        """The best settings so far, once there are any runs."""
        totals, shared = self._totals, np.ones(len(self._keys), dtype=np.bool_)
        if not (models := self._summed):
            if not self._waiting:
                return None
            (chosen, shared), totals = largest_block(self._runs, self._settings_of), self._zeros()
            self._sum_into(totals, chosen)
            models = len(chosen)
        settings, seen = StoredSettings(self._values), self._values.seen
        totals = {name: each[seen] for name, each in totals.items()}
        with np.errstate(invalid="ignore"):
            work = np.round(from_mean_log(totals["log_work"] / totals["finished"]), 9)
        lost = np.round(totals["lost"] / models, 9) * settings.paths_vary
        order = settings.best_first(lost, totals["successes"], totals["at_reference"], work)
        outcomes = totals["outcome"] + settings.solver_of.astype(np.uint64)
        rows: list[list[Cell]] = [
            [
                rank,
                settings.id_of(place),
                int(totals["successes"][place]),
                int(totals["at_reference"][place]),
                number_cell(lost[place], ".2%"),
                number_cell(work[place], ".2f"),
                settings.name_of(place),
            ]
            for rank, place in enumerate(
                without_twins(order[shared[seen][order]], outcomes)[:most].tolist(), start=1
            )
        ]
        table = Table(
            name="leaders",
            title=f"Leading, of {part_of(int(shared.sum()), len(shared), 'setting')} on the same "
            f"{part_of(models, self._models, 'model')}",
            note="",
            columns=[
                *("rank", "setting", "accurate" if self._labelled else "converged"),
                *("at reference", "objective lost", "iterations", "controls"),
            ],
            rows=rows,
        )
        return table.without(
            *["objective lost"] * (not settings.paths_vary),
            *["at reference"] * (not totals["at_reference"].any()),
        )

    def _settings_of(self, model: int) -> Flags:
        own = np.zeros(len(self._keys), dtype=np.bool_)
        own[self._waiting_runs(model)["place"]] = True
        return own

    def _figures(self, rows: Rows) -> np.ndarray:
        batch, runs = rows.batch, np.empty(len(rows.keys), _RUN)
        runs["place"], runs["outcome"] = self._keys.find(rows.keys), outcome_digests(rows)
        work = as_floats(batch["iterations"])
        runs["finished"] = finished = ~np.isnan(work)
        runs["successes"] = quality.succeeded(batch, self._labelled)
        runs["at_reference"], runs["cost"] = quality.at_reference(batch), quality.costs_of(batch)
        runs["log_work"] = np.where(finished, shifted_log(work), 0)
        return runs

    def _waiting_runs(self, model: int) -> np.ndarray:
        pieces = (pa.decompress(*each, _CODEC) for each in self._waiting[model])
        return np.frombuffer(b"".join(pieces), _RUN)

    def _zeros(self) -> Totals:
        kinds = dict.fromkeys(_SUMMED[:3], np.int32) | {"outcome": np.uint64}
        return {
            name: np.zeros(len(self._keys), kinds.get(name, float)) for name in (*_SUMMED, "lost")
        }

    def _sum_into(self, totals: Totals, models: np.ndarray) -> None:
        for model, best in zip(models.tolist(), self._bests.costs_of(models), strict=True):
            runs = self._waiting_runs(model)
            places = runs["place"].astype(np.int64)
            for name in _SUMMED:
                totals[name][places] += runs[name]
            totals["lost"][places] += quality.lost(runs["cost"], best, self._gap)
