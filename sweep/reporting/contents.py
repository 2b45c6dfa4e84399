"""What the report of one folder holds: a sweep's ranking, or a calibration's result."""

from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from engine.support.arrays import Flags, Floats
from engine.support.errors import InputError, counted, located
from sweep.analysis.counts import errors_in
from sweep.analysis.current import Current
from sweep.analysis.finding import finding_of
from sweep.analysis.shared_runs import shared_runs, unfinished_in_words
from sweep.analysis.solvers import side_by_side, solvers_table
from sweep.analysis.summary import Summary
from sweep.analysis.tables import Table, failures_table, ranking_table
from sweep.calibration.outcome import Calibration
from sweep.calibration.tables import calibration_tables, models_table
from sweep.reporting import charts, figures, method
from sweep.reporting.cases import cases_section
from sweep.reporting.convergence import (
    MOST_MODELS,
    convergence_plots,
    convergence_section,
    plots_by_solver,
)
from sweep.reporting.convergence_chart import Plot
from sweep.reporting.document import Document, Figure, FigureGroup
from sweep.spec.ids import keys_from
from sweep.spec.solvers import ENGINE_WORK, column_of_work
from sweep.store.snapshot import CALIBRATION

_RANKED, _FEATURED = 200, 6
_OTHER_WORK = "`report --work` takes another measure, such as seconds or a count from the log."
_OPENING_TABLES = ("held-out", "guarantee")

Names = dict[int, str]
"""The settings that figures show, by their places in a summary."""


def document_of(current: Current, work: str | None) -> Document:
    found = _read_calibration(current)
    with located(f"{current.folder}: --work"):
        column = column_of_work(work or "iterations", current.solver_sources())
        if found and work and column != found.work:
            raise InputError(f"a calibration is shown in its own measure, which is {found.work}")
        if column in ENGINE_WORK and current.snapshot.solvers:
            raise InputError(f"only the engine counts {column}, and there are other solvers")
    return _of_sweep(current, column) if found is None else _of_calibration(current, found)


def _of_sweep(current: Current, work: str) -> Document:
    reader, runs, unfinished, scope = shared_runs(current)
    if not runs:
        raise InputError(f"{current.folder}: holds no runs yet")
    summary = Summary(reader, work)
    errors = errors_in(current) if scope else summary.errors
    sides = side_by_side(reader, summary) if summary.solvers[1:] else None
    finding, names = finding_of(summary, sides), figures.sample_of_ranking(summary, _FEATURED)
    if errors:
        finding.append(f"{counted(errors.total(), 'run')} failed; see the last table.")
    tables = [ranking_table(summary, _RANKED)]
    if sides:
        # Solvers are compared by the points that they return: a label knows only its own path.
        names, labels = sides.names, list(sides.names.values())
        tables.insert(0, solvers_table(summary, sides))
        time, _ = figures.work_profiles(labels, sides.solved, sides.milliseconds, "time")
        _, amounts, losses = figures.runs_for_profiles(reader, summary, names, work)
        profiles = [
            *figures.work_profiles(labels, sides.solved, amounts, summary.unit),
            replace(time, name="time"),
            figures.quality_profile(labels, losses),
        ]
        which = "models that each solver solves, at the setting that solves most"
        lacking = _uncounted(labels, sides.solved, amounts, summary.unit)
        profiled = _profile_section(profiles, which, lacking)
        plots = plots_by_solver(reader, summary, names)
    else:
        profiled = _profiles(reader, summary, names, None)
        plots = convergence_plots(reader, summary, {"#1": summary.keys[summary.ranking[0]]})
    jumps, cases = cases_section(reader, summary.id_of(summary.ranking[0]), "the best setting")
    finding += jumps
    key = {name: summary.name_of(place) for place, name in names.items()}
    return Document(
        title=Path(current.folder.root).name,
        subject=_subject(reader, len(summary.keys), int(summary.runs.sum())),
        unfinished=unfinished,
        finding=scope + finding if unfinished else finding + scope,
        notes=[*current.notices(runs), *method.labels_in_words(current.snapshot)],
        parts=[
            *tables,
            cases,
            replace(_trade_offs([summary], [names], None), key=key),
            _convergence(reader, plots, "model" + " and solver" * bool(summary.solvers[1:])),
            profiled,
            _heat_maps(summary, None),
            _stops(summary, names, "Models"),
            failures_table(errors, _RANKED),
        ],
        method=" ".join([*unfinished, method.of_sweep(reader, summary)]),
        snapshots=[current.snapshot],
    )


def _of_calibration(reader: Current, found: Calibration) -> Document:
    """There is no ranking over all models here, since it would recommend a setting in sample."""
    tables, unfinished = calibration_tables(found), unfinished_in_words(reader)
    runs, finding = reader.count("runs"), found.finding
    parts: list[FigureGroup | Table] = [*tables]
    if unfinished:
        lead = "The calibration had ended, so its result stands. Figures need the missing runs."
        finding = [lead, *finding]
    else:
        jumps, cases = cases_section(reader, found.tuned.setting, "the tuned setting")
        parts, finding = _calibration_parts(reader, found, [*tables, cases]), finding + jumps
    return Document(
        title=Path(reader.folder.root).name,
        subject=_subject(reader, found.settings_tried, runs),
        unfinished=unfinished,
        finding=finding,
        is_bad_news=not found.meets_budget,
        notes=[*reader.notices(runs), *method.labels_in_words(reader.snapshot)],
        parts=parts,
        method=method.of_calibration(reader, found),
        snapshots=[reader.snapshot],
    )


def _calibration_parts(
    reader: Current, found: Calibration, tables: list[Table]
) -> list[FigureGroup | Table]:
    rivals = {name: each.setting for name, each in found.rivals.items() if each.setting}
    listed = None
    if reader.settings is not None:
        listed = np.union1d(reader.settings.keys, keys_from(rivals.values()))
    tested = reader.narrowed(found.held_out, listed)
    sides = [
        Summary(each, found.work, found.resolution)
        for each in (reader.narrowed(found.training), tested)
    ]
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
    errors = sides[0].errors + sides[1].errors
    if found.failed:
        errors += Summary(reader.narrowed(found.failed)).errors
    marked = {"tuned": wanted[0], "defaults": usual[0]}
    plots = convergence_plots(reader, sides[0], marked, names_run=False)
    return [
        *(each for each in tables if each.name in _OPENING_TABLES),
        _trade_offs(sides, names, found),
        *(each for each in tables if each.name not in _OPENING_TABLES),
        models_table(found, reader, MOST_MODELS),
        _convergence(reader, plots, "model", ", with tight tolerances"),
        _profiles(tested, sides[1], names[1], found),
        _heat_maps(sides[0], found),
        _stops(sides[1], names[1], "Held-out models"),
        failures_table(errors, _RANKED),
    ]


def _subject(reader: Current, settings: int, runs: int) -> str:
    return (
        f"a {reader.snapshot.kind} of {counted(len(reader.models), 'model')} and "
        f"{counted(settings, 'setting')}, {counted(runs, 'run')}"
    )


def _error_name(summary: Summary) -> str:
    return "false convergence" if summary.labelled else "runs that did not converge"


def _trade_offs(sides: list[Summary], names: list[Names], found: Calibration | None) -> FigureGroup:
    """A sweep has one side, and a calibration its training and its held-out models."""
    points = [figures.trade_off(*pair, found) for pair in zip(sides, names, strict=True)]
    error, featured = _error_name(sides[0]), list(names[-1].values())
    unit = sides[0].unit if found is None else found.unit if found.work_budget is None else None
    if unit and np.isnan(sides[0].work).all():
        return FigureGroup(f"Work against {error}", f"No run has a count of {unit}. {_OTHER_WORK}")
    budget = found.budget if found else None
    axes = charts.trade_off_axes(points, error, unit, budget)
    specs = [charts.trade_off(each, axes, featured, budget, each is points[0]) for each in points]
    drawn = [Figure("trade-off", specs[0])]
    if found:
        drawn = [
            Figure("trade-off", specs[0] | {"title": "training models"}),
            Figure("trade-off-held-out", specs[1] | {"title": "held-out models"}),
        ]
    return FigureGroup(
        f"{'Work' if unit else 'Objective'} against {error}",
        "Each point is a setting, or several with the same figures. Lower left is better. The "
        "horizontal scale is a square root, to spread out small rates."
        + " Only an even sample of the points is drawn."
        * any(each.is_thinned for each in points),
        drawn,
    )


def _convergence(reader: Current, plots: list[Plot], each: str, run: str = "") -> FigureGroup:
    return convergence_section(
        plots,
        f"A path for each {each}, and how many settings stop at each of its iterations. The "
        f"status is that of the longest traced run{run}."
        + " Of two paths, the stops are counted on the first."
        * any(plot.curves[1:] for plot in plots)
        + f" Only the first {MOST_MODELS} models are drawn." * (len(reader.models) > MOST_MODELS),
    )


def _profiles(
    reader: Current, summary: Summary, names: Names, found: Calibration | None
) -> FigureGroup:
    unit = found.unit if found else summary.unit
    solved, amounts, losses = figures.runs_for_profiles(reader, summary, names, summary.measure)
    profiles = figures.work_profiles(labels := list(names.values()), solved, amounts, unit)
    if found.weighs_losses if found else summary.paths_vary:
        profiles.append(figures.quality_profile(labels, losses))
    verb = "is accurate" if summary.labelled else "converges"
    lacking = _uncounted(labels, solved, amounts, unit)
    if found:
        return _profile_section(profiles, f"held-out models on which a setting {verb}", lacking)
    spread = " The settings are spread evenly over the ranking."
    return _profile_section(profiles, f"models on which a setting {verb}", spread + lacking)


def _uncounted(names: list[str], solved: Flags, work: Floats, unit: str) -> str:
    lacking = ", ".join(compress(names, figures.uncounted(solved, work)))
    return f" Without a count of {unit}, and so not drawn by it: {lacking}." * bool(lacking)


def _profile_section(profiles: list[Figure], which: str, more: str) -> FigureGroup:
    if not profiles:
        return FigureGroup("Profiles", f"These need a count of work in every run. {_OTHER_WORK}")
    return FigureGroup(
        "Profiles",
        f"The share of {which}: within a factor of the least work among these settings, and within "
        "a fixed amount of work."
        + " Then the share on which it loses at most so much of the best objective that any path "
        "or the reference reached."
        * (profiles[-1].name == "quality")
        + f" Higher is better.{more}",
        profiles,
    )


def _heat_maps(summary: Summary, found: Calibration | None) -> FigureGroup:
    unit = found.unit if found else summary.unit
    maps, picker = figures.heat_maps(summary, found, unit, _error_name(summary))
    if not maps:
        return FigureGroup("Pairs of controls", "Heat maps need two controls that vary.")
    note = (
        "Each cell is the mean over the settings in it"
        + ", on the training models" * bool(found)
        + f", for {summary.solvers[0]} alone" * bool(summary.solvers[1:])
        + "; a grey one with a dash has none, or no count of work. The controls that explain "
        "most come first."
    )
    return FigureGroup("Pairs of controls", note, maps, picker)


def _stops(summary: Summary, names: Names, models: str) -> FigureGroup:
    note = f"{models} by the reason for stopping."
    return FigureGroup("Why runs stop", note, [figures.stop_reasons(summary, names)])


def _read_calibration(reader: Current) -> Calibration | None:
    """The folder's calibration, or None if it holds none or that is not finished."""
    if reader.snapshot.kind != "calibration" or reader.awaits_calibration:
        return None
    try:
        return Calibration.model_validate_json(reader.document(CALIBRATION) or b"")
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(f"{reader.folder.shown(CALIBRATION)}: damaged ({cause})") from None
