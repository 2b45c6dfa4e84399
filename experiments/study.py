"""The studies in docs/studies.md.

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
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

import sweep
from engine.controls import CONTROLS, TOLERANCE_SET, resolve
from engine.controls.table import SWITCHES
from engine.model.nl.reader import stub_of
from engine.support.text import read_toml
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.estimates import Estimator
from sweep.calibration.evaluator import DEFAULTS_ROW
from sweep.calibration.goal import Goal
from sweep.calibration.study import Study, without_vetoes
from sweep.calibration.tables import calibration_tables
from sweep.cli.output import complain, show, show_table
from sweep.execution.observer import Observer
from sweep.execution.runner import open_runner
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings, describe
from sweep.store.folder import Folder

TESTS = ("ctol", "atol", "mtol", "itol", "stol", "xtol", "otol", "vtol", "wtol")
SWITCHED_ON = {"vtol": {"vcount": 5}, "wtol": {"wcount": 5}, "ctol": {"initialstepbound": 16}}
"""What a test needs before it can act at all. A step bound makes another path."""
LARGEST_FOR_TEXTBOOK = 50_000
FEW_FALSE = 0.02
OWN_TEST = {
    "ipopt.tol": [1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2, 1.0],
    "ipopt.dual_inf_tol": [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1.0],
    "ipopt.constr_viol_tol": [1e-9, 1e-8, 1e-7, 1e-6, 1e-4],
    "ipopt.compl_inf_tol": [1e-7, 1e-6, 1e-5, 1e-4],
}
"""The values that are tried for each tolerance of Ipopt's. They include its defaults."""


def spec_of(name: str, models: list[str], **more):
    spec = read_spec(read_toml(Path(__file__).with_name(name)) | {"models": models} | more)
    return replace(spec, labels=True, traces=False)


@contextmanager
def calibrating(spec, options, name="") -> Iterator:
    """A function from a spec with these models to its calibration and its evaluator."""
    folder = Folder(options.out / name)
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
    """Our rules and Ipopt's own test are each tuned for no false stop, and for a few, on the models
    that Ipopt solves. Elsewhere a rule could save only by giving up sooner."""
    own = {"solver": "ipopt", "fixed": {"timelimit": 20, "ownstop": True}}
    spec = own | {"models": small_ones(files), "labels": True, "traces": "none"}
    ends = sweep.run(spec, options.out / "own", workers=options.workers).runs
    solved = ends.filter((pc.field("stop") == "solver") & (pc.field("label") == "accurate"))
    models = [str(file) for file in files if stub_of(file) in solved["model"].to_pylist()]
    table = read_toml(Path(__file__).with_name("calibration.toml"))["calibrate"]
    table |= {"budget": 0, "folds": 0}
    spec = spec_of("calibration.toml", models, solver="ipopt", calibrate=table)
    with calibrating(spec, options, "our rules") as calibrate:
        found, evaluator = calibrate("Our rules", spec)
        rules = {"own stop": {"ownstop": 1}, "tuned": found.tuned.changes, "defaults": {}}
        within = (each for each in found.front if each.training_false <= FEW_FALSE)
        rules["tuned, a few false"] = min(within, key=lambda each: each.training_work).changes
        rows = evaluator.rows(Settings.of(list(rules.values())))
    everyone = np.arange(len(evaluator.best))
    metrics = {name: evaluator.metrics(rows[[at]], everyone) for at, name in enumerate(rules)}
    perfect = evaluator.scores.perfect[rows[:1]]

    spec = spec_of("calibration.toml", models, **own, sample={}, grid=OWN_TEST, calibrate=table)
    study, folder = Study(spec, complain), Folder(options.out / "its own test")
    with open_runner(spec, folder, "calibration", options.workers, None, Observer()) as runner:
        evaluator = study.run_defaults(runner)
        for budget, names in product((0, FEW_FALSE), (["ipopt.tol"], list(OWN_TEST))):
            chosen = loosest(evaluator, names, np.flatnonzero(~study.held_out), budget)
            row = evaluator.rows(Settings.of([chosen]))
            metrics[f"{budget:.0%}: {describe(chosen)}"] = evaluator.metrics(row, everyone)
        runner.commit()
    tested, goal, table = study.held_out, Goal.of(spec.calibrate, spec.gap, False), []
    usual = metrics["own stop"].of(DEFAULTS_ROW, tested)
    estimator = Estimator(study.groups[tested], goal, usual, usual)
    for name, each in metrics.items():
        figures = estimator.contender(name, None, each.of(DEFAULTS_ROW, tested), perfect[:, tested])
        ratios = figures.versus_defaults.show(".3f"), figures.versus_perfect.show(".2f")
        false = int(each.false[0, ~tested].sum()), figures.false_convergence.show()
        table.append([name, *false, f"{figures.work.value:.1f}", *ratios])
    show(f"\n== Of {len(ends)} models: {(~tested).sum()} for training, {tested.sum()} held out")
    show_table(["rule", "training false", "false", "iterations", "× own stop", "× perfect"], table)


def loosest(evaluator, names: list[str], models: np.ndarray, budget: float) -> dict[str, float]:
    """The setting in the grid of these tolerances that takes the fewest iterations within the
    budget. One that is tighter all round than another that has passed need not be tried."""
    passed, order = {}, models.tolist()
    for values in sorted(product(*(OWN_TEST[name] for name in names)), reverse=True):
        if any(np.less_equal(values, other).all() for other in passed):
            continue
        setting, work, wrong = Settings.of([dict(zip(names, values, strict=True))]), [], []
        for some in np.split(np.array(order), 2 ** np.arange((len(order) - 1).bit_length())):
            scores = evaluator.run(setting, some)
            wrong += some[~scores.solved[0]].tolist()
            if len(wrong) > budget * len(order):
                order = list(dict.fromkeys([*wrong, *order]))  # the next setting meets them first
                break
            work.extend(scores.work[0])
        else:
            passed[values] = shifted_geometric_mean(np.array(work))
    return dict(zip(names, min(passed, key=passed.get), strict=True))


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
