"""Several solvers side by side, each at its best setting, and all by the same measures."""

from dataclasses import dataclass

import numpy as np

from engine.controls import DEFAULTS
from engine.incumbent import FEASIBLE
from engine.support.arrays import Flags, Floats
from sweep.analysis.columns import numbers, places_in
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.analysis.summary import AT_REFERENCE, Summary
from sweep.analysis.tables import Cell, Table, shown
from sweep.store.digests import Lookup
from sweep.store.results import Reader
from sweep.store.schema import keys_of

_OPTIMAL = DEFAULTS["validationtarget_k"]
_READ = ("infeasibility", "kkt", "reference_gap", "iterations", "seconds")


@dataclass(frozen=True)
class SideBySide:
    """A row per entrant, and a column per model."""

    names: dict[int, str]
    """By the place of the entrant's setting in the summary."""
    solved: Flags
    iterations: Floats
    milliseconds: Floats


def side_by_side(reader: Reader, summary: Summary) -> SideBySide:
    names = _entrants(summary)
    rows_of = Lookup(summary.keys[list(names)])
    found = {name: np.full((len(names), len(reader.models)), np.nan) for name in _READ}
    for batch in reader.batches("runs", ["model", "setting", *_READ]):
        rows = rows_of(keys_of(batch["setting"]))
        batch = batch.filter(rows >= 0)
        for name, values in found.items():
            values[rows[rows >= 0], places_in(batch["model"], reader.models)] = numbers(batch[name])
    is_good = (found["kkt"] <= _OPTIMAL) | (found["reference_gap"] <= AT_REFERENCE)
    solved = (found["infeasibility"] <= FEASIBLE) & is_good
    return SideBySide(names, solved, found["iterations"], 1000 * found["seconds"])


def _entrants(summary: Summary) -> dict[int, str]:
    """A solver that is left to its own stop enters a second time."""
    own = summary.values_of("ownstop")[summary.order] != 0
    kinds, firsts = np.unique(2 * summary.solver_of[summary.order] + own, return_index=True)
    return {
        int(summary.order[first]): summary.solvers[kind // 2] + ", own stop" * (kind % 2)
        for kind, first in zip(kinds.tolist(), firsts, strict=True)
    }


def solvers_table(summary: Summary, sides: SideBySide) -> Table:
    common = sides.solved.all(axis=0)

    def mean(work: Floats) -> float | None:
        return float(shifted_geometric_mean(work[common])) if common.any() else None

    rows: list[list[Cell]] = [
        [
            name,
            int(summary.runs[place]),
            int(sides.solved[row].sum()),
            int(summary.converged[place]),
            int(summary.failed[place]),
            shown(summary.lost[place], ".2%"),
            shown(mean(sides.iterations[row]), ".1f"),
            shown(mean(sides.milliseconds[row]), ".1f"),
            summary.id_of(place),
        ]
        for row, (place, name) in enumerate(sides.names.items())
    ]
    return Table(
        name="solvers",
        title="The solvers side by side",
        note=f"Each at its best setting. Solved means feasible to {FEASIBLE:g}, with a kkt of at "
        f"most {_OPTIMAL:g} or an objective within {AT_REFERENCE:g} of the reference. Work is a "
        f"geometric mean, shifted by 10, over the {common.sum():,} models that all solve. One "
        "solver's iteration may cost far more than another's, and times depend on the machine.",
        columns=[
            *("solver", "runs", "solved", "converged", "failed", "objective lost"),
            *("iterations", "milliseconds", "setting"),
        ],
        rows=rows,
    )
