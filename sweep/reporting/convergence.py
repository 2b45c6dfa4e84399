"""Per model, one path's trace, and where the settings on that path stop."""

from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa

from sweep.analysis.summary import Summary, numbers, places_in
from sweep.reporting.figures import Data, rounded, spread
from sweep.spec.ids import Keys
from sweep.store.results import Reader
from sweep.store.schema import keys_of

MOST_MODELS = 1000
_POINTS_IN_ALL, _MOST_POINTS = 80_000, 400
_TRACED = ["model", "setting", "iteration", "objective", "infeasibility", "kkt", "status"]


def convergence_plots(
    reader: Reader, summary: Summary, focus: int, traced: Keys | None
) -> list[Data]:
    """The longest run on the path of setting `focus` shows the most. Only `traced` have traces."""
    models = sorted(reader.models)[:MOST_MODELS]
    shown, paths = _longest_runs(reader, models, summary.keys[focus], traced)
    pieces = []
    for batch in reader.batches("traces", _TRACED):
        owners = places_in(batch["model"], models)
        pieces.append(batch.filter((owners >= 0) & (keys_of(batch["setting"]) == shown[owners])))
    if not pieces:
        return []
    traces = pa.Table.from_batches(pieces).combine_chunks()
    owners, most = (
        places_in(traces["model"], models),
        min(_POINTS_IN_ALL // len(models), _MOST_POINTS),
    )
    stops, best = _stops(reader, models, paths, summary.keys[focus], summary.stop_names)
    plots = []
    for place, model in enumerate(models):
        rows = np.flatnonzero(owners == place)
        if not len(rows):
            continue
        trace = traces.take(rows[spread(len(rows), most)])
        marks = sorted(stops[place].most_common(most))
        plots.append(
            {
                "model": model,
                "setting": summary.name_of(int(summary.places(shown[[place]])[0])),
                "iteration": trace["iteration"].to_pylist(),
                "objective": rounded(numbers(trace["objective"]), 9),
                "infeasibility": rounded(numbers(trace["infeasibility"]), 2),
                "kkt": rounded(numbers(trace["kkt"]), 2),
                "status": "".join(trace["status"].to_pylist()),
                "stops": [
                    [iteration, summary.stop_names[stop], count]
                    for (iteration, stop), count in marks
                ],
                "best": best.get(place),
            }
        )
    return plots


def _longest_runs(
    reader: Reader, models: list[str], focus: np.uint64, traced: Keys | None
) -> tuple[Keys, Keys]:
    """Per model, the setting to draw and its path."""
    home = np.zeros(0, dtype=np.uint64)
    for batch in reader.batches("runs", ["setting", "path"]):
        home = keys_of(batch["path"])[keys_of(batch["setting"]) == focus]
        if len(home):
            break
    merits = np.zeros(len(models))
    settings, paths = np.zeros((2, len(models)), dtype=np.uint64)
    for batch in reader.batches("runs", ["model", "setting", "path", "iterations"]):
        model, keys, path = (
            places_in(batch["model"], models),
            keys_of(batch["setting"]),
            keys_of(batch["path"]),
        )
        merit = np.nan_to_num(numbers(batch["iterations"]) + 2.0**32 * (path == home[0]))
        merit *= (model >= 0) & (traced is None or np.isin(keys, traced))
        order = np.lexsort((keys, merit, model))
        for row in order[np.append(np.diff(model[order]) != 0, True)]:
            if merit[row] and (merit[row], keys[row]) > (merits[model[row]], settings[model[row]]):
                merits[model[row]], settings[model[row]], paths[model[row]] = (
                    merit[row],
                    keys[row],
                    path[row],
                )
    return settings, paths


def _stops(
    reader: Reader, models: list[str], paths: Keys, focus: np.uint64, names: list[str]
) -> tuple[dict[int, Counter[tuple[int, int]]], dict[int, int]]:
    """Per model: how many settings stop at each iteration and why, and where `focus` stops."""
    stops: dict[int, Counter[tuple[int, int]]] = defaultdict(Counter)
    best = {}
    for batch in reader.batches("runs", ["model", "setting", "path", "iterations", "stop"]):
        model, iterations = (
            places_in(batch["model"], models),
            np.nan_to_num(numbers(batch["iterations"])),
        )
        on_path = (model >= 0) & (keys_of(batch["path"]) == paths[model]) & (iterations > 0)
        cells = np.stack((model, iterations.astype(np.int64), places_in(batch["stop"], names)))
        distinct, counts = np.unique(cells[:, on_path], axis=1, return_counts=True)
        for (owner, iteration, stop), count in zip(
            distinct.T.tolist(), counts.tolist(), strict=True
        ):
            stops[owner][iteration, stop] += count
        for owner, iteration, _ in cells[
            :, on_path & (keys_of(batch["setting"]) == focus)
        ].T.tolist():
            best[owner] = iteration
    return stops, best
