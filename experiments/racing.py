"""The race beside Optuna's TPE and random search, for equal solver work on pooling networks.

    python experiments/racing.py [--seeds 5] [--jobs 2]

Each seed has its own training networks, and all share the held-out ones. Every tuner starts from
the defaults and picks its answer by the same rule. The race pays for following each path to its
end. The others pay only for their runs, and get the labels free.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import optuna

import engine
from engine.controls import resolve
from engine.convergence.batch import Batch
from engine.incumbent import FEASIBLE
from engine.path import Path as SolvePath
from engine.walk import walk
from sweep.calibration.evaluator import DEFAULTS_ROW, Evaluator
from sweep.calibration.goal import Goal
from sweep.calibration.scores import Scores
from sweep.calibration.selection import select_setting
from sweep.calibration.space import SearchSpace
from sweep.cli.output import show, show_table
from sweep.execution.labels import ACCURATE, NOT_CONVERGED, TO_THE_END, labels_of
from sweep.execution.replay import Replay
from sweep.spec.axes import RangeAxis
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings, describe

SPEC = read_spec(Path(__file__).with_name("racing.toml"))
GOAL = Goal.of(SPEC.calibrate, SPEC.gap, paths_vary=True)
SIZES = ((8, 3, 4, 2), (12, 4, 6, 2))
TRAINING, HELD_OUT = 24, 200
SAMPLERS = {"TPE": optuna.samplers.TPESampler, "random": optuna.samplers.RandomSampler}


@cache
def network(number: int) -> engine.Problem:
    return engine.Problem(engine.random_pooling(*SIZES[number % len(SIZES)], seed=number))


class Solver:
    """Does in memory what a sweep's workers do, and counts the ticks of all that it solves."""

    def __init__(self, first: int, count: int) -> None:
        self.first, self.ticks, self._kept = first, 0.0, {}
        self.everyone = np.arange(count)
        self.evaluator = Evaluator(self, {}, self(Settings.of([{}]), self.everyone, True), SPEC.gap)

    def __call__(self, settings: Settings, models: np.ndarray, keep: bool) -> Scores:
        shape, best = (len(settings), len(models)), np.full(len(models), np.inf)
        work, cost, ticks = np.zeros((3, *shape))
        false = np.zeros(shape, dtype=bool)
        for key in np.unique(settings.path_keys):
            rows = np.flatnonzero(settings.path_keys == key)
            own = settings.take(rows)
            for column, model in enumerate(models):
                replay, followed = self._path(model, own, keep)
                walked, sense = walk(replay, Batch(own.columns, len(own))), replay.structure.sense
                history, outcomes = max(followed, walked.history, key=len), walked.outcomes
                labels, end, first = labels_of(
                    history, len(followed) - 1, sense, SPEC.gap, outcomes
                )
                costs = [
                    sense * e.objective if e.infeasibility <= FEASIBLE else np.inf for e in history
                ]
                cell, end = (rows, column), sense * end if first else np.inf
                work[cell] = np.array([each.ticks for each in history])[outcomes.iterations]
                for late, total in walked.cut_short:
                    work[rows[late], column] = total.ticks
                ticks[cell] = np.maximum(work[cell], followed[-1].ticks)
                false[cell] = (labels != ACCURATE) & ((labels != NOT_CONVERGED) | bool(first))
                cost[cell], best[column] = (
                    np.array(costs)[outcomes.returned],
                    min(best[column], end),
                )
        return Scores(work, work, false, ~false, np.zeros_like(false), cost, ticks, best)

    def _path(self, model: int, settings: Settings, keep: bool):
        if (key := (model, settings.path_keys[0])) in self._kept:
            return self._kept[key]
        begin = partial(SolvePath, network(self.first + int(model)), settings.resolved(0))
        replay = Replay(begin, math.inf, lambda: None)
        followed = walk(replay, Batch(TO_THE_END)).history
        self.ticks += followed[-1].ticks
        if keep:
            self._kept[key] = replay, followed
        return replay, followed


def raced(seed: int) -> tuple[dict, float, int]:
    """The setting, the ticks that it took, and how many paths were tried."""
    solver, options = (
        Solver(1000 * (seed + 1), TRAINING),
        SPEC.calibrate.model_copy(update={"seed": seed}),
    )
    held_out = np.zeros(TRAINING, dtype=bool)
    selection = select_setting(
        SearchSpace(SPEC),
        GOAL,
        options,
        solver.evaluator,
        solver.everyone,
        held_out,
        lambda _: None,
    )
    return selection.search.changes_of(selection.place), solver.ticks, selection.race.paths


def sampled(name: str, seed: int, ticks: float) -> tuple[dict, float, int]:
    solver = Solver(1000 * (seed + 1), TRAINING)
    evaluator, models = solver.evaluator, solver.everyone
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=SAMPLERS[name](seed=seed))
    defaults = resolve({})
    study.enqueue_trial({axis.name: defaults[axis.name] for axis in SPEC.axes})
    tried, spent = [], 0.0
    while spent < ticks:
        trial = study.ask()
        tried.append({
            axis.name: trial.suggest_float(axis.name, axis.low, axis.high, log=axis.logarithmic)
            if isinstance(axis, RangeAxis)
            else trial.suggest_categorical(axis.name, axis.values)
            for axis in SPEC.axes
        })  # fmt: skip
        metrics = evaluator.metrics_of(evaluator.run(Settings.of(tried[-1:]), models), models)
        means = GOAL.means(metrics, evaluator.metrics(DEFAULTS_ROW, models))
        over = means.excess[0] + max(means.false[0] - GOAL.budget, 0)
        study.tell(trial, math.log(means.work[0]) + (over > 0) * 10 * (1 + over))
        spent += metrics.work.sum()
    return tried[study.best_trial.number], spent, len(tried)


def contest(seed: int) -> list[list]:
    """Per tuner. Its score is its work over the defaults', or at least 1 if it breaks a limit."""
    answers = {"race": raced(seed)}
    answers |= {name: sampled(name, seed, answers["race"][1]) for name in SAMPLERS}
    solver, rows = Solver(0, HELD_OUT), []
    evaluator, models = solver.evaluator, solver.everyone
    scores = evaluator.run(Settings.of([changes for changes, _, _ in answers.values()]), models)
    metrics, defaults = (
        evaluator.metrics_of(scores, models),
        evaluator.metrics(DEFAULTS_ROW, models),
    )
    means, usual = (GOAL.means(each, defaults, caution=0) for each in (metrics, defaults))
    given_up = GOAL.given_up(metrics.lost, defaults.lost).mean(axis=1)
    for at, (name, (changes, ticks, paths)) in enumerate(answers.items()):
        ratio, false = means.work[at] / usual.work[0], means.false[at]
        keeps = not means.excess[at] and false <= GOAL.budget
        score = ratio if keeps else max(ratio, 1)
        rows.append(
            [
                name,
                seed,
                ticks,
                paths,
                ratio,
                100 * given_up[at],
                100 * false,
                score,
                describe(changes),
            ]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = [row for rows in pool.map(contest, range(options.seeds)) for row in rows]
    for name in ("race", *SAMPLERS):
        medians = np.median([row[2:-1] for row in rows if row[0] == name], axis=0)
        rows.append([name, "median", *medians, ""])
    figures = ["ticks spent", "paths", "× defaults", "% given up", "% false", "score"]
    show(f"On {HELD_OUT} held-out networks:")
    show_table(
        ["tuner", "seed", *figures, "setting"],
        [[*row[:2], *(float(f"{each:.3g}") for each in row[2:-1]), row[-1]] for row in rows],
    )


if __name__ == "__main__":
    main()
