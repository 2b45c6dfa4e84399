"""Each case against its base, in the same setting."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.incumbent import FEASIBLE
from sweep import signals
from sweep.analysis.quality import OPTIMAL
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, TEXT, Described, plain

CASE_COLUMNS: Described = {
    "base": (TEXT, "The base's name."),
    "setting": (TEXT, "That of both runs."),
    "model": (TEXT, "The case, or the base itself."),
    "stop": (TEXT, "Why its run ended."),
    "objective": (pa.float64(), "Null unless its point is feasible to 1e-6."),
    "difference": (pa.float64(), "Its objective less the base's."),
    "rank": (pa.int64(), "By objective, among the base and its cases; 1 is the best."),
    "distance": (pa.float64(), "The mean of abs(x − x_base) / max(1, abs(x), abs(x_base))."),
    "jumped": (
        pa.bool_(),
        "It is shown to be at another optimum. Null unless both are stationary.",
    ),
    "jump": (pa.float64(), "The least part of `difference` that is due to that, or 0."),
}
_CASES = plain(pa.schema({n: kind for n, (kind, _) in CASE_COLUMNS.items()}).empty_table()).schema
_READ = ["model", "setting", "path", "returned_iteration", "stop", "maximize"]
_READ += ["objective", "infeasibility", "kkt"]
ROUNDING = 1e-10
"""Of the largest objective among a base and its cases. A profit of 0 has no size of its own."""

_Row = dict[str, Any]


def cases_in(reader: Reader) -> dict[str, list[str]]:
    """The last spec's cases, by their base. One whose runs are from an earlier base is left out."""
    models, cases = reader.snapshot.models, defaultdict(list)
    digests = {name: each.digest for name, each in models.items()}
    for name, each in models.items():
        if each.current and each.base and digests.get(each.base.name) == each.base.digest:
            cases[each.base.name].append(name)
    return dict(sorted(cases.items()))


def compare_cases(
    reader: Reader, cases: dict[str, list[str]], settings: Sequence[str] | None
) -> pa.Table:
    """A row for each stored run of these bases and cases, by base, setting and rank."""
    wanted = _among("model", [*cases, *chain(*cases.values())])
    chosen = pc.scalar(True) if settings is None else _among("setting", settings)
    runs = reader.table("runs", _READ, wanted & chosen)
    tables = [_CASES.empty_table()]
    for base, names in cases.items():
        own = runs.filter(_among("model", [base, *names]))
        tables.append(pa.Table.from_pylist(_ranked(list(_rows(reader, base, own))), _CASES))
    order = ("base", "setting", "rank", "model")
    return pa.concat_tables(tables).sort_by([(name, "ascending") for name in order])


def _among(column: str, names: Sequence[str]) -> pc.Expression:
    return pc.field(column).isin(pa.array(names, pa.string()))


def _rows(reader: Reader, base: str, runs: pa.Table) -> Iterator[_Row]:
    """One model is compiled at a time, and each pair of points is compared once."""
    from engine.model.problem import Problem  # it loads the compiled engine
    from sweep.analysis.jumps import SolvedModel, distance_of, jump_of

    by_model, points = defaultdict(list), {}
    for run in runs.to_pylist():
        by_model[run["model"]].append(run)
    wanted = _among("model", list(by_model)) & _among("path", runs["path"].unique().to_pylist())
    table = reader.table("points", where=wanted)
    for row, key in enumerate(table.select(["model", "path", "iteration"]).to_pylist()):
        points[tuple(key.values())] = row

    def row_of(run: _Row | None) -> int | None:
        return points.get((run["model"], run["path"], run["returned_iteration"])) if run else None

    def solved(problem: Problem, row: int) -> SolvedModel:
        x, duals = (np.array(table[name][row].values, dtype=float) for name in ("x", "duals"))
        return SolvedModel(problem, x, duals)

    of_base = {run["setting"]: run for run in by_model[base] if run["stop"] != FAILED}
    base_problem = Problem(reader.model(base)) if of_base else None
    for model, own in by_model.items():
        signals.check()
        problem, known = base_problem if model == base else None, {}
        for run in own:
            other = of_base.get(run["setting"])
            row = run | {"base": base, "objective": _objective(run)}
            here, there = row_of(run), row_of(other)
            if other and base_problem and here is not None and there is not None:
                if (here, there) not in known:
                    problem = problem or Problem(reader.model(model))
                    pair = solved(problem, here), solved(base_problem, there)
                    known[here, there] = distance_of(*pair), jump_of(*pair)
                row |= _against(run, other, *known[here, there])
            yield row


def _objective(run: _Row) -> float | None:
    is_feasible = run["stop"] not in (FAILED, "unbounded") and run["infeasibility"] <= FEASIBLE
    return run["objective"] if is_feasible and np.isfinite(run["objective"]) else None


def _against(run: _Row, base: _Row, distance: float, jump: float) -> _Row:
    ours, theirs = _objective(run), _objective(base)
    row: _Row = {"distance": None if np.isnan(distance) else distance}
    if ours is not None and theirs is not None:
        row["difference"] = ours - theirs
        # A run that has stopped short may be beaten by a plan of its own optimum.
        if run["kkt"] <= OPTIMAL and base["kkt"] <= OPTIMAL:
            row |= {"jumped": jump != 0, "jump": jump}
    return row


def _ranked(rows: list[_Row]) -> list[_Row]:
    """With `rank`, which objectives share that differ only by rounding."""
    by_setting = defaultdict(list)
    for row in (row for row in rows if row["objective"] is not None):
        by_setting[row["setting"]].append(row)
    for own in by_setting.values():
        costs = np.array(
            [-row["objective"] if row["maximize"] else row["objective"] for row in own]
        )
        clearly = costs - ROUNDING * np.abs(costs).max()
        for row, better in zip(own, np.sort(costs).searchsorted(clearly).tolist(), strict=True):
            row["rank"] = better + 1
    return rows
