"""What the report of a comparison holds: two folders, or two settings of one, run by run."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from engine.support.arrays import Flags, Indices
from engine.support.errors import counted
from sweep.analysis.current import Current, stored_count
from sweep.analysis.paired import PairedComparison, Pairs
from sweep.analysis.shared_runs import shared_runs
from sweep.analysis.tables import Cell, Table
from sweep.regression.difference import differences_between
from sweep.regression.pairing import paired_folders, paired_settings
from sweep.reporting import charts, figures, method
from sweep.reporting.convergence import MOST_MODELS, convergence_section, curves_of
from sweep.reporting.convergence_chart import Plot
from sweep.reporting.document import Document, Figure, FigureGroup
from sweep.spec.ids import ENGINE, as_text
from sweep.store.reader import Reader

_MOST_LISTED, _MOST_POINTS, _LONGEST_NAME = 200, 3000, 26


def of_folders(old: Reader, new: Reader, work: str | None) -> Document:
    pairs = paired_folders(old, new, work)
    notes = [
        f"Left out for want of a partner: {counted(alone, 'run')} of {reader.folder}."
        for reader in (old, new)
        if (alone := stored_count(reader) - len(pairs.model_of)) > 0
    ]
    names = [Path(reader.folder.root).name for reader in (old, new)]
    document = _document(pairs, [old, new], names, notes)
    return replace(document, finding=[*document.finding, *differences_between(old, new)])


def of_settings(reader: Reader, x: str, y: str, work: str | None) -> Document:
    pairs = paired_settings(reader, x, y, work)
    ours, theirs = (side.name.split() for side in (pairs.old, pairs.new))
    names = [
        " ".join(word for word in own if word not in other)
        for own, other in ((ours, theirs), (theirs, ours))
    ]
    ids = (as_text(side.settings[0]) for side in (pairs.old, pairs.new))
    notes = [f"Both are in {reader.folder}, as the settings {' and '.join(ids)}."]
    if {x, y} <= {ENGINE, *reader.snapshot.solvers}:
        names = [x, y]
        notes.append("Each solver is at the setting that solves most, on these very models.")
    if alone := len(reader.models) - len(pairs.model_of):
        notes.append(f"Left out for want of a run on both sides: {counted(alone, 'model')}.")
    if reader.snapshot.kind == "calibration":
        notes.append("The training models count too, which favours a setting chosen on them.")
    return _document(pairs, [reader, reader], names, notes)


def _document(pairs: Pairs, readers: list[Reader], names: list[str], notes: list[str]) -> Document:
    """`names` are for the figures, if they are short and tell the sides apart."""
    if names[0] == names[1] or not all(0 < len(name) <= _LONGEST_NAME for name in names):
        names = ["before", "after"]
    found, folders = PairedComparison.of(pairs), list(dict.fromkeys(readers))
    unfinished = [words for each in folders for words in shared_runs(Current(each)).unfinished]
    sides = f"Before is {pairs.old.name}, and after is {pairs.new.name}."
    models = counted(len(np.unique(pairs.model_of)), "model")
    subject = f"{counted(found.runs, 'pair')} of runs on {models}"
    return Document(
        title=f"{names[1]} against {names[0]}",
        subject=subject,
        unfinished=unfinished,
        finding=[found.sentences[0], sides, *found.sentences[1:]],
        is_bad_news=found.lost > found.gained,
        notes=[*(words for each in folders for words in each.damage), *notes],
        parts=[
            found.table,
            *_work(pairs, names),
            _gains_and_losses(pairs, names),
            _turned(pairs),
            _convergence(pairs, readers, names, found),
        ],
        method=" ".join([*unfinished, sides, method.of_comparison(folders, subject, found)]),
        snapshots=[each.snapshot for each in folders],
    )


def _work(pairs: Pairs, names: list[str]) -> list[FigureGroup]:
    solved = np.array([side.ends["solved"] for side in (pairs.old, pairs.new)])
    work = np.array([pairs.work_of(side) for side in (pairs.old, pairs.new)])
    if not (is_known := ~np.isnan(work).any(axis=0)).any():
        return [FigureGroup("Work", f"No run has a count of {pairs.unit} on both sides.")]
    before, after = solved

    def series(name: str, wanted: Flags) -> charts.Series:
        """Evenly over the ratios of work, so that the extremes stay."""
        found = np.flatnonzero(wanted & is_known)
        found = found[np.argsort(work[1, found] / work[0, found], kind="stable")]
        found = found[figures.evenly_spaced(len(found), _MOST_POINTS)]
        x, y = map(figures.rounded, work[:, found])
        return charts.Series(
            name, x, y, [" at ".join(pairs.name_of(pair)) for pair in found.tolist()]
        )

    kinds = {
        "both solve": before & after,
        "neither solves": ~before & ~after,
        "gained": after & ~before,
        "lost": before & ~after,
    }
    scatter = charts.scatter(
        [series(*kind) for kind in kinds.items()], *(f"{pairs.unit}, {name}" for name in names)
    )
    is_thinned = any((each & is_known).sum() > _MOST_POINTS for each in kinds.values())
    # A run that is solved but has no count of work would look like a failure.
    is_fair = ~(solved & np.isnan(work)).any(axis=0)
    profiles = figures.work_profiles(
        names, solved[:, is_fair], work[:, is_fair], pairs.unit, "runs", np.nanmin(work)
    )

    def left_out(kept: Flags) -> str:
        count = int(np.count_nonzero(~kept))
        return f" Left out for want of a count of work: {counted(count, 'pair')}." * bool(count)

    return [
        FigureGroup(
            "Work, run by run",
            f"Each point is one pair of runs or more. Below the line, {names[1]} needs less work."
            + " Only an even sample is drawn, with the largest changes." * is_thinned
            + left_out(is_known),
            [Figure("work", scatter)],
        ),
        FigureGroup(
            "Profiles",
            "The share of runs that each side solves: within a factor of the lesser work of the "
            f"two, and within a fixed amount of work. Higher is better.{left_out(is_fair)}",
            profiles,
        ),
    ]


def _gains_and_losses(pairs: Pairs, names: list[str]) -> FigureGroup:
    kinds = 2 * ~pairs.old.ends["solved"] + ~pairs.new.ends["solved"]
    counts, words = np.bincount(kinds, minlength=4).reshape(2, 2), ["solved", "not solved"]
    content = charts.cells(counts.tolist(), (names[1], words), (names[0], words), 0, "d")
    texts = content["datasets"]["cells"][0]["text"]
    texts[1:3] = f"{texts[1]} lost", f"{texts[2]} gained"
    spec = charts.grid("#6bb5e3") | content | {"title": "runs", "height": 100}
    note = "The pairs of runs, by which side solves them."
    return FigureGroup("Gains and losses", note, [Figure("gains", spec)])


def _turned(pairs: Pairs) -> Table:
    is_lost = pairs.turns > 0
    turned = np.append(np.flatnonzero(is_lost), np.flatnonzero(pairs.turns < 0))
    rows: list[list[Cell]] = [
        [*pairs.name_of(pair), "lost" if is_lost[pair] else "gained", pairs.explain(pair)]
        for pair in turned[:_MOST_LISTED].tolist()
    ]
    more = f" The first {_MOST_LISTED} of {len(turned):,}." * (len(turned) > _MOST_LISTED)
    return Table(
        name="gained-and-lost",
        title="Runs gained and lost",
        note=f"Those that are lost come first.{more}",
        columns=["model", "setting before", "change", "to see why"],
        rows=rows,
    )


def _convergence(
    pairs: Pairs, readers: list[Reader], names: list[str], found: PairedComparison
) -> FigureGroup:
    chosen = sorted(_moved_most(pairs)[:MOST_MODELS].tolist(), key=pairs.name_of)
    models, sides = [pairs.name_of(pair)[0] for pair in chosen], (pairs.old, pairs.new)
    traces = [
        curves_of(reader, models, side.settings[chosen], share=2)
        for reader, side in zip(readers, sides, strict=True)
    ]
    plots = []
    for place, pair in enumerate(chosen):
        curves = [
            own[place]._replace(name=name)
            for own, name in zip(traces, names, strict=True)
            if place in own
        ]
        ids = dict.fromkeys(as_text(side.settings[pair]) for side in sides)
        marks = [(curve.name, curve.iteration[-1]) for curve in curves if curve.iteration]
        plots += [Plot(models[place], f"setting {' and '.join(ids)}", curves, marks)] * bool(curves)
    drawn = [plot.model for plot in plots]
    return convergence_section(
        plots,
        "Both runs of the pair that moved most, for each model. A run without a trace has no curve."
        + f" At most {MOST_MODELS} models are drawn." * (len(chosen) == MOST_MODELS),
        next((drawn.index(each.model) for each in found.moved if each.model in drawn), 0),
    )


def _moved_most(pairs: Pairs) -> Indices:
    """A pair for each model, in order: a run lost or gained, or else a change of objective, or else
    one of work."""
    moves = [np.abs(np.nan_to_num(each)) for each in (pairs.log_ratios, pairs.losses)]
    order = np.lexsort([-each for each in (*moves, pairs.turns, np.abs(pairs.turns))])
    return order[np.sort(np.unique(pairs.model_of[order], return_index=True)[1])]
