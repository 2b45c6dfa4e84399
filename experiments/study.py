"""Calibrate on a folder of models, and weigh that against solving them once and against Optuna.

    python experiments/study.py FOLDER --out DIR [--spec experiments/defaults.toml] [--optuna]

Everything runs in this one process, so the times compare like with like.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

import engine
import sweep
from engine.convergence.stops import OTHER_STOPS
from engine.incumbent import FEASIBLE
from engine.support.text import read_toml
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.analysis.tables import calibration_tables
from sweep.cli.output import show, show_table
from sweep.execution.labels import TO_THE_END
from sweep.spec.reader import read_spec


def solve_once(files: dict[str, Path]) -> tuple[dict[str, engine.Problem], float, float]:
    """The compiled models, the time to load them, and the time to follow each path to its end."""
    began = time.perf_counter()
    problems = {name: engine.Problem(engine.load(file)) for name, file in files.items()}
    solving = sum(engine.solve(problem, TO_THE_END).seconds for problem in problems.values())
    return problems, time.perf_counter() - began - solving, solving


def measure(problems, bests, names, controls, gap) -> tuple[float, float]:
    """Work and false convergence as a black-box tuner must find them: by solving."""
    iterations, false = [], 0
    for name in names:
        result, best = engine.solve(problems[name], controls), bests[name]
        iterations.append(result.iterations)
        if best is None:  # the path has no feasible point, so any claim is false
            false += result.stop not in OTHER_STOPS
            continue
        worse = problems[name].sense * (result.objective - best) > gap * max(1, abs(best))
        false += worse or result.infeasibility > FEASIBLE
    return float(shifted_geometric_mean(np.array(iterations))), false / len(names)


def race_optuna(spec, found, out, problems, seconds) -> None:
    import optuna

    default = pc.field("setting") == found.contender("defaults").setting
    runs = sweep.load(out).runs.filter(default).to_pydict()
    bests, axes = dict(zip(runs["model"], runs["path_best"], strict=True)), read_spec(spec).axes

    def cost(trial):
        controls = {
            axis.name: trial.suggest_float(axis.name, axis.low, axis.high, log=axis.logarithmic)
            if hasattr(axis, "low")
            else trial.suggest_categorical(axis.name, axis.values)
            for axis in axes
        }
        work, false = measure(problems, bests, found.training, controls, found.gap)
        trial.set_user_attr("training", (work, false))
        return work + 1e4 * max(false - found.budget, 0)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=found.seed))
    study.optimize(cost, timeout=seconds)
    rows = []
    for name, tried, controls in (
        ("calibrate", found.settings_tried, found.controls),
        ("Optuna TPE", len(study.trials), study.best_params),
    ):
        both = [
            measure(problems, bests, names, controls, found.gap)
            for names in (found.training, found.held_out)
        ]
        rows.append([name, tried, *(f"{work:.2f}, {false:.1%} false" for work, false in both)])
    show_table(["in the same time", "settings", "training iterations", "held-out iterations"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--spec", type=Path, default=Path(__file__).with_name("calibration.toml"))
    parser.add_argument("--budget", type=float)
    parser.add_argument("--optuna", action="store_true")
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} exists, and a resumed calibration cannot be timed")
    spec = read_toml(options.spec) | {"models": [str(options.folder)]}
    if options.budget is not None:
        spec["calibrate"]["budget"] = options.budget

    problems, loading, solving = solve_once(
        {file.stem: file for file in options.folder.rglob("*.nl")}
    )
    began = time.perf_counter()
    found = sweep.calibrate(spec, options.out, workers=0)
    seconds = time.perf_counter() - began
    for table in calibration_tables(found):
        show(f"\n{table.title}")
        show_table(table.columns, table.rows)
    show("\n" + "\n".join(found.finding))
    show(
        f"\nCalibrating took {seconds:.0f} s, loading included: {seconds / solving:.1f} times the "
        f"{solving:.1f} s of solving once to the paths' ends (with {loading:.1f} s of loading "
        "left out)."
    )
    if options.optuna:
        race_optuna(spec, found, options.out, problems, seconds)


if __name__ == "__main__":
    main()
