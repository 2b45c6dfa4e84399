"""Describe a sweep's result in sentences."""

import numpy as np

from engine.support.errors import counted, some_of
from sweep.analysis.solvers import SolverComparison
from sweep.analysis.summary import Summary
from sweep.analysis.tables import effects_in_words


def finding_of(summary: Summary, sides: SolverComparison | None) -> list[str]:
    """How the solvers compare, if there are several; the best setting; and which controls acted."""
    sentences = []
    if sides:
        counts = zip(sides.names.values(), sides.solved.sum(axis=1), strict=True)
        solved = "; ".join(f"{count:,} by {name}" for name, count in counts)
        sentences.append(f"Models solved, of {sides.solved.shape[1]:,}: {solved}.")
    order, count = summary.ranking, len(summary.keys)
    best, worst = (_performance(summary, place) for place in order[[0, -1]])
    if count == 1:
        sentences.append(f"The one setting {best}.")
    elif len(order) == 1:
        sentences += [f"Each of the {count:,} settings {best}.", *effects_in_words(summary)]
    else:
        sentences += [
            f"The best of {count:,} settings {best}.",
            f"It is {summary.name_of(order[0])}. The worst {worst}.",
            *_twins_in_words(summary, order[0]),
            *effects_in_words(summary),
        ]
    if not summary.labelled and summary.converged.any():
        sentences.append(
            "Nothing here checks those claims of convergence; labels = true in the spec would."
        )
    return sentences


def _twins_in_words(summary: Summary, place: int) -> list[str]:
    """The best setting is often one of many, so say how far those reach."""
    ranges = []
    for name, values in summary.ranges_among_twins(place).items():
        low, high = (summary.typed(name, value) for value in values[[0, -1]].tolist())
        ranges.append(
            f"{name} {f'from {low} to {high}' if values[2:].size else f'{low} or {high}'}"
        )
    others = counted(summary.twins[place], "other setting does", "other settings do")
    caveat = ", though perhaps not in every combination" * (len(ranges) > 1)
    return [f"{others} just as the best does, with {some_of(ranges, 3)}{caveat}."] * bool(ranges)


def _performance(summary: Summary, place: int) -> str:
    """What a setting achieves, as the predicate of a sentence."""
    verb, work = "is accurate" if summary.labelled else "converges", summary.work[place]
    effort = f", in {work:.1f} {summary.unit} on average" * bool(np.isfinite(work))
    lost = f", and loses {summary.lost[place]:.2%} of the best known objective" * summary.paths_vary
    models = counted(summary.runs[place], "model")
    return f"{verb} on {summary.successes[place]:,} of {models}{effort}{lost}"
