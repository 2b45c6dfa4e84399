"""The data of the convergence plots: a path's trace per model, and where settings stop on it."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from sweep.analysis.columns import as_floats, indices_in, is_true
from sweep.analysis.current import Rows, rows_of
from sweep.analysis.summary import Summary
from sweep.keys import DistinctKeys, SortedKeys
from sweep.reporting.figures import FigureData, escaped, evenly_spaced, rounded
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.schema import keys_of, plain

MOST_MODELS = 1000
_POINTS_IN_ALL, _MOST_POINTS = 80_000, 400
_TRACED = ["model", "setting", "iteration", "objective", "infeasibility", "kkt", "status"]


def convergence_plots(
    reader: Reader, summary: Summary, marked: dict[str, np.uint64]
) -> list[FigureData]:
    """A plot per model, of the path that the first `marked` setting takes.

    The longest traced run on that path is drawn, since it shows the most. The end of each `marked`
    setting is labelled with its name.
    """
    if not reader.files("traces"):
        return []
    models, traced = sorted(reader.models)[:MOST_MODELS], None
    if not reader.snapshot.traces:  # a calibration traces a few settings all the same
        found = DistinctKeys()
        for each in rows_of(reader, [], reader.files("traces")):
            found.add(each.keys)
        traced = found.in_order()
    shown, paths = _longest_runs(reader, models, next(iter(marked.values())), traced)
    pieces = []
    for batch, owners, keys in _rows_of_models(reader, models, _TRACED, "traces"):
        if (wanted := keys == shown[owners]).any():
            pieces.append(plain(batch.filter(wanted)))
    if not pieces:
        return []
    traces = pa.Table.from_batches(pieces).combine_chunks()
    owners, most = (
        indices_in(traces["model"], models),
        min(_POINTS_IN_ALL // len(models), _MOST_POINTS),
    )
    stops, ends = _stops(reader, models, paths, marked)
    plots = []
    for place, model in enumerate(models):
        rows = np.flatnonzero(owners == place)
        if not len(rows):
            continue
        trace = traces.take(rows[evenly_spaced(len(rows), most)])
        marks = sorted(stops[place].most_common(most))
        plots.append(
            {
                "model": model,
                "setting": summary.name_of(int(summary.places(shown[[place]])[0])),
                "iteration": trace["iteration"].to_pylist(),
                "objective": rounded(as_floats(trace["objective"]), 9),
                "infeasibility": rounded(as_floats(trace["infeasibility"]), 2),
                "kkt": rounded(as_floats(trace["kkt"]), 2),
                "status": "".join(trace["status"].to_pylist()),
                "stops": [[iteration, stop, count] for (iteration, stop), count in marks],
                "marks": [
                    [" = ".join(sorted(names)), at] for at, names in sorted(ends[place].items())
                ],
            }
        )
    return plots


def plots_by_solver(reader: Reader, summary: Summary, names: dict[int, str]) -> list[FigureData]:
    """A plot per model and solver, at the settings in `names`. Runs with no iteration have none."""
    plots = []
    for number, solver in enumerate(summary.solvers):
        own = {
            name: summary.keys[at] for at, name in names.items() if summary.solver_of[at] == number
        }
        found = convergence_plots(
            reader, summary, {escaped(name): key for name, key in own.items()}
        )
        plots += [each | {"model": f"{each['model']}, {solver}"} for each in found if each["marks"]]
    return sorted(plots, key=lambda plot: plot["model"])


def most_informative_plot(plots: list[FigureData]) -> int:
    """The index of the plot to show first: that in which the marked settings' final objectives are
    furthest apart, or else that with the most iterations at which some setting stops."""

    def merit(plot: FigureData) -> tuple[float, int, int]:
        x, objectives = plot["iteration"], np.nan_to_num(np.array(plot["objective"], dtype=float))
        ends = np.interp([at for _, at in plot["marks"]] or [0], x, objectives)
        apart = np.ptp(ends) / max(1, np.abs(ends).max())
        return round(apart, 3), len({stop[0] for stop in plot["stops"]}), len(x)

    return max(range(len(plots)), key=lambda place: merit(plots[place]), default=0)


def _rows_of_models(
    reader: Reader, models: list[str], columns: list[str], dataset: str = "runs"
) -> Iterator[Rows]:
    """The rows of some of the reader's models, which are numbered as in that list."""
    numbers = indices_in(pa.array([*reader.models, None], pa.string()), models)
    for rows in rows_of(reader, columns, reader.files(dataset)):
        own = numbers[rows.models]
        if (wanted := own >= 0).any():
            yield rows._replace(models=own).only(wanted)


def _longest_runs(
    reader: Reader, models: list[str], focus: np.uint64, traced: SortedKeys | None
) -> tuple[Keys, Keys]:
    """For each model, the keys of the setting to draw and of its path.

    That is the longest traced run, on the path of the setting `focus` if any is.
    """
    home = np.zeros(0, dtype=np.uint64)
    for batch, _, keys in rows_of(reader, ["path"]):
        home = keys_of(batch["path"])[keys == focus]
        if len(home):
            break
    merits = np.zeros(len(models))
    settings, paths = np.zeros((2, len(models)), dtype=np.uint64)
    for batch, model, keys in _rows_of_models(reader, models, ["path", "iterations", "claim"]):
        path = keys_of(batch["path"])
        merit = np.nan_to_num(as_floats(batch["iterations"]) + 2.0**32 * (path == home[0]))
        merit *= traced is None or traced.find(keys) >= 0
        merit *= is_true(batch["claim"].is_null())  # an executable shows no iterates
        most = merits.copy()
        np.maximum.at(most, model, merit)
        order = np.flatnonzero(merit == most[model])
        order = order[np.lexsort((keys[order], model[order]))]
        for row in order[np.diff(model[order], append=-1) != 0]:
            if merit[row] and (merit[row], keys[row]) > (merits[model[row]], settings[model[row]]):
                merits[model[row]], settings[model[row]], paths[model[row]] = (
                    merit[row],
                    keys[row],
                    path[row],
                )
    return settings, paths


def _stops(
    reader: Reader, models: list[str], paths: Keys, marked: dict[str, np.uint64]
) -> tuple[dict[int, Counter[tuple[int, str]]], dict[int, dict[int, list[str]]]]:
    """Per model, how many settings stop at each iteration and why, and where the `marked` stop."""
    stops: dict[int, Counter[tuple[int, str]]] = defaultdict(Counter)
    ends: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for batch, model, settings in _rows_of_models(reader, models, ["path", "iterations", "stop"]):
        reasons = batch["stop"].dictionary_encode()
        iterations = np.nan_to_num(as_floats(batch["iterations"])).astype(np.int64)
        on_path = (keys_of(batch["path"]) == paths[model]) & (iterations > 0)
        cells = pa.table({"model": model, "at": iterations, "stop": reasons}).filter(on_path)
        for row in cells.group_by(cells.column_names).aggregate([([], "count_all")]).to_pylist():
            stops[row["model"]][row["at"], row["stop"]] += row["count_all"]
        for name, key in marked.items():
            for row in np.flatnonzero(on_path & (settings == key)):
                ends[model[row]][int(iterations[row])].append(name)
    return stops, ends
