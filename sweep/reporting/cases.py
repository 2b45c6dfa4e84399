"""A report's table of cases, and what its finding says of them."""

from collections import defaultdict
from typing import Any

from engine.support.errors import counted, some_of
from sweep.analysis.cases import ROUNDING, cases_in, compare_cases
from sweep.analysis.tables import Cell, Table, number_cell
from sweep.store.reader import Reader

MOST_CASES = 1000
"""Each must be compiled, to try its base's plan in it."""


def cases_section(reader: Reader, setting: str, which: str) -> tuple[list[str], Table]:
    """The sentences and the table for this setting, which is called `which`."""
    every, cases, room = cases_in(reader), {}, MOST_CASES
    for base, names in every.items():
        if room:
            cases[base] = names[:room]
            room -= len(cases[base])
    rows = compare_cases(reader, cases, [setting]).to_pylist() if cases else []
    sizes: dict[str, float] = defaultdict(float)
    for row in rows:
        sizes[row["base"]] = max(sizes[row["base"]], abs(row["objective"] or 0))
    table = Table(
        name="cases",
        title="Cases against their base",
        note=f"In {which}, {setting}, base by base. Rank 1 has the best objective. Distance is "
        "the mean relative change of a variable. A case has jumped to another optimum if its plan "
        "beats the base's in the base's own model, or the other way round, with violations "
        "charged at twice the duals, or if the base does better when solved from the case's plan. "
        "No change of active set in a convex model does that, but a jump can go unseen. The "
        "jump is the least part of the difference that is due to it. Unknown: one of the two runs "
        "has not reached an optimum."
        + f" Only the first {MOST_CASES:,} cases are compared; `Results.cases` has all."
        * (sum(map(len, every.values())) > MOST_CASES),
        columns=[
            *("rank", "case", "objective", "difference", "distance", "optimum", "jump"),
            *("stop", "base"),
        ],
        rows=[_cells(row, sizes[row["base"]]) for row in rows],
    )
    return _in_words([row for row in rows if row["model"] != row["base"]], which), table


def _cells(row: dict[str, Any], size: float) -> list[Cell]:
    def cell(name: str, form: str, size: float) -> Cell:
        is_rounding = row[name] is not None and abs(row[name]) <= ROUNDING * size
        return number_cell(0.0 if is_rounding else row[name], form)

    optimum = {None: "unknown", True: "jumped", False: "no jump shown"}[row["jumped"]]
    return [
        row["rank"] or "",
        row["model"],
        cell("objective", ".8g", size),
        cell("difference", "+.5g", size),
        cell("distance", ".2g", 1),
        "base" if row["model"] == row["base"] else optimum,
        number_cell(row["jump"] or None, "+.3g"),
        row["stop"],
        row["base"],
    ]


def _in_words(cases: list[dict[str, Any]], which: str) -> list[str]:
    if not cases:
        return []
    jumped = [row["model"] for row in cases if row["jumped"]]
    lead = f"In {which}, {len(jumped) or 'none'} of {counted(len(cases), 'case')}"
    sentences = [f"{lead} is shown to have jumped to another optimum than its base's."]
    sentences.append("After a large change, a solve from several seeds may still do better.")
    if jumped:
        sentences = [f"{lead} jumped to another optimum than the base's: {some_of(jumped, 3)}."]
    if unknown := sum(row["jumped"] is None for row in cases):
        sentences.append(f"For {unknown:,}, the case or its base has not reached an optimum.")
    return sentences
