"""The studies in docs/calibration.md.

    python experiments/study.py tune FOLDER... --out DIR      stop controls, and the defaults
    python experiments/study.py textbook FOLDER... --out DIR  what each published test is worth
    python experiments/study.py vetoes FOLDER... --out DIR    what the tolerances decide today
    python experiments/study.py ipopt FOLDER... --out DIR     a calibrated rule, or Ipopt's own stop

The searches of one study share their solves.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

import sweep
from engine.controls import CONTROLS, TOLERANCE_SET, resolve
from engine.controls.table import SWITCHES
from engine.model.problem import Problem
from engine.path.foreign.ipopt import ipopt_with
from engine.solving import solve_observed
from engine.support.text import read_toml
from sweep.analysis.columns import is_in
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.estimates import BootstrapEstimator
from sweep.calibration.evaluator import DEFAULTS_ROW
from sweep.calibration.goal import Goal, RunMetrics
from sweep.calibration.split import groups_of
from sweep.calibration.study import Study, without_vetoes
from sweep.calibration.tables import calibration_tables
from sweep.cli.output import complain, show, show_table
from sweep.execution.observer import Observer
from sweep.execution.runner import open_runner
from sweep.spec.ids import as_text
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings, resolved
from sweep.store.folder import Folder
from sweep.store.reader import Reader

TESTS = ("ctol", "atol", "mtol", "itol", "stol", "xtol", "otol", "vtol", "wtol")
SWITCHED_ON = {"vtol": {"vcount": 5}, "wtol": {"wcount": 5}, "ctol": {"initialstepbound": 16}}
"""What a test needs before it can act at all. A step bound makes another path."""
LARGEST_FOR_TEXTBOOK = 50_000
IPOPT_TOLERANCES = (1e-7, 1e-6, 1e-5, 1e-4)


def spec_of(name: str, models: list[str], **more):
    spec = read_spec(read_toml(Path(__file__).with_name(name)) | {"models": models} | more)
    return replace(spec, labels=True, traces=False)


@contextmanager
def calibrating(spec, options) -> Iterator:
    """A function from a spec with these models to its calibration and its evaluator."""
    folder = Folder(options.out)
    with open_runner(spec, folder, "calibration", options.workers, None, Observer()) as runner:

        def calibrate(title, spec):
            study = Study(spec, complain)
            evaluator = study.run_defaults(runner)
            found = study.calibrate(runner, evaluator)
            show(f"\n== {title}")
            for table in calibration_tables(found):
                show(f"\n{table.title}")
                show_table(table.columns, table.rows)
            show("\n" + "\n".join(found.finding))
            return found, evaluator

        yield calibrate


def tune(files: list[Path], options) -> None:
    models = list(map(str, files))
    spec = spec_of("calibration.toml", models)
    with calibrating(spec, options) as calibrate:
        found, evaluator = calibrate("Stop controls", spec)
        calibrate("Defaults", spec_of("defaults.toml", models))
    tested = np.isin(sorted([*found.training, *found.held_out]), found.held_out)
    row = evaluator.rows(Settings.of([found.tuned.changes]))[0]
    work, perfect = evaluator.scores.work[row, tested], evaluator.scores.perfect[row, tested]
    ratio = shifted_geometric_mean(work) / shifted_geometric_mean(np.nan_to_num(perfect, nan=1))
    show(
        f"\n{np.isnan(perfect).sum()} test models have no accurate point. If the perfect rule gave "
        f"up on those after one iteration, the tuned setting would need {ratio:.2f} times its work."
    )


def textbook(files: list[Path], options) -> None:
    spec = spec_of("textbook.toml", small_ones(files))
    worth, values = {test: [] for test in TESTS}, []
    with calibrating(spec, options) as calibrate:
        for title, fixed in (("With vetoes", spec.fixed), ("Without", without_vetoes(spec.fixed))):
            settings = spec.settings.under(fixed)
            found, evaluator = calibrate(title, replace(spec, fixed=fixed, settings=settings))
            values.append(found.tuned.changes)
            mask, pairs = int(resolve(fixed)["convergenceops"]), []
            for test in TESTS:
                on = SWITCHED_ON.get(test, {})
                pairs += [on, on | {"convergenceops": mask & ~SWITCHES.flag(test)}]
            rows = evaluator.rows(Settings.of(pairs))
            for test, on, off in zip(TESTS, rows[::2], rows[1::2], strict=True):
                work, false = (
                    evaluator.scores.work[[on, off]],
                    evaluator.scores.false[[on, off]].sum(axis=1),
                )
                with_it, without = shifted_geometric_mean(work)
                worth[test] += [f"{1 - with_it / without:.1%}", f"{false[1]} to {false[0]}"]
    show(f"\n== Each test, added to all the others, on {len(evaluator.best)} models")
    show_table(
        ["test", "vetoes: saves", "false stops", "no vetoes: saves", "false stops"],
        [[test.upper(), *cells] for test, cells in worth.items()],
    )
    published = resolve(spec.fixed)
    show("\n== Calibrated values")
    show_table(
        ["control", "published", "with vetoes", "without"],
        [
            [name, *(CONTROLS[name].typed((published | each)[name]) for each in ({}, *values))]
            for name in (axis.name for axis in spec.axes)
        ],
    )


def vetoes(files: list[Path], options) -> None:
    spec = {"models": small_ones(files), "setting": [{}, dict.fromkeys(TOLERANCE_SET, 1e20)]}
    results = sweep.run(spec, options.out, workers=options.workers)
    usual, loose = (results.runs.filter(pc.field("atol_a") == value) for value in (-1, 1e20))
    same = pc.sum(pc.equal(usual["iterations"], loose["iterations"])).as_py()
    show(f"All nine variable tolerances at 1e20 leave {same} of {len(usual)} iteration counts.")
    traces = results.read("traces", setting=usual["setting"][0].as_py())
    for name in TOLERANCE_SET:
        models = traces.filter(pc.field(f"count_{name}") > 0)["model"].unique()
        show(f"At the defaults {name} gives some variable its code on {len(models)} models.")


def ipopt(files: list[Path], options) -> None:
    """No false stop is allowed in training, since Ipopt's own stop is the yardstick of accuracy."""
    spec = spec_of("calibration.toml", list(map(str, files)), solver="ipopt")
    spec = replace(spec, calibrate=spec.calibrate.model_copy(update={"budget": 0.0}))
    with calibrating(spec, options) as calibrate:
        found, evaluator = calibrate("Ipopt", spec)
        rules = {"own stop": {"ownstop": 1}, "tuned": found.tuned.changes, "defaults": {}}
        rows = evaluator.rows(Settings.of(list(rules.values())))
    names = np.array(sorted([*found.training, *found.held_out]))
    reader, own = Reader(options.out), as_text(evaluator.settings.keys[rows[0]])
    ends = reader.table("runs", ["model", "stop", "path_best"], pc.field("setting") == own)
    ends = ends.take(pc.index_in(names, ends["model"].combine_chunks()))
    # Elsewhere a rule could save only by giving up sooner.
    solved = np.flatnonzero(is_in(ends["stop"], "solver") & evaluator.scores.solved[rows[0]])
    metrics = dict(
        zip(rules, (evaluator.metrics(row, solved) for row in rows[:, None]), strict=True)
    )
    loosened = [
        with_looser_tolerances(
            Problem(reader.model(names[at])), spec, ends["path_best"][at].as_py()
        )
        for at in solved.tolist()
    ]
    for place, tolerance in enumerate(IPOPT_TOLERANCES):
        work, false = np.array(loosened)[:, place].T[:, None]
        metrics[f"tol = {tolerance:g}"] = RunMetrics(work, false > 0, np.zeros_like(work))
    groups = np.array(groups_of(names.tolist(), spec.calibrate, {name: {} for name in names}))[
        solved
    ]
    goal, tested = Goal.of(spec.calibrate, spec.gap, False), np.isin(names[solved], found.held_out)
    perfect, table = evaluator.scores.perfect[rows[:1]][:, solved[tested]], []
    usual = metrics["own stop"].of(DEFAULTS_ROW, tested)
    for name, each in metrics.items():
        estimator = BootstrapEstimator(groups[tested], spec.calibrate.seed, goal, usual, usual)
        figures = estimator.contender(name, None, each.of(DEFAULTS_ROW, tested), perfect)
        ratios = figures.versus_defaults.show(".2f"), figures.versus_perfect.show(".2f")
        false = int(each.false[0, ~tested].sum()), figures.false_convergence.show()
        table.append([name, *false, f"{figures.work.value:.1f}", *ratios])
    show(f"\n== Where Ipopt succeeds: {(~tested).sum()} training models, {tested.sum()} held out")
    show_table(["rule", "training false", "false", "iterations", "× own stop", "× perfect"], table)
    both = tested & ~metrics["tuned"].false[0]
    tuned, own = (metrics[name].of(DEFAULTS_ROW, both) for name in ("tuned", "own stop"))
    estimator = BootstrapEstimator(groups[both], spec.calibrate.seed, goal, own, own)
    ratio = estimator.contender("tuned", None, tuned, own.work).versus_defaults
    show(f"Where both are accurate, on {both.sum()}, tuned needs {ratio.show('.2f')} of own stop.")


def with_looser_tolerances(problem: Problem, spec, best: float) -> list[tuple[int, bool]]:
    """For each `tol`, which makes a path of its own: the iterations, and whether it is false."""
    # With time to spare, so that the machine's load makes no stop false.
    controls, outcomes = resolved(spec.fixed | {"ownstop": 1, "timelimit": 200}), []
    for tolerance in IPOPT_TOLERANCES:
        result = solve_observed(problem, controls, solver=ipopt_with({"tol": tolerance}))
        is_near = problem.sense * (result.objective - best) <= spec.gap * max(1, abs(best))
        outcomes.append((result.iterations, not (result.feasible and is_near)))
    return outcomes


def small_ones(files: list[Path]) -> list[str]:
    return [str(file) for file in files if file.stat().st_size < LARGEST_FOR_TEXTBOOK]


def main() -> None:
    studies = {study.__name__: study for study in (tune, textbook, vetoes, ipopt)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    files = sorted(file for folder in options.folders for file in folder.rglob("*.nl*"))
    studies[options.study](files, options)


if __name__ == "__main__":
    main()
