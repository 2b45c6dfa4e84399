"""`sweep.report`: fill the HTML template with a folder's findings, tables and figures."""

from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from plotly.offline import get_plotlyjs
from pydantic import ValidationError

from engine.support.errors import InputError
from sweep import signals
from sweep.analysis.current import Current
from sweep.analysis.solvers import side_by_side, solvers_table
from sweep.analysis.summary import Summary
from sweep.analysis.tables import (
    NumberCell,
    Table,
    effects_in_words,
    failures_table,
    ranking_table,
)
from sweep.calibration.outcome import Calibration
from sweep.calibration.tables import calibration_tables, models_table
from sweep.reporting import figures
from sweep.reporting.convergence import (
    MOST_MODELS,
    convergence_plots,
    most_informative_plot,
    plots_by_solver,
)
from sweep.spec.ids import keys_from
from sweep.store.folder import Location
from sweep.store.reader import restart_if_a_part_goes
from sweep.store.snapshot import CALIBRATION

REPORT = "report.html"
_RANKED, _FEATURED = 200, 6
_SCRIPTS = ("figures.js", "page.js")


class _PageContent(NamedTuple):
    """The parts of the page that differ between a sweep and a calibration."""

    finding: list[str]
    runs: int
    settings: int
    tables: list[Table]
    key: dict[str, str]
    """The setting that each short name in the legends stands for."""
    data: figures.FigureData


@restart_if_a_part_goes
def report(folder: Location) -> str:
    """Write report.html into a results folder, and return where it is."""
    reader = Current(folder).warn_of_damage()
    found = _read_calibration(reader)
    content = _sweep_content(reader) if found is None else _calibration_content(reader, found)
    labelled, here = reader.snapshot.gap is not None, Path(__file__).parent
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(here), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["exported"] = extra_csv_columns
    page = environment.get_template("page.html").render(
        title=Path(reader.folder.root).name,
        finding=content.finding,
        runs=content.runs,
        models=len(reader.models),
        settings=content.settings,
        key=content.key,
        notices=reader.notices(content.runs),
        manifest=reader.snapshot,
        labelled=labelled,
        found=found,
        most_models=MOST_MODELS,
        first_model=most_informative_plot(content.data["models"]),
        tables={table.name: table for table in content.tables if table.rows},
        data=content.data
        | {"errorName": "false convergence" if labelled else "runs that did not converge"},
        style=(here / "page.css").read_text(encoding="utf-8"),
        script="".join((here / name).read_text(encoding="utf-8") for name in _SCRIPTS),
        plotly=get_plotlyjs(),
    )
    with signals.handled():
        reader.folder.write(REPORT, page.encode())
    return reader.folder.shown(REPORT)


def _sweep_content(reader: Current) -> _PageContent:
    summary = Summary(reader)
    if not len(summary.keys):
        raise InputError(f"{reader.folder}: holds no runs yet")
    names, best = figures.sample_of_ranking(summary, _FEATURED), int(summary.ranking[0])
    tables = [ranking_table(summary, _RANKED), failures_table(summary.errors, _RANKED)]
    finding, of_solvers = _finding(summary), {}
    if summary.solvers[1:]:
        sides = side_by_side(reader, summary)
        names, of_solvers = sides.names, figures.solver_profiles(sides)
        tables.append(solvers_table(summary, sides))
        counts = zip(names.values(), sides.solved.sum(axis=1), strict=True)
        solved = "; ".join(f"{count:,} by {name}" for name, count in counts)
        finding.insert(0, f"Models solved, of {len(reader.models):,}: {solved}.")
    data = {
        "unit": "iterations",
        "losses": summary.paths_vary,
        "solvers": summary.solvers,
        "profiles": figures.profiles(reader, summary, names, "iterations") | of_solvers,
        "tradeOff": [figures.trade_off(summary, names, None)],
        "heat": figures.heat_maps(summary, None),
        "stops": figures.stop_reasons(summary, names),
        "models": plots_by_solver(reader, summary, names)
        if of_solvers
        else convergence_plots(reader, summary, {"#1": summary.keys[best]}),
    }
    return _PageContent(
        finding=finding,
        runs=int(summary.runs.sum()),
        settings=len(summary.keys),
        tables=tables,
        key={name: summary.name_of(place) for place, name in names.items()},
        data=data,
    )


def _calibration_content(reader: Current, found: Calibration) -> _PageContent:
    """There is no ranking over all models here, since it would recommend a setting in sample."""
    rivals = {name: each.setting for name, each in found.rivals.items() if each.setting}
    tested = reader.narrowed(found.held_out, also=keys_from(rivals.values()))
    sides = Summary(reader.narrowed(found.training), found.work), Summary(tested, found.work)
    wanted = keys_from(each.setting for each in (found.tuned, *found.front))
    usual = keys_from([found.contender("defaults").setting])
    if not all(np.isin(np.append(wanted, usual), side.keys).all() for side in sides):
        raise InputError(f"{reader.folder}: lacks runs that {CALIBRATION} names; calibrate again")
    names = [
        {
            side.place_of(each): name
            for name, each in rivals.items()
            if keys_from([each]) in side.keys
        }
        for side in sides
    ]
    data = {
        "unit": figures.escaped(found.unit),
        "losses": found.weighs_losses,
        "solvers": sides[0].solvers,
        "budget": found.budget,
        "forObjective": found.work_budget is not None,
        "profiles": figures.profiles(tested, sides[1], names[1], found.work),
        "tradeOff": [figures.trade_off(*pair, found) for pair in zip(sides, names, strict=True)],
        "heat": figures.heat_maps(sides[0], found),
        "stops": figures.stop_reasons(sides[1], names[1]),
        "models": convergence_plots(reader, sides[0], {"tuned": wanted[0], "defaults": usual[0]}),
    }
    errors = sides[0].errors + sides[1].errors
    if found.failed:
        errors += Summary(reader.narrowed(found.failed)).errors
    return _PageContent(
        finding=found.finding,
        runs=reader.count("runs"),
        settings=found.settings_tried,
        tables=[
            *calibration_tables(found),
            models_table(found, reader, MOST_MODELS),
            failures_table(errors, _RANKED),
        ],
        key={},
        data=data,
    )


def extra_csv_columns(table: Table, place: int) -> list[str]:
    """The names of the further columns that one column of a table gains in a CSV export."""
    cells = (row[place] for row in table.rows)
    return next((list(cell.more) for cell in cells if isinstance(cell, NumberCell)), [])


def _read_calibration(reader: Current) -> Calibration | None:
    """The folder's calibration, or None if it holds none or that is not finished."""
    if reader.snapshot.kind != "calibration" or reader.awaits_calibration:
        return None
    try:
        return Calibration.model_validate_json(reader.document(CALIBRATION) or b"")
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(f"{reader.folder.shown(CALIBRATION)}: damaged ({cause})") from None


def _finding(summary: Summary) -> list[str]:
    """The sentences that open a sweep's report."""
    order, verb = summary.ranking, "is accurate" if summary.labelled else "converges"

    def performance(place: int) -> str:
        effort = f", in {summary.work[place]:.1f} iterations on average" * bool(
            np.isfinite(summary.work[place])
        )
        lost = (
            f", and loses {summary.lost[place]:.2%} of the best known objective"
            * summary.paths_vary
        )
        return f"{verb} on {summary.successes[place]} of {summary.runs[place]} models{effort}{lost}"

    if (count := len(summary.keys)) == 1:
        sentences = [f"The one setting {performance(order[0])}."]
    elif len(order) == 1:
        sentences = [
            f"Each of the {count:,} settings {performance(order[0])}.",
            *effects_in_words(summary),
        ]
    else:
        sentences = [
            f"The best of {count:,} settings {performance(order[0])}.",
            f"It is {summary.name_of(order[0])}. The worst {performance(order[-1])}.",
            *effects_in_words(summary),
        ]
    if not summary.labelled:
        sentences.append(
            "Nothing here checks those claims of convergence; labels = true in the spec would."
        )
    if summary.errors:
        sentences.append(f"{summary.errors.total():,} runs failed; the last table lists them.")
    return sentences
