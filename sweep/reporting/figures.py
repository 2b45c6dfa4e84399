"""A report's figures, from the runs of a folder."""

import itertools
from typing import Any

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.columns import work_in
from sweep.analysis.current import runs_with
from sweep.analysis.quality import AT_REFERENCE, COSTS, costs_of, lost, succeeded
from sweep.analysis.statistics import data_profiles, pareto_front, performance_profiles
from sweep.analysis.summary import Summary
from sweep.calibration.outcome import Calibration
from sweep.reporting import charts
from sweep.reporting.charts import Series, TradeOff
from sweep.reporting.document import Figure, Picker
from sweep.spec.ids import keys_from
from sweep.spec.options import UNSET
from sweep.store.reader import Reader

_CLOUD, _STEPS, _BINS, _MAPPED_CONTROLS = 5000, 300, 8, 10


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """The values cut to a few digits for JSON, with None for NaN and infinity, which JSON lacks."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def evenly_spaced(count: int, most: int) -> Indices:
    """At most `most` indices below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def sample_of_ranking(summary: Summary, most: int) -> dict[int, str]:
    """At most `most` settings, evenly spaced over the ranking: their places, and ranks as names."""
    order = summary.ranking
    return {int(order[rank]): f"#{rank + 1}" for rank in evenly_spaced(len(order), most)}


def runs_for_profiles(
    reader: Reader, summary: Summary, names: dict[int, str], work: str
) -> tuple[Flags, Floats, Floats]:
    """For each named setting and model: whether it succeeded, its work, and the objective lost.

    The last is only for the models that have a best objective.
    """
    shape, columns = (len(names), len(reader.models)), [*COSTS, "label", "converged", work]
    costs, amounts, solved = np.full(shape, np.inf), np.full(shape, np.nan), np.zeros(shape, bool)
    for rows, (batch, models, _) in runs_with(reader, summary.keys[list(names)], columns):
        costs[rows, models], amounts[rows, models] = costs_of(batch), work_in(batch, work)
        solved[rows, models] = succeeded(batch, summary.labelled)
    gap = reader.snapshot.gap or AT_REFERENCE
    losses = np.maximum(lost(costs, summary.best, gap), gap)[:, np.isfinite(summary.best)]
    return solved, amounts, losses


def uncounted(solved: Flags, work: Floats) -> Flags:
    """The rows with a solved run that has no count of work, and so would look like a failure."""
    return np.asarray((solved & np.isnan(work)).any(axis=1))


def work_profiles(
    names: list[str], solved: Flags, work: Floats, unit: str, of: str = "models", least: float = 1
) -> list[Figure]:
    """The performance profile and the data profile. There is a row for each name.

    Work below `least` counts as that. A row that is `uncounted` is left out.
    """
    kept = ~uncounted(solved, work)
    if not (kept.all() or solved[kept].any()):
        return []
    names, costs = list(itertools.compress(names, kept)), np.where(solved, work, np.inf)[kept]
    profiles = (
        ("performance", performance_profiles(costs / least), f"{unit} over the least"),
        ("data", data_profiles(np.maximum(costs, least)), unit),
    )
    return [
        Figure(name, charts.profile(_lines(names, curves), names, f"{title} ({name} profile)", of))
        for name, curves, title in profiles
    ]


def quality_profile(names: list[str], losses: Floats) -> Figure:
    lines = _lines(names, data_profiles(np.where(losses < 1, losses, np.inf)))
    return Figure("quality", charts.profile(lines, names, "objective lost, at most", form="~%"))


def _lines(names: list[str], curves: list[tuple[Floats, Floats]]) -> list[Series]:
    """The curves as lines to draw. Curves that coincide become one line, under all their names."""
    merged: dict[tuple[Any, ...], list[str]] = {}
    for name, curve in zip(names, curves, strict=True):
        points = (tuple(rounded(each[evenly_spaced(len(each), _STEPS)])) for each in curve)
        merged.setdefault(tuple(points), []).append(name)
    return [Series(" = ".join(same), x, y) for (x, y), same in merged.items()]


def trade_off(summary: Summary, names: dict[int, str], found: Calibration | None) -> TradeOff:
    """The scatter plot of each setting's work, or objective lost, against its error rate, with the
    Pareto front. Settings at the same point are drawn once."""
    errors, aims, order = summary.error_rates, summary.work, summary.ranking
    allowed = np.ones(len(aims), dtype=np.bool_)
    if found is None:
        front = pareto_front(np.nan_to_num(aims, nan=np.inf), errors)
    else:
        front = np.array([summary.place_of(each.setting) for each in found.front])
        errors = errors + summary.failed / summary.runs  # as the calibration counted them
        usual = summary.place_of(found.contender("defaults").setting or "")
        if found.work_budget is not None:
            aims, allowed = summary.lost, summary.work <= found.work_budget * summary.work[usual]
        elif found.allowance is not None:
            allowed = summary.lost <= summary.lost[usual] + found.allowance
    _, firsts = np.unique(
        np.column_stack((errors, aims, allowed))[order], axis=0, return_index=True
    )
    cloud = order[np.sort(firsts)]

    def series(places: Indices, name: str) -> Series:
        places = places[evenly_spaced(len(places), _CLOUD)]
        labels = [summary.name_of(place) for place in places]
        return Series(name, rounded(errors[places]), rounded(aims[places]), labels)

    barred = "too much work" if found and found.work_budget is not None else "loses objective"
    return TradeOff(
        cloud=series(cloud[allowed[cloud]], "settings"),
        barred=series(cloud[~allowed[cloud]], barred),
        front=series(front, "front" if found is None else "training front"),
        named=[series(np.array([place]), name) for place, name in names.items()],
        is_thinned=len(cloud) > _CLOUD,
    )


def heat_maps(
    summary: Summary, found: Calibration | None, unit: str, error: str
) -> tuple[list[Figure], Picker]:
    """Heat maps of mean work and error rate, for pairs of the most influential controls."""
    mapped = summary.solver_of == 0  # means over several solvers would say little
    if found is not None:  # its rivals lie outside the space that was searched
        searched = {found.tuned.setting, found.contender("defaults").setting, None}
        rivals = [each.setting for each in found.contenders if each.setting not in searched]
        mapped &= ~np.isin(summary.keys, keys_from(rivals))
    varied = [
        name
        for name, values in summary.controls.items()
        if (values[mapped] != values[mapped][:1]).any()
    ]
    if found is not None and found.influences:
        varied = [each.control for each in found.influences if each.control in varied]
    acting = [name for name in varied if summary.effects[name] != "none"]
    controls = acting if len(acting) > 1 else varied
    measures = {"work": np.nan_to_num(summary.work)[mapped], "error": summary.error_rates[mapped]}
    is_counted = ~np.isnan(summary.work[mapped])
    binned = {name: _bins(summary, name, mapped) for name in controls}

    def explained(name: str) -> float:
        bins, _ = binned[name]
        means = [np.bincount(bins, values) / np.bincount(bins) for values in measures.values()]
        return sum(
            float(m[bins].var() / (v.var() or 1))
            for m, v in zip(means, measures.values(), strict=True)
        )

    names = sorted(binned, key=explained, reverse=True)[:_MAPPED_CONTROLS]
    pairs = list(itertools.combinations(names, 2))
    work = Figure("heat-work", charts.grid("#6bb5e3") | {"title": unit})
    errors = Figure("heat-error", charts.grid("#f0a06a") | {"title": f"{error}, in %"})
    for across, up in pairs:
        (columns, x), (rows, y) = binned[across], binned[up]
        cells, size = rows * len(x) + columns, len(x) * len(y)
        with np.errstate(invalid="ignore", divide="ignore"):
            counts = np.bincount(cells, minlength=size)
            means = [np.bincount(cells, values, size) / counts for values in measures.values()]
            means[0] *= counts / np.bincount(cells, is_counted, size)
        axes = (across, x), (up, y[::-1])
        works, rates = (mean.reshape(len(y), -1)[::-1] for mean in means)
        work.variants.append(charts.cells([rounded(row) for row in works], *axes))
        errors.variants.append(charts.cells([rounded(100 * row) for row in rates], *axes, 0, ".2g"))
    picker = Picker("pair", "Controls", [" × ".join(pair) for pair in pairs])
    return [*[work] * bool(is_counted.any()), errors] * bool(pairs), picker


def _bins(summary: Summary, name: str, mapped: Flags) -> tuple[Indices, list[str]]:
    """Each setting's bin for one control, and the bins' labels. Automatic or unset has a bin of its
    own, and so has each text."""
    distinct, places = np.unique(summary.controls[name][mapped], return_inverse=True)
    option = summary.options.get(name)
    automatic = int(distinct[0] == UNSET if option else distinct[0] < 0)
    explicit = len(distinct) - automatic
    count = explicit if option and option.is_text else min(explicit, _BINS)
    ranks = np.arange(len(distinct)) - automatic
    bins = np.where(ranks < 0, 0, automatic + ranks * count // max(explicit, 1))
    labels = []
    for number in range(bins[-1] + 1):
        words = (summary.typed(name, end) for end in distinct[bins == number][[0, -1]])
        labels.append(" to ".join(dict.fromkeys(words)))
    return bins[places], labels


def stop_reasons(summary: Summary, names: dict[int, str]) -> Figure:
    """For each named setting, how many runs ended by each stop."""
    counts = {stop: each[list(names)] for stop, each in summary.stops.items()}
    stops = [stop for stop in summary.stop_names if stop in counts and counts[stop].any()]
    rows = np.column_stack([counts[stop] for stop in stops]).tolist()
    content = charts.cells(
        rows, ("reason for stopping", stops), (None, list(names.values())), 0, "d"
    )
    return Figure("stops", charts.grid("#6bb5e3") | content | {"title": "models"})
