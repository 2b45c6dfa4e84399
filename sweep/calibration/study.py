"""Calibrate: choose a setting on training models, and report it on held-out ones."""

import json
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from engine.controls import Given, resolve
from engine.controls.table import SWITCHES
from engine.support.arrays import Indices
from engine.support.errors import InputError, RunsFailed, Say, some_of
from sweep.analysis.quality import lost
from sweep.analysis.scores import Scores, read_scores
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.bench import BASE, Bench, usable
from sweep.calibration.choice import Choice, choose
from sweep.calibration.estimates import Estimator
from sweep.calibration.finding import as_toml, too_few
from sweep.calibration.goal import Goal, Marks
from sweep.calibration.guarantee import groups_needed
from sweep.calibration.influence import influences
from sweep.calibration.outcome import Calibration
from sweep.calibration.schema import OWN_STOP, Candidate, Contender
from sweep.calibration.search import MOST_CHANGED, Search
from sweep.calibration.space import Space, is_of_the_path, without
from sweep.calibration.split import groups_of, held_out
from sweep.execution.labels import uniformly
from sweep.execution.observer import Observer
from sweep.execution.runner import Runner, open_runner
from sweep.spec.ids import ENGINE, as_text
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings, changed, resolved
from sweep.store.current import CALIBRATION, SETTINGS, TUNED, settings_csv
from sweep.store.folder import Folder

TIGHT = 1e-9


def calibrate_spec(
    spec: Spec,
    folder: Folder,
    workers: int | None,
    address: str | None,
    observer: Observer,
    refresh: bool = False,
) -> Calibration:
    spec = replace(spec, labels=True, traces=False)
    study = Study(spec, observer.say)
    with open_runner(spec, folder, "calibration", workers, address, observer, refresh) as runner:

        def conduct() -> tuple[Bench, Calibration]:
            fresh = copy(study)
            bench = fresh.begin(runner)
            return bench, fresh.conduct(runner, bench)

        bench, calibration = runner.see_through(conduct)
        runner.store_documents(
            {
                CALIBRATION: calibration.model_dump_json(indent=1).encode() + b"\n",
                TUNED: as_toml(calibration).encode(),
                SETTINGS: settings_csv(bench.settings.keys),
            }
        )
    return calibration


def without_vetoes(given: Given) -> Given:
    vetoes = SWITCHES.flag("feasibility") | SWITCHES.flag("kkt")
    return given | {"convergenceops": float(int(resolve(given)["convergenceops"]) & ~vetoes)}


class Study:
    def __init__(self, spec: Spec, say: Say) -> None:
        if spec.solvers and "solver" not in spec.fixed:
            raise InputError("solver: a calibration is for one solver; `run` compares several")
        if spec.solvers and spec.calibrate.work != "iterations":
            raise InputError(
                f"[calibrate]: work: of {spec.solvers[0].name}, only iterations are counted"
            )
        if not spec.axes and len(spec.settings) < 2:
            raise InputError("the spec has nothing to search: give it a [grid] or a [sample]")
        self._spec, self._say, options = spec, say, spec.calibrate
        self._sources = sorted(spec.models, key=lambda source: source.name)
        self.models = np.array([source.name for source in self._sources])
        arguments = {source.name: json.loads(source.arguments) for source in self._sources}
        groups = groups_of(self.models.tolist(), options, arguments)
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.held_out = np.array(held_out(groups, options))
        self._failed: list[str] = []
        if options.confidence:
            if not options.budget:
                raise InputError("[calibrate]: no number of models can certify a budget of 0")
            needed = groups_needed(options.budget, options.confidence)
            if (count := len(set(self.groups[self.held_out]))) < needed:
                say("Notice: " + too_few(needed, count, len(set(groups)), options.holdout))

    def begin(self, runner: Runner) -> Bench:
        """Run the defaults, and leave out the models on which even they fail."""
        spec, solve = self._spec, partial(self._solve, runner)
        everyone = np.arange(len(self.models))
        first = Settings.of([spec.fixed, spec.fixed | uniformly(TIGHT)])
        scores = solve(first, everyone, keep=True, traces=True)  # for the report's plots
        kept = usable(scores, np.array([each.error is not None for each in self._sources]))
        for side, name in ((~self.held_out, "training"), (self.held_out, "held-out")):
            if not kept[side].any():
                raise RunsFailed(
                    f"every {name} model has failed runs: {some_of(self.models[side].tolist())}; "
                    "mend them, leave them out, or choose another seed under [calibrate]"
                )
        self._failed = self.models[~kept].tolist()
        self.models, self.groups = self.models[kept], self.groups[kept]
        self.held_out = self.held_out[kept]
        return Bench(solve, spec.fixed, scores.of(BASE, everyone[kept]), spec.gap)

    def _solve(
        self, runner: Runner, settings: Settings, models: Indices, keep: bool, traces: bool = False
    ) -> Scores:
        chosen = self.models[models].tolist()
        others = {source.name for source in self._sources} - {*chosen}
        runner.extend(settings.distinct(), traces=traces, skip=others, keep=keep)
        return read_scores(runner.reader(), settings.keys, chosen, self._spec.calibrate.work)

    def conduct(self, runner: Runner, bench: Bench) -> Calibration:
        spec, options, space = self._spec, self._spec.calibrate, Space(self._spec)
        goal = Goal.of(options, spec.gap, paths_vary=len(space.paths) > 1)
        choice = choose(space, goal, options, bench, self.groups, self.held_out, self._say)
        search, tuned = choice.search, choice.search.changes_of(choice.place)
        if of_the_path := {name: value for name, value in tuned.items() if is_of_the_path(name)}:
            longest = Settings.of([spec.fixed | of_the_path | uniformly(TIGHT)])
            self._solve(runner, longest, np.arange(len(self.models)), keep=True, traces=True)
            bench.rows(longest)
        contenders = self._contenders(
            bench, goal, spec.fixed | tuned, self._has_own_stop(runner, bench)
        )
        few = [int(search.ranking(changes)[0]) for changes in range(1, MOST_CHANGED + 1)]
        return Calibration(
            controls=changed(resolved(spec.fixed | tuned)),
            fixed=without(spec.fixed, "solver"),
            solver=spec.solvers[0].name if spec.solvers else ENGINE,
            meets_budget=not search.standing.excess[choice.place],
            budget=options.budget,
            allowance=goal.allowance,
            work_budget=goal.work_budget,
            work=options.work,
            gap=spec.gap,
            seed=options.seed,
            settings_tried=len(search.rows),
            training=self.models[~self.held_out].tolist(),
            held_out=self.models[self.held_out].tolist(),
            held_out_groups=len(set(self.groups[self.held_out])),
            failed=self._failed,
            failed_runs=bench.failed_runs,
            contenders=contenders,
            cross_validation=self._cross_validation(bench, goal, choice),
            guarantee=choice.guarantee,
            race=choice.race,
            tuned=self._candidate(bench, search, choice.place),
            few_changes=[self._candidate(bench, search, place) for place in few],
            front=[self._candidate(bench, search, place) for place in search.front()],
            influences=list(
                influences(space, goal, bench, tuned, search.models, bool(choice.race))
            ),
        )

    def _candidate(self, bench: Bench, search: Search, place: int) -> Candidate:
        row = search.rows[[place]]
        figures = {}
        for side, models in (("training", ~self.held_out), ("held_out", self.held_out)):
            marks = bench.marks(row, np.flatnonzero(models))
            figures[f"{side}_work"] = round(float(shifted_geometric_mean(marks.work[0])), 9)
            figures[f"{side}_false"] = marks.false.mean()
            figures[f"{side}_lost"] = marks.lost.mean()
        setting = as_text(bench.settings.keys[row[0]])
        return Candidate(setting=setting, changes=search.values_of(place), **figures)

    def _has_own_stop(self, runner: Runner, bench: Bench) -> bool:
        """Whether the solver ever stops by itself, in twice the iterations that tight tolerances
        usually take. One that never does should not be run to its limit on every model."""
        if not self._spec.solvers:
            return False
        fixed, tight = self._spec.fixed, bench.rows(Settings.of([uniformly(TIGHT)]))
        limit = min(2 * np.median(bench.scores.work[tight]) // 1 + 1, resolve(fixed)["iterlimit"])
        probe = Settings.of([fixed | {"ownstop": 1.0, "iterlimit": float(limit)}])
        self._solve(runner, probe, np.arange(len(self.models)), keep=True)
        found = (pc.field("setting") == as_text(probe.keys[0])) & (pc.field("stop") == "solver")
        return bool(runner.reader().table("runs", ["model"], found).num_rows)

    def _contenders(
        self, bench: Bench, goal: Goal, tuned: Given, has_own_stop: bool
    ) -> list[Contender]:
        fixed, models = self._spec.fixed, np.flatnonzero(self.held_out)
        rivals: dict[str, Given] = {}
        for name, given in (
            ("tuned", tuned),
            ("defaults", fixed),
            ("classic", fixed | {"preset": "classic"}),
        ):
            rivals |= {name: given, f"{name}, no vetoes": without_vetoes(given)}
        rivals["tight"] = fixed | uniformly(TIGHT)
        if has_own_stop:
            rivals[OWN_STOP] = fixed | {"ownstop": 1.0}
        settings = Settings.of(list(rivals.values()))
        # A rival's own path is solved on the held-out models alone, unless losses are reported:
        # both sides must then know the same paths.
        is_known = np.isin(settings.path_keys, bench.settings.path_keys)
        bench.rows(settings.take(np.flatnonzero(is_known | goal.weighs_losses)))
        scores = bench.run(settings, models)
        marks, perfect = bench.marks_of(scores, models), scores.perfect
        own = marks.of(slice(-1, None)) if has_own_stop else None
        estimator = self._estimator(bench, goal, models, own)
        contenders = [
            estimator.contender(name, as_text(key), marks.of(slice(row, row + 1)), perfect[[row]])
            for row, (name, key) in enumerate(zip(rivals, settings.keys, strict=True))
        ]
        for row, each in enumerate(contenders if has_own_stop else ()):
            behind = lost(scores.cost[row], scores.cost[-1], self._spec.gap)
            each.worse_than_own_stop = int(np.count_nonzero(behind))
        work = np.where(np.isnan(perfect), marks.work, perfect)[:1]
        rule = marks.of(BASE)._replace(work=work, false=np.zeros_like(marks.false[:1]))
        ideal = estimator.contender("perfect rule", None, rule, perfect[:1])
        unknown = dict.fromkeys(("lost", "given_up", "worse", "better"))
        return [*contenders, ideal.model_copy(update=unknown)]

    def _cross_validation(self, bench: Bench, goal: Goal, choice: Choice) -> Contender | None:
        if (rows := choice.out_of_fold) is None:
            return None
        models = np.arange(len(rows))
        distinct, places = np.unique(rows, return_inverse=True)
        marks = Marks._make(each[places, models][None] for each in bench.marks(distinct, models))
        perfect = bench.scores.perfect[rows, models][None]
        estimator = self._estimator(bench, goal, models)
        return estimator.contender("cross-validation", None, marks, perfect)

    def _estimator(
        self, bench: Bench, goal: Goal, models: Indices, own: Marks | None = None
    ) -> Estimator:
        tight = bench.marks(bench.rows(Settings.of([uniformly(TIGHT)])), models)
        seed = self._spec.calibrate.seed
        return Estimator(self.groups[models], seed, goal, bench.marks(BASE, models), tight, own)
