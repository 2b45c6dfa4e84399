"""The numbers behind the report's figures. The page's script draws them."""

import html
import itertools
from typing import Any

import numpy as np

from engine.support.arrays import Flags, Floats, Indices
from sweep.analysis.columns import work_in
from sweep.analysis.current import runs_with
from sweep.analysis.quality import AT_REFERENCE, COSTS, costs_of, lost, succeeded
from sweep.analysis.solvers import SolverComparison
from sweep.analysis.statistics import data_profiles, pareto_front, performance_profiles
from sweep.analysis.summary import Summary
from sweep.calibration.outcome import Calibration
from sweep.spec.ids import keys_from
from sweep.spec.options import UNSET
from sweep.store.reader import Reader

FigureData = dict[str, Any]

_CLOUD, _STEPS, _BINS, _MAPPED_CONTROLS = 5000, 300, 8, 10


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """The values cut to a few digits for JSON, with None for NaN and infinity, which JSON lacks."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def escaped(name: str) -> str:
    """A name made safe for Plotly, which reads HTML tags in its texts. Users name their solvers."""
    return html.escape(name, quote=False)


def evenly_spaced(count: int, most: int) -> Indices:
    """At most `most` indices below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def sample_of_ranking(summary: Summary, most: int) -> dict[int, str]:
    """At most `most` settings, evenly spaced over the ranking: their places, and ranks as names."""
    order = summary.ranking
    return {int(order[rank]): f"#{rank + 1}" for rank in evenly_spaced(len(order), most)}


def profiles(reader: Reader, summary: Summary, names: dict[int, str], work: str) -> FigureData:
    """The performance, data and quality profiles of the named settings."""
    shape, columns = (len(names), len(reader.models)), [*COSTS, "label", "converged", work]
    costs, amounts, solved = np.full(shape, np.inf), np.full(shape, np.nan), np.zeros(shape, bool)
    for rows, (batch, models, _) in runs_with(reader, summary.keys[list(names)], columns):
        costs[rows, models], amounts[rows, models] = costs_of(batch), work_in(batch, work)
        solved[rows, models] = succeeded(batch, summary.labelled)
    gap = reader.snapshot.gap or AT_REFERENCE
    losses = np.maximum(lost(costs, summary.best, gap), gap)[:, np.isfinite(summary.best)]
    quality = _lines(names, data_profiles(np.where(losses < 1, losses, np.inf)))
    return _work_profiles(names, solved, amounts) | {"quality": quality}


def solver_profiles(sides: SolverComparison) -> FigureData:
    """Performance and data profiles that compare solvers by the points that they return.

    They replace those of `profiles`, whose labels compare a run only with its own solver's path.
    """
    times = _work_profiles(sides.names, sides.solved, sides.milliseconds)
    return _work_profiles(sides.names, sides.solved, sides.iterations) | {
        "time": times["performance"]
    }


def _work_profiles(names: dict[int, str], solved: Flags, work: Floats) -> FigureData:
    costs = np.where(solved & ~np.isnan(work), work, np.inf)
    return {
        "performance": _lines(names, performance_profiles(costs)),
        "data": _lines(names, data_profiles(np.maximum(costs, 1))),
    }


def _lines(names: dict[int, str], curves: list[tuple[Floats, Floats]]) -> list[FigureData]:
    """The curves as lines to draw. Curves that coincide become one line, under all their names."""
    merged: dict[tuple[Any, ...], list[str]] = {}
    for name, curve in zip(names.values(), curves, strict=True):
        points = (tuple(rounded(each[evenly_spaced(len(each), _STEPS)])) for each in curve)
        merged.setdefault(tuple(points), []).append(escaped(name))
    return [{"name": " = ".join(same), "x": x, "y": y} for (x, y), same in merged.items()]


def trade_off(summary: Summary, names: dict[int, str], found: Calibration | None) -> FigureData:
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

    def series(places: Indices, name: str = "") -> FigureData:
        places = places[evenly_spaced(len(places), _CLOUD)]
        labels = [escaped(summary.name_of(place)) for place in places]
        return {
            "name": escaped(name),
            "x": rounded(errors[places]),
            "y": rounded(aims[places]),
            "text": labels,
        }

    return {
        "cloud": series(cloud[allowed[cloud]], "settings"),
        "barred": series(cloud[~allowed[cloud]]),
        "front": series(front, "front" if found is None else "training front"),
        "named": [series(np.array([place]), name) for place, name in names.items()],
        "thinned": len(cloud) > _CLOUD,
    }


def heat_maps(summary: Summary, found: Calibration | None) -> FigureData:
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
    binned = {name: _bins(summary, name, mapped) for name in controls}

    def explained(name: str) -> float:
        bins, _ = binned[name]
        means = [np.bincount(bins, values) / np.bincount(bins) for values in measures.values()]
        return sum(
            float(m[bins].var() / (v.var() or 1))
            for m, v in zip(means, measures.values(), strict=True)
        )

    names = sorted(binned, key=explained, reverse=True)[:_MAPPED_CONTROLS]
    maps = []
    for across, up in itertools.combinations(names, 2):
        (columns, x), (rows, y) = binned[across], binned[up]
        cells, size = rows * len(x) + columns, len(x) * len(y)
        with np.errstate(invalid="ignore"):
            counts = np.bincount(cells, minlength=size)
            means = {
                key: np.bincount(cells, values, size) / counts for key, values in measures.items()
            }
        grids = {
            key: [rounded(row) for row in mean.reshape(len(y), -1)] for key, mean in means.items()
        }
        maps.append({"across": escaped(across), "up": escaped(up), "x": x, "y": y, **grids})
    return {"maps": maps}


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
        words = (escaped(summary.typed(name, end)) for end in distinct[bins == number][[0, -1]])
        labels.append(" to ".join(dict.fromkeys(words)))
    return bins[places], labels


def stop_reasons(summary: Summary, names: dict[int, str]) -> FigureData:
    """For each named setting, how many runs ended by each stop."""
    present = [stop for stop in summary.stop_names if stop in summary.stops]
    counts = {stop: summary.stops[stop][list(names)].tolist() for stop in present}
    return {
        "settings": list(map(escaped, names.values())),
        "counts": [(stop, runs) for stop, runs in counts.items() if any(runs)],
    }
