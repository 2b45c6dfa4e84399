"""The numbers behind the report's figures. The page's script draws them."""

import itertools
from typing import Any

import numpy as np

from engine.controls import CONTROLS
from engine.support.arrays import Floats, Indices
from sweep.analysis.outcome import WORK_NAMES, Calibration
from sweep.analysis.scores import read_scores
from sweep.analysis.statistics import data_profiles, pareto_front, performance_profiles
from sweep.analysis.summary import Summary
from sweep.spec.settings import describe
from sweep.store.results import Reader

Data = dict[str, Any]

_CLOUD, _STEPS, _BINS, _MAPPED_CONTROLS, _BARS = 2000, 300, 12, 10, 16


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """Short numbers for JSON, which has no NaN or infinity."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def spread(count: int, most: int) -> Indices:
    """At most `most` places, evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def featured(summary: Summary, calibration: Calibration | None, most: int) -> dict[int, str]:
    """The settings that get a line of their own: the contenders, or a cross-section."""
    if calibration is not None:
        names: dict[int, str] = {}
        for each in calibration.contenders:
            if each.setting is None:  # the perfect rule
                continue
            place = summary.place_of(each.setting)
            names[place] = f"{names[place]} = {each.name}" if place in names else each.name
        return names
    order = summary.ranking()
    return {
        int(order[rank]): f"#{rank + 1} {summary.name_of(order[rank])}"
        for rank in spread(len(order), most)
    }


def profiles(reader: Reader, summary: Summary, calibration: Calibration | None) -> Data:
    names, work = (
        featured(summary, calibration, 6),
        calibration.work if calibration else "iterations",
    )
    models = calibration.held_out if calibration else reader.models
    scores = read_scores(reader, summary.keys[list(names)], models, work)
    costs = np.where(scores.solved, scores.work, np.inf)

    def lines(curves: list[tuple[Floats, Floats]]) -> list[Data]:
        return [
            {
                "name": name,
                "x": rounded(x[spread(len(x), _STEPS)]),
                "y": rounded(y[spread(len(y), _STEPS)]),
            }
            for name, (x, y) in zip(names.values(), curves, strict=True)
        ]

    return {
        "unit": WORK_NAMES[work],
        "performance": lines(performance_profiles(costs)),
        "data": lines(data_profiles(np.maximum(costs, 1))),
    }


def error_rates(summary: Summary) -> Floats:
    return (summary.false if summary.labelled else summary.runs - summary.converged) / summary.runs


def trade_off(summary: Summary, calibration: Calibration | None) -> Data:
    def series(name: str, places: Indices) -> Data:
        labels = [summary.name_of(place) for place in places]
        return {
            "name": name,
            "x": rounded(errors[places]),
            "y": rounded(summary.work[places]),
            "text": labels,
        }

    if calibration is not None:
        front, tuned = calibration.front, calibration.tuned
        labels = [describe(each.changes) or "defaults" for each in front]
        return {
            "unit": WORK_NAMES[calibration.work],
            "budget": calibration.budget,
            "front": {
                "name": "front, on the training models",
                "x": rounded(each.training_false for each in front),
                "y": rounded(each.training_work for each in front),
                "text": labels,
            },
            "cloud": {
                "name": "the same settings, held out",
                "x": rounded(each.held_out_false for each in front),
                "y": rounded(each.held_out_work for each in front),
                "text": labels,
            },
            "chosen": {"name": "tuned", "x": [tuned.training_false], "y": [tuned.training_work]},
        }
    errors, order = error_rates(summary), summary.ranking()
    return {
        "unit": "iterations",
        "front": series("front", pareto_front(np.nan_to_num(summary.work, nan=np.inf), errors)),
        "cloud": series("settings", order[spread(len(order), _CLOUD)]),
        "chosen": series("ranked first", order[:1]),
    }


def heat_maps(summary: Summary, calibration: Calibration | None) -> Data:
    """Means over the settings in each cell, for pairs of the controls that explain most."""
    mapped, controls = np.ones(len(summary.keys), dtype=np.bool_), list(summary.controls)
    if calibration is not None:  # its rivals lie outside the space that was searched
        searched = {calibration.tuned.setting, calibration.contender("defaults").setting}
        for each in calibration.contenders:
            if each.setting is not None and each.setting not in searched:
                mapped[summary.place_of(each.setting)] = False
        controls = [name for name in controls if np.ptp(summary.controls[name][mapped]) > 0]
    measures = {"work": np.nan_to_num(summary.work)[mapped], "error": error_rates(summary)[mapped]}
    binned = {name: _bins(name, summary.controls[name][mapped]) for name in controls}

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
        maps.append({"across": across, "up": up, "x": x, "y": y, **grids})
    return {"maps": maps}


def _bins(name: str, values: Floats) -> tuple[Indices, list[str]]:
    """Each setting's bin, and the bins' names. Automatic has a bin of its own."""
    distinct, places = np.unique(values, return_inverse=True)
    automatic = int(distinct[0] < 0)
    explicit = len(distinct) - automatic
    ranks = np.arange(len(distinct)) - automatic
    bins = np.where(ranks < 0, 0, automatic + ranks * min(explicit, _BINS) // max(explicit, 1))
    labels = []
    for number in range(bins[-1] + 1):
        words = map(CONTROLS[name].typed, distinct[bins == number][[0, -1]])
        labels.append(" to ".join(dict.fromkeys(words)))
    return bins[places], labels


def stop_reasons(summary: Summary, calibration: Calibration | None) -> Data:
    names = featured(summary, calibration, _BARS)
    present = [stop for stop in summary.stop_names if stop in summary.stops]
    counts = {stop: summary.stops[stop][list(names)].tolist() for stop in present}
    return {
        "settings": list(names.values()),
        "counts": [(stop, runs) for stop, runs in counts.items() if any(runs)],
    }
