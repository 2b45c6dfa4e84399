"""Calibrate: choose a setting on training models, and report it on held-out ones."""

from copy import copy
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from engine.controls import Given, resolve
from engine.controls.table import VETOES
from engine.support.arrays import Indices
from engine.support.errors import InputError, RunsFailed, Say, some_of
from sweep.analysis.groups import copies_among, groups_with_cases, united
from sweep.analysis.intervals import MISS, effective_size
from sweep.analysis.quality import lost
from sweep.analysis.ranking import RESOLUTION, CaseRanking
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.estimates import ACROSS_FOLDS, Estimator, against_itself
from sweep.calibration.evaluator import DEFAULTS_ROW, Evaluator, usable_models
from sweep.calibration.finding import as_toml, too_few_groups
from sweep.calibration.goal import Goal, RunMetrics
from sweep.calibration.guarantee import groups_needed
from sweep.calibration.influence import influences
from sweep.calibration.options_file import options_file
from sweep.calibration.outcome import Calibration
from sweep.calibration.schema import OWN_STOP, Candidate, Contender
from sweep.calibration.score_cache import ScoreCache
from sweep.calibration.scores import Scores
from sweep.calibration.search import MOST_CHANGED, StopControlSearch
from sweep.calibration.selection import Selection, select_setting
from sweep.calibration.space import SearchSpace, without
from sweep.calibration.split import held_out
from sweep.calibration.stability import stabilities
from sweep.execution.following import tight_options
from sweep.execution.labels import uniformly
from sweep.execution.observer import Observer
from sweep.execution.runner import Runner, open_runner
from sweep.spec.ids import ENGINE, as_text
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings, changed, resolved
from sweep.spec.solvers import ENGINE_WORK, definition_of
from sweep.spec.sources import Source
from sweep.store.documents import settings_csv
from sweep.store.folder import Folder
from sweep.store.snapshot import CALIBRATION, SETTINGS, TUNED

TIGHT = 1e-9
"""The value of every tolerance and target in the tight setting, with which others are compared."""
_YARDSTICKS = {"defaults", "tight", OWN_STOP}


def calibrate_spec(
    spec: Spec,
    folder: Folder,
    workers: int | None,
    address: str | None,
    observer: Observer,
    refresh: bool = False,
) -> Calibration:
    """Run a calibration in the folder, and store its result there beside the runs."""
    spec = replace(spec, labels=True, traces=False)
    study = Study(spec, observer.say)
    with open_runner(spec, folder, "calibration", workers, address, observer, refresh) as runner:

        def attempt() -> tuple[Evaluator, Calibration]:
            fresh = copy(study)
            evaluator = fresh.run_defaults(runner)
            calibration = fresh.calibrate(runner, evaluator)
            runner.confirm_parts()  # which it has not read back
            return evaluator, calibration

        evaluator, calibration = runner.see_through(attempt)
        own_files = runner.files.read(spec.solvers[0]) if spec.solvers else {}
        runner.end_calibration(
            {
                CALIBRATION: calibration.model_dump_json(indent=1).encode() + b"\n",
                TUNED: as_toml(calibration).encode(),
                SETTINGS: settings_csv(evaluator.settings.keys),
                **options_file(calibration, spec, own_files),
            }
        )
    return calibration


def without_vetoes(given: Given) -> Given:
    """The setting with the feasibility and kkt vetoes switched off."""
    return given | {"convergenceops": float(int(resolve(given)["convergenceops"]) & ~VETOES)}


def _check_work(solver: Source, work: str) -> None:
    place = f"[calibrate]: work: of {solver.name}"
    if work in ENGINE_WORK:
        raise InputError(f"{place}, only iterations are counted, or seconds, or a count from a log")
    if solver.is_executable and work == "iterations" and work not in definition_of(solver).counts:
        raise InputError(
            f"{place}, iterations are unknown; give its table a pattern for them under `counts`, "
            'or set work = "seconds"'
        )


def _ranking_of(
    models: list[Source], groups: list[str], resolution: float | None
) -> CaseRanking | None:
    """Cases are ranked wherever there are any."""
    if not any(each.base for each in models):
        if resolution and not any(each.error for each in models):
            raise InputError(
                "[calibrate]: resolution is for cases, but no [[family]] has any `base`"
            )
        return None
    if len(set(groups)) < 2:
        raise InputError(
            "a calibration holds some models out, and a base stays with its cases; so it needs at "
            "least two bases that are not in one group, such as those of two plants or months"
        )
    return CaseRanking.of(models, resolution or RESOLUTION)


class Study:
    """One calibration: it splits the models, selects a setting, and compares that with others."""

    def __init__(self, spec: Spec, say: Say) -> None:
        if spec.solvers and "solver" not in spec.fixed:
            raise InputError("solver: a calibration is for one solver; `run` compares several")
        if spec.solvers:
            _check_work(spec.solvers[0], spec.calibrate.work)
        if not spec.axes and len(spec.settings) < 2:
            raise InputError("the spec has nothing to search: give it a [grid] or a [sample]")
        self._spec, self._say, options = spec, say, spec.calibrate
        self._options = spec.settings.options
        self._stops_by_itself = any(
            each.is_executable or spec.fixed.get("ownstop") for each in spec.solvers
        )
        self._sources = sorted(spec.models, key=lambda source: source.name)
        self.models = np.array([source.name for source in self._sources])
        named = groups_with_cases(self._sources, options)
        self._ranking = _ranking_of(self._sources, named, options.resolution)
        groups = united(named, copies := copies_among(self._sources, Source.read))
        if apart := [each for each in copies if len({named[place] for place in each}) > 1]:
            names = some_of([" = ".join(self.models[each]) for each in apart])
            say(f"Notice: copies of one model count as one group: {names}.")
        self.groups = np.unique(groups, return_inverse=True)[1]
        if len(set(groups)) == 1 < len(set(named)):
            say("Notice: that leaves one group, so the held-out figures say nothing of new models.")
        self.held_out = np.array(held_out(groups if self.groups.any() else named, options))
        self._failed: list[str] = []
        if options.confidence:
            if not options.budget:
                raise InputError("[calibrate]: no number of models can certify a budget of 0")
            needed = groups_needed(options.budget, options.confidence)
            if (count := len(set(self.groups[self.held_out]))) < needed:
                say("Notice: " + too_few_groups(needed, count, len(set(groups)), options.holdout))

    def run_defaults(self, runner: Runner) -> Evaluator:
        """Run the defaults, and leave out the models on which even they fail."""
        spec, solve, everyone = self._spec, self._solve, np.arange(len(self.models))
        first = self._settings([{}, self._tight()])
        runner.prepare(first.distinct(), self.models.tolist())
        self._cache = ScoreCache(
            runner, self.models.tolist(), spec.calibrate.work, not spec.solvers
        )
        scores = solve(first, everyone, keep=True, traces=True)  # for the report's plots
        kept = usable_models(scores, np.array([each.error is not None for each in self._sources]))
        for side, name in ((~self.held_out, "training"), (self.held_out, "held-out")):
            if not kept[side].any():
                fault = "failed runs" + ", or no count of work" * bool(spec.solvers)
                raise RunsFailed(
                    f"every {name} model has {fault}: {some_of(self.models[side].tolist())}; "
                    "mend them, leave them out, or choose another seed under [calibrate]"
                )
        self._failed = self.models[~kept].tolist()
        self.models, self.groups = self.models[kept], self.groups[kept]
        self.held_out = self.held_out[kept]
        defaults = scores.of(DEFAULTS_ROW, everyone[kept])
        ranking = self._ranking and self._ranking.among(kept)
        return Evaluator(solve, spec.fixed, defaults, spec.gap, self._options, ranking)

    def _settings(self, changes: list[Given]) -> Settings:
        return Settings.of(changes).over(self._spec.fixed, self._options)

    def _tight(self) -> Given:
        """A solver that stops by itself gets the tight values of the options that the spec sets."""
        tight = {} if self._stops_by_itself else uniformly(TIGHT)
        for solver in self._spec.solvers if self._stops_by_itself else ():
            tight |= {name: TIGHT for name, each in self._options.items() if each.measure}
            for key, value in (tight_options(solver) or {}).items():
                if (
                    option := self._options.get(name := f"{solver.name}.{key}")
                ) and option.can_hold(value):
                    tight[name] = option.number(value)
        return tight

    def _solve(
        self, settings: Settings, models: Indices, keep: bool, traces: bool = False
    ) -> Scores:
        return self._cache.scores(settings, self.models[models].tolist(), keep, traces)

    def calibrate(self, runner: Runner, evaluator: Evaluator) -> Calibration:
        """Select a setting, and gather all that is reported about it."""
        spec, options, space = self._spec, self._spec.calibrate, SearchSpace(self._spec)
        goal = Goal.of(options, spec.gap, paths_vary=len(space.paths) > 1)
        selection = select_setting(
            space, goal, options, evaluator, self.groups, self.held_out, self._say
        )
        search, tuned = selection.search, selection.search.changes_of(selection.place)
        if path_changes := {name: value for name, value in tuned.items() if space.steers(name)}:
            longest = self._settings([self._tight() | path_changes])
            self._solve(longest, np.arange(len(self.models)), keep=True, traces=True)
            evaluator.rows(longest)
        has_own_stop = self._has_own_stop(runner, evaluator)
        choices = selection.guarantee.candidates if selection.guarantee else 1
        contenders = self._contenders(evaluator, goal, spec.fixed | tuned, has_own_stop, choices)
        few = [int(search.ranking(changes)[0]) for changes in range(1, MOST_CHANGED + 1)]
        return Calibration(
            controls=space.shown(
                changed(resolved(without(spec.fixed, "timelimit") | tuned, self._options))
            ),
            fixed=space.shown(without(spec.fixed, "solver")),
            solver=spec.solvers[0].name if spec.solvers else ENGINE,
            meets_budget=not search.means.excess[selection.place],
            budget=options.budget,
            allowance=goal.allowance,
            work_budget=goal.work_budget,
            work=options.work,
            gap=spec.gap,
            resolution=self._ranking.resolution if self._ranking else None,
            seed=options.seed,
            settings_tried=len(search.rows),
            training=self.models[~self.held_out].tolist(),
            held_out=self.models[self.held_out].tolist(),
            held_out_groups=len(set(self.groups[self.held_out])),
            effective_groups=round(effective_size(np.bincount(self.groups[self.held_out])), 9),
            failed=self._failed,
            failed_runs=evaluator.failed_runs,
            unjudged=int(
                evaluator.scores.unjudged[[0, search.rows[selection.place]]].any(axis=0).sum()
            ),
            contenders=contenders,
            cross_validation=self._cross_validation(evaluator, goal, selection),
            guarantee=selection.guarantee,
            race=selection.race,
            tuned=self._candidate(evaluator, search, selection.place),
            few_changes=[self._candidate(evaluator, search, place) for place in few],
            front=[self._candidate(evaluator, search, place) for place in search.front()],
            stability=list(
                stabilities(space, search.values_of(selection.place), selection.by_fold)
            ),
            influences=list(
                influences(space, goal, evaluator, tuned, search.models, bool(selection.race))
            ),
        )

    def _candidate(self, evaluator: Evaluator, search: StopControlSearch, place: int) -> Candidate:
        """The record of one setting that the search tried."""
        row = search.rows[[place]]
        figures = {}
        for side, models in (("training", ~self.held_out), ("held_out", self.held_out)):
            metrics = evaluator.metrics(row, np.flatnonzero(models))
            figures[f"{side}_work"] = round(float(shifted_geometric_mean(metrics.work[0])), 9)
            figures[f"{side}_false"] = metrics.false.mean()
            figures[f"{side}_lost"] = metrics.lost.mean()
        setting = as_text(evaluator.settings.keys[row[0]])
        return Candidate(setting=setting, changes=search.shown(place), **figures)

    def _has_own_stop(self, runner: Runner, evaluator: Evaluator) -> bool:
        """Whether the solver ever stops by itself, in twice the iterations that tight tolerances
        usually take. One that never does should not be run to its limit on every model."""
        if not self._spec.solvers or self._stops_by_itself:
            return False
        fixed, tight = self._spec.fixed, evaluator.rows(Settings.of([uniformly(TIGHT)]))
        limit = resolve(fixed)["iterlimit"]
        if self._spec.calibrate.work == "iterations":
            limit = min(2 * np.median(evaluator.scores.work[tight]) // 1 + 1, limit)
        probe = self._settings([{"ownstop": 1.0, "iterlimit": float(limit)}])
        self._solve(probe, np.arange(len(self.models)), keep=True)
        runner.commit()
        found = (pc.field("setting") == as_text(probe.keys[0])) & (pc.field("stop") == "solver")
        return bool(runner.reader().table("runs", ["model"], found).num_rows)

    def _contenders(
        self, evaluator: Evaluator, goal: Goal, tuned: Given, has_own_stop: bool, choices: int
    ) -> list[Contender]:
        """The held-out figures of the tuned setting, of its rivals and of the perfect rule.

        If the held-out models chose among several settings, the intervals hold for all of those at
        once, by Bonferroni's inequality, and so for whichever was chosen.
        """
        fixed, models = self._spec.fixed, np.flatnonzero(self.held_out)
        rivals: dict[str, Given] = {}
        for name, given in (
            ("tuned", tuned),
            ("defaults", fixed),
            ("classic", fixed | {"preset": "classic"}),
        ):
            rivals |= {name: given, f"{name}, no vetoes": without_vetoes(given)}
        if self._stops_by_itself:  # so that our rules and vetoes make no difference
            rivals = {"tuned": tuned, "defaults": fixed}
        rivals["tight"] = fixed | self._tight()
        if has_own_stop:
            rivals[OWN_STOP] = fixed | {"ownstop": 1.0}
        settings = self._settings(list(rivals.values()))
        # A rival's own path is solved on the held-out models alone, unless losses are reported:
        # both sides must then know the same paths.
        is_known = np.isin(settings.path_keys, evaluator.settings.path_keys)
        evaluator.rows(settings.take(np.flatnonzero(is_known | goal.weighs_losses)))
        scores = evaluator.run(settings, models)
        metrics, perfect = evaluator.metrics_of(scores, models), scores.perfect
        own = metrics.of(slice(-1, None)) if has_own_stop else None
        estimator = replace(self._estimator(evaluator, goal, models), own=own, miss=MISS / choices)
        contenders = [
            estimator.contender(name, as_text(key), metrics.of(slice(row, row + 1)), perfect[[row]])
            for row, (name, key) in enumerate(zip(rivals, settings.keys, strict=True))
        ]
        for row, each in enumerate(contenders if has_own_stop else ()):
            behind = lost(scores.cost[row], scores.cost[-1], self._spec.gap)
            each.worse_than_own_stop = int(np.count_nonzero(behind))
        if evaluator.ranking and scores.path_cost is not None:
            misranked = evaluator.misranked(scores, models).sum(axis=1).tolist()
            for each, count, bests in zip(contenders, misranked, scores.path_cost, strict=True):
                each.misranked, each.pairs = count, evaluator.ranking.among(models).pairs(bests)
        work = np.where(np.isnan(perfect), metrics.work, perfect)[:1]
        rule = metrics.of(DEFAULTS_ROW)._replace(work=work, false=np.zeros_like(metrics.false[:1]))
        ideal = estimator.contender("perfect rule", None, rule, perfect[:1])
        unknown = dict.fromkeys(("lost", "given_up", "worse", "better"))
        ids = {each.name: each.setting for each in contenders}
        versus = {
            f"versus_{name.replace(' ', '_')}": ids[name] for name in ids.keys() & _YARDSTICKS
        }
        versus |= {"given_up": ids["defaults"]}
        versus |= {"versus_perfect": None} if not np.isnan(perfect[0]).all() else {}
        contenders.append(ideal.model_copy(update=unknown))
        return [against_itself(each, versus) for each in contenders]

    def _cross_validation(
        self, evaluator: Evaluator, goal: Goal, selection: Selection
    ) -> Contender | None:
        """The figures of every model under the setting that was selected without its fold."""
        if (rows := selection.out_of_fold) is None:
            return None
        models = np.arange(len(rows))
        distinct, places = np.unique(rows, return_inverse=True)
        metrics = RunMetrics._make(
            each[places, models][None] for each in evaluator.metrics(distinct, models)
        )
        perfect = evaluator.scores.perfect[rows, models][None]
        estimator = replace(self._estimator(evaluator, goal, models), miss=ACROSS_FOLDS)
        return estimator.contender("cross-validation", None, metrics, perfect)

    def _estimator(self, evaluator: Evaluator, goal: Goal, models: Indices) -> Estimator:
        tight = evaluator.metrics(evaluator.rows(Settings.of([self._tight()])), models)
        defaults = evaluator.metrics(DEFAULTS_ROW, models)
        return Estimator(self.groups[models], goal, defaults, tight)
