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
from engine.model.nl.reader import stub_of
from engine.support.text import read_toml
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.study import Study, without_vetoes
from sweep.calibration.tables import calibration_tables
from sweep.cli.output import complain, show, show_table
from sweep.execution.observer import Observer
from sweep.execution.runner import open_runner
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings
from sweep.store.folder import Folder

TESTS = ("ctol", "atol", "mtol", "itol", "stol", "xtol", "otol", "vtol", "wtol")
SWITCHED_ON = {"vtol": {"vcount": 5}, "wtol": {"wcount": 5}, "ctol": {"initialstepbound": 16}}
"""What a test needs before it can act at all. A step bound makes another path."""
LARGEST_FOR_TEXTBOOK = 50_000
OWN_TEST = {
    "tol": [1e-8, 1],
    "dual_inf_tol": [1e-6, 1],
    "constr_viol_tol": [1e-9, 1e-4],
    "compl_inf_tol": [1e-7, 1e-3],
}
"""The range of each tolerance of Ipopt's."""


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
    """Our rules and Ipopt's own test are each calibrated for no false stop, on the models that
    Ipopt solves. Elsewhere a rule could save only by giving up sooner."""
    own = {"solver": "ipopt", "fixed": {"timelimit": 20, "ownstop": True}}
    spec = own | {"models": small_ones(files), "labels": True, "traces": "none"}
    ends = sweep.run(spec, options.out / "own", workers=options.workers).runs
    solved = ends.filter((pc.field("stop") == "solver") & (pc.field("label") == "accurate"))
    models = [str(file) for file in files if stub_of(file) in solved["model"].to_pylist()]
    table = read_toml(Path(__file__).with_name("calibration.toml"))["calibrate"]
    table |= {"budget": 0, "folds": 0, "race_budget": 30}
    tolerances = {"n": 64} | {f"ipopt.{name}": {"log": ends} for name, ends in OWN_TEST.items()}
    specs = {
        "our rules": spec_of("calibration.toml", models, solver="ipopt", calibrate=table),
        "its own test": spec_of(
            "calibration.toml", models, **own, sample=tolerances, calibrate=table
        ),
    }
    rows = []
    for title, spec in specs.items():
        with calibrating(spec, options, title) as calibrate:
            found, evaluator = calibrate(title, spec)
        tested = np.isin(sorted([*found.training, *found.held_out]), found.held_out)
        for name, changes in (("tuned", found.tuned), ("defaults", None)):
            each = found.contender(name)
            false = changes.training_false if changes else evaluator.scores.false[0, ~tested].mean()
            ratio = each.versus_own_stop or each.versus_defaults
            figures = f"{each.work.value:.1f}", ratio.show(".3f"), each.versus_perfect.show(".2f")
            counts = round(false * len(found.training)), each.false_convergence.show()
            rows.append([f"{title}, {name}", *counts, *figures])
    show(f"\n== Of {len(ends)} models: {(~tested).sum()} for training, {tested.sum()} held out")
    show_table(["rule", "training false", "false", "iterations", "× own stop", "× perfect"], rows)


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
