"""Compare several solvers, each at its best setting, by the same measures."""

from dataclasses import dataclass

import numpy as np

from engine.incumbent import FEASIBLE
from engine.support.arrays import Flags, Floats
from sweep.analysis import quality
from sweep.analysis.columns import as_floats
from sweep.analysis.current import runs_with
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.analysis.summary import Summary
from sweep.analysis.tables import Cell, Table, number_cell
from sweep.store.reader import Reader

_READ = ("infeasibility", "kkt", "reference_gap", "iterations", "seconds")


@dataclass(frozen=True)
class SolverComparison:
    """Matrices with a row per solver and a column per model."""

    names: dict[int, str]
    """Each row's name, keyed by the index of its setting in the summary."""
    solved: Flags
    iterations: Floats
    milliseconds: Floats


def side_by_side(reader: Reader, summary: Summary) -> SolverComparison:
    """Read the runs of each solver's best setting."""
    names = _best_settings(summary)
    solved, iterations, seconds = found = np.zeros((3, len(names), len(reader.models)))
    for rows, (batch, models, _) in runs_with(reader, summary.keys[list(names)], _READ):
        figures = quality.solved(batch), as_floats(batch["iterations"]), as_floats(batch["seconds"])
        found[:, rows, models] = figures
    return SolverComparison(names, solved > 0, iterations, 1000 * seconds)


def _best_settings(summary: Summary) -> dict[int, str]:
    """For each solver, the index of the setting that solves most, and a name for it. A solver that
    was also run with `ownstop` gets a second entry for that."""
    order = summary.order[np.argsort(-summary.solved[summary.order], kind="stable")]
    own = summary.values_of("ownstop")[order] != 0
    kinds, firsts = np.unique(2 * summary.solver_of[order] + own, return_index=True)
    return {
        int(order[first]): summary.solvers[kind // 2] + ", own stop" * (kind % 2)
        for kind, first in zip(kinds.tolist(), firsts, strict=True)
    }


def solvers_table(summary: Summary, sides: SolverComparison) -> Table:
    """A row per solver, with what it solved and its mean work."""
    able: Flags = sides.solved.sum(axis=1) > 0
    common = sides.solved[able].all(axis=0) & able.any()

    def mean(work: Floats, row: int) -> float | None:
        return (
            float(shifted_geometric_mean(work[row, common])) if able[row] and common.any() else None
        )

    rows: list[list[Cell]] = [
        [
            name,
            int(summary.runs[place]),
            int(sides.solved[row].sum()),
            int(summary.converged[place]),
            int(summary.failed[place]),
            number_cell(summary.lost[place], ".2%"),
            number_cell(mean(sides.iterations, row), ".1f"),
            number_cell(mean(sides.milliseconds, row), ".1f"),
            summary.id_of(place),
        ]
        for row, (place, name) in enumerate(sides.names.items())
    ]
    return Table(
        name="solvers",
        title="The solvers side by side",
        note=f"Each at the setting that solves most. Solved means feasible to {FEASIBLE:g}, with a "
        f"kkt of at most {quality.OPTIMAL:g} or an objective within {quality.AT_REFERENCE:g} of "
        "the reference. Work is a geometric mean, shifted by 10, over the models that are solved "
        f"by all that solve any: {common.sum():,}. One solver's iteration may cost far more than "
        "another's, and times depend on the machine.",
        columns=[
            *("solver", "runs", "solved", "converged", "failed", "objective lost"),
            *("iterations", "milliseconds", "setting"),
        ],
        rows=rows,
    )
