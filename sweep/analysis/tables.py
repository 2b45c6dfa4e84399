"""Tables of results, which the command prints and reports and notebooks show."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

from sweep.analysis.summary import Summary

UNJUDGED = (
    "An unjudged run counts as false, since nothing shows whether it could have done better; give "
    "the spec a `reference`, or the solver its `tight` options."
)


@dataclass(frozen=True)
class NumberCell:
    """A table cell that is shown as text, but sorted and exported as a number."""

    text: str
    value: float
    more: dict[str, float | None] = field(default_factory=dict)
    """Further numbers, such as the ends of an interval. Each gets its own column in an export."""

    def __str__(self) -> str:
        return self.text


Cell = str | int | float | NumberCell


def number_cell(value: float | None, form: str) -> Cell:
    """The value in this format, or an empty cell if it is missing or not finite."""
    return (
        ""
        if value is None or not np.isfinite(value)
        else NumberCell(f"{value:{form}}", float(value))
    )


@dataclass(frozen=True)
class Table:
    """A table with its title and the note under it. The report finds it by `name`."""

    name: str
    title: str
    note: str
    columns: list[str]
    rows: Sequence[Sequence[Cell]]

    def without(self, *names: str) -> "Table":
        """The table without these columns."""
        kept = [place for place, name in enumerate(self.columns) if name not in names]
        rows = [[row[place] for place in kept] for row in self.rows]
        return Table(self.name, self.title, self.note, [self.columns[at] for at in kept], rows)


def ranking_table(summary: Summary, most: int) -> Table:
    """The `most` best settings, and the worst one for contrast."""
    order = summary.ranking
    ranks = sorted({*range(min(most, len(order))), len(order) - 1} - {-1})
    counts = {"runs": summary.runs, "converged": summary.converged}
    if summary.labelled:
        counts |= {"accurate": summary.accurate, "false": summary.false}
    if summary.unjudged.any():
        counts["unjudged"] = summary.unjudged
    if summary.at_reference.any():
        counts["at reference"] = summary.at_reference
    rows: list[list[Cell]] = [
        [
            rank + 1,
            summary.id_of(place),
            *(int(count[place]) for count in counts.values()),
            number_cell(summary.lost[place], ".2%"),
            number_cell(summary.work[place], ".2f"),
            int(summary.twins[place]),
            summary.name_of(place),
        ]
        for rank, place in zip(ranks, order[ranks].tolist(), strict=True)
    ]
    first = "the objective lost against the best that any path or the reference reached, then "
    note = (
        f"Ranked by {first * summary.paths_vary}{'accurate' if summary.labelled else 'converged'} "
        f"runs, then runs at the reference, then {summary.unit} (a geometric mean, shifted by 10)."
    )
    if has_twins := len(order) < len(summary.keys):
        note += " Twins are further settings with the same work and answer on every model."
    if summary.unjudged.any():
        note += f" {UNJUDGED}"
    if len(ranks) < len(order):
        note += f" The best {most} of {len(order):,}, and the worst."
    if not summary.labelled:
        note += " Loose tolerances win such a ranking; `labels = true` checks their claims."
    elif len(order) > 1:
        note += " It holds for these models alone; `calibrate` tests a choice on others."
    columns = ["rank", "setting", *counts, "objective lost", summary.unit, "twins", "controls"]
    table = Table(name="settings", title="Settings ranked", note=note, columns=columns, rows=rows)
    return table.without(
        *["objective lost"] * (not summary.paths_vary), *["twins"] * (not has_twins)
    )


def effects_in_words(summary: Summary) -> list[str]:
    """A sentence for each kind of effect, naming the controls that have it."""
    kinds = {
        "matters": "Changed some run",
        "slight": "Changed runs only slightly",
        "none": "Changed nothing",
        "unknown": "Never varied alone, so their own effect is unknown",
    }
    return [
        f"{words}: {', '.join(names)}."
        for kind, words in kinds.items()
        if (names := [name for name, effect in summary.effects.items() if effect == kind])
    ]


def failures_table(errors: Counter[tuple[str, str]], most: int) -> Table:
    """The number of failed runs for each model and error, in at most `most` rows."""
    rows: list[list[Cell]] = [
        [model, runs, error] for (model, error), runs in sorted(errors.items())
    ]
    return Table(
        name="failures",
        title="Failed runs",
        note=f"The first {most} rows of {len(rows):,}. " * (len(rows) > most)
        + "Running the sweep again retries them.",
        columns=["model", "runs", "error"],
        rows=rows[:most],
    )


def as_html(sentences: Iterable[str], tables: Iterable[Table]) -> str:
    """A paragraph per sentence and then the tables, for a notebook."""

    def row(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    parts = [f"<p>{escape(sentence)}</p>" for sentence in sentences]
    for table in tables:
        body = "".join(row("td", cells) for cells in table.rows)
        parts.append(
            f"<h4>{escape(table.title)}</h4><table><thead>{row('th', table.columns)}</thead>"
            f"<tbody>{body}</tbody></table><p><small>{escape(table.note)}</small></p>"
        )
    return "\n".join(parts)
