"""Tune Ipopt's options by the race, and by other tuners that are given the same iterations.

    python experiments/tuning_ipopt.py FOLDER [--seeds 5] [--jobs 2]

All share one split, and one way of running and labelling. A seed changes only a tuner's draws. None
pays for the tight runs behind the labels. Optuna and SMAC3 come with the extra `benchmark`.
"""

import argparse
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import optuna

from engine.support.text import read_toml
from sweep.analysis.statistics import shifted_geometric_mean, shifted_log
from sweep.calibration.evaluator import DEFAULTS_ROW
from sweep.calibration.goal import Goal
from sweep.calibration.selection import select_setting
from sweep.calibration.space import SearchSpace
from sweep.calibration.study import Study
from sweep.cli.output import complain, show, show_table
from sweep.execution.observer import Observer
from sweep.execution.runner import open_runner
from sweep.spec.axes import RangeAxis
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings, describe
from sweep.store.folder import Folder

LARGEST = 10_000
"""Bytes."""
MODELS_IN_AN_INSTANCE = 8
"""For SMAC3, whose own time grows with the number of its trials."""
PENALTY = math.log(20)
"""SMAC3 takes no constraint, so a false stop or a lost objective is twenty times the work."""


class Contest:
    """Each tuner returns its setting and the number of settings that it tried."""

    def __init__(self, spec, runner, seed):
        self.spec, self.seed, self.study = spec, seed, Study(spec, complain)
        self.evaluator = self.study.run_defaults(runner)
        self.space, self.goal = SearchSpace(spec), Goal.of(spec.calibrate, spec.gap, True)
        self.training = np.flatnonzero(~self.study.held_out)
        self.one_pass = self.evaluator.scores.work[0, self.training].sum()
        self.defaults = {axis.name: self.space.options[axis.name].default for axis in spec.axes}
        self.budget = self.spent = 0.0

    def race(self):
        options = self.spec.calibrate.model_copy(update={"seed": self.seed})
        study, say = self.study, lambda _: None
        found = select_setting(
            self.space, self.goal, options, self.evaluator, study.groups, study.held_out, say
        )
        self.budget = self.spent = found.race.passes * self.one_pass
        return found.search.changes_of(found.place), found.race.paths

    def run(self, setting, models):
        """The metrics of a setting and of the defaults. Its iterations are charged."""
        scores = self.evaluator.run(self.space.normalised(Settings.of([setting])), models)
        self.spent += scores.work.sum()
        return self.evaluator.metrics_of(scores, models), self.evaluator.metrics(
            DEFAULTS_ROW, models
        )

    def optuna(self, sampler):
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=sampler(seed=self.seed))
        study.enqueue_trial(self.defaults)
        while self.spent < self.budget:
            trial = study.ask()
            setting = {
                axis.name: trial.suggest_float(axis.name, axis.low, axis.high, log=axis.logarithmic)
                if isinstance(axis, RangeAxis)
                else trial.suggest_categorical(axis.name, axis.values)
                for axis in self.spec.axes
            }
            means = self.goal.means(*self.run(setting, self.training))
            over = means.excess[0] + max(means.false[0] - self.goal.budget, 0)
            study.tell(trial, math.log(means.work[0]) + (over > 0) * 10 * (1 + over))
        return study.best_params, len(study.trials)

    def smac(self):
        from ConfigSpace import Categorical, ConfigurationSpace, Float
        from smac import AlgorithmConfigurationFacade, Scenario
        from smac.runhistory import TrialValue

        space = ConfigurationSpace(seed=self.seed)
        for axis in self.spec.axes:
            default = self.defaults[axis.name]
            space.add(
                Float(axis.name, (axis.low, axis.high), default=default, log=axis.logarithmic)
                if isinstance(axis, RangeAxis)
                else Categorical(axis.name, axis.values, default=default)
            )
        shuffled = np.random.default_rng(self.seed).permutation(self.training)
        blocks = np.array_split(shuffled, len(shuffled) // MODELS_IN_AN_INSTANCE)
        usual = shifted_log(self.evaluator.scores.work[0])
        with tempfile.TemporaryDirectory() as scratch:
            scenario = Scenario(
                space,
                output_directory=Path(scratch),
                deterministic=True,
                n_trials=10**6,
                instances=list(map(str, range(len(blocks)))),
                instance_features={str(at): [usual[each].mean()] for at, each in enumerate(blocks)},
                seed=self.seed,
            )
            tuner = AlgorithmConfigurationFacade(
                scenario, lambda config, seed, instance: 0.0, logging_level=False
            )
            while self.spent < self.budget:
                trial = tuner.ask()
                ours, defaults = self.run(dict(trial.config), blocks[int(trial.instance)])
                harm = ours.false + self.goal.given_up(ours.lost, defaults.lost)
                cost = float((shifted_log(ours.work) + PENALTY * harm).mean())
                tuner.tell(trial, TrialValue(cost), save=False)
            return dict(tuner.intensifier.get_incumbent()), len(tuner.runhistory.get_configs())

    def figures(self, setting, models):
        """The ratio of iterations, the failures, and the percentage of the objective given up."""
        settings = self.space.normalised(Settings.of([setting]))
        scores, usual = (
            self.evaluator.run(settings, models),
            self.evaluator.metrics(DEFAULTS_ROW, models),
        )
        ours = self.evaluator.metrics_of(scores, models)
        ratio = shifted_geometric_mean(ours.work[0]) / shifted_geometric_mean(usual.work[0])
        given_up = self.goal.given_up(ours.lost, usual.lost).mean()
        return [ratio, np.count_nonzero(~scores.solved), 100 * given_up]


def contest(files, is_pilot, seed):
    space = read_toml(Path(__file__).with_name("ipopt_options.toml"))
    spec, rows = replace(read_spec(space | {"models": files}), labels=True, traces=False), []
    with (
        tempfile.TemporaryDirectory() as out,
        open_runner(spec, Folder(out), "calibration", 0, None, Observer()) as runner,
    ):
        ring = Contest(spec, runner, seed)
        tuners = {
            "defaults": lambda: ({}, 1),
            "race": ring.race,
            "TPE": partial(ring.optuna, optuna.samplers.TPESampler),
            "random": partial(ring.optuna, optuna.samplers.RandomSampler),
            "SMAC3": ring.smac,
        }
        models = ring.training if is_pilot else np.flatnonzero(ring.study.held_out)
        for name in list(tuners)[: 2 if is_pilot else None]:
            ring.spent = 0.0
            setting, tried = tuners[name]()
            setting = {key: float(value) for key, value in setting.items()}
            changes = ring.space.changes_of(ring.space.normalised(Settings.of([setting])), 0)
            words = describe(ring.space.shown(changes)).replace("ipopt.", "")
            figures = ring.spent / ring.one_pass, tried, *ring.figures(setting, models)
            rows.append([name, seed, *figures, words])
            complain(" ".join(map(str, rows[-1])))
        runner.commit()
    return rows, f"{len(ring.training)} training models, scored on {len(models)}:"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--pilot", action="store_true", help="the race alone, scored in training")
    options = parser.parse_args()
    files = [str(f) for f in sorted(options.folder.rglob("*.nl")) if f.stat().st_size < LARGEST]
    with ProcessPoolExecutor(options.jobs) as pool:
        found = list(pool.map(partial(contest, files, options.pilot), range(options.seeds)))
    rows = [row for rows, _ in found for row in rows]
    for name in dict.fromkeys(row[0] for row in rows):
        medians = np.median([row[2:-1] for row in rows if row[0] == name], axis=0)
        rows.append([name, "median", *medians, ""])
    show(found[0][1])
    show_table(
        ["tuner", "seed", "passes", "tried", "× defaults", "failures", "% given up", "setting"],
        [[*row[:2], *(float(f"{each:.3g}") for each in row[2:-1]), row[-1]] for row in rows],
    )


if __name__ == "__main__":
    main()
