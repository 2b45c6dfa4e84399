"""Put the report together."""

from pathlib import Path

import jinja2
import numpy as np
from plotly.offline import get_plotlyjs
from pydantic import ValidationError

from engine.support.errors import InputError
from sweep.analysis.outcome import CALIBRATION, Calibration
from sweep.analysis.summary import Summary
from sweep.analysis.tables import (
    calibration_tables,
    effects_in_words,
    failures_table,
    ranking_table,
)
from sweep.reporting import figures
from sweep.reporting.convergence import MOST_MODELS, convergence_plots
from sweep.store.current import Current
from sweep.store.folder import Location

REPORT = "report.html"
_RANKED = 200


def report(folder: Location) -> str:
    """Write report.html into a results folder, and return where it is."""
    reader = Current(folder)
    summary, calibration, manifest = Summary(reader), _calibration(reader), reader.manifest
    if not len(summary.keys):
        raise InputError(f"{reader.folder}: holds no runs yet")
    focus, traced = int(summary.ranking()[0]), None
    if calibration is not None:
        focus = summary.place_of(calibration.tuned.setting)
        traced = np.array([int(calibration.contender("tight").setting or "", 16)], dtype=np.uint64)
    data = {
        "errorName": "false convergence" if summary.labelled else "runs that did not converge",
        "profiles": figures.profiles(reader, summary, calibration),
        "tradeOff": figures.trade_off(summary, calibration),
        "heat": figures.heat_maps(summary, calibration),
        "stops": figures.stop_reasons(summary, calibration),
        "models": convergence_plots(reader, summary, focus, traced),
    }
    tables = [
        *(calibration_tables(calibration) if calibration else ()),
        ranking_table(summary, _RANKED),
    ]
    if summary.errors:
        tables.append(failures_table(summary, _RANKED))

    here = Path(__file__).parent
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(here), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template("page.html").render(
        title=Path(reader.folder.root).name,
        finding=calibration.finding if calibration else _finding(summary),
        runs=int(summary.runs.sum()),
        models=len(reader.models),
        settings=len(summary.keys),
        notices=reader.notices(int(summary.runs.sum())),
        manifest=manifest,
        labelled=summary.labelled,
        is_calibration=calibration is not None,
        most_models=MOST_MODELS,
        tables={table.name: table for table in tables},
        data=data,
        style=(here / "page.css").read_text(encoding="utf-8"),
        script=(here / "page.js").read_text(encoding="utf-8"),
        plotly=get_plotlyjs(),
    )
    reader.folder.write(REPORT, page.encode())
    return reader.folder.shown(REPORT)


def _calibration(reader: Current) -> Calibration | None:
    unfinished = reader.manifest.format >= 3 and reader.settings is None
    if unfinished or not reader.folder.exists(CALIBRATION):
        return None
    try:
        return Calibration.model_validate_json(reader.folder.read(CALIBRATION))
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(f"{reader.folder.shown(CALIBRATION)}: damaged ({cause})") from None


def _finding(summary: Summary) -> list[str]:
    order, verb = summary.ranking(), "is accurate" if summary.labelled else "converges"

    def record(place: int) -> str:
        effort = f", in {summary.work[place]:.1f} iterations on average" * bool(
            np.isfinite(summary.work[place])
        )
        return f"{verb} on {summary.successes[place]} of {summary.runs[place]} models{effort}"

    if len(order) == 1:
        sentences = [f"The one setting {record(order[0])}."]
    else:
        sentences = [
            f"The best of {len(order):,} settings {record(order[0])}.",
            f"It is {summary.name_of(order[0])}. The worst {record(order[-1])}.",
            *effects_in_words(summary),
        ]
    if not summary.labelled:
        sentences.append(
            "Nothing here checks those claims of convergence; labels = true in the spec would."
        )
    if summary.errors:
        sentences.append(f"{summary.errors.total():,} runs failed; the last table lists them.")
    return sentences
