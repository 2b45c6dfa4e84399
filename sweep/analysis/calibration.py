"""Calibrate: choose a setting on training models, and report it on held-out ones."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from engine.controls import Given, resolve
from engine.controls.table import SWITCHES
from engine.support.arrays import Flags, Floats, Indices
from engine.support.errors import InputError, RunsFailed
from sweep.analysis.outcome import (
    CALIBRATION,
    TUNED,
    Calibration,
    Candidate,
    Contender,
    Estimate,
    Influence,
)
from sweep.analysis.scores import Scores, read_scores
from sweep.analysis.search import BASE, MOST_CHANGED, Search, without
from sweep.analysis.split import groups_of, held_out
from sweep.analysis.statistics import (
    from_mean_log,
    pareto_front,
    shifted_geometric_mean,
    shifted_log,
)
from sweep.execution.labels import uniformly
from sweep.execution.observer import Observer
from sweep.execution.runner import Runner, open_runner
from sweep.reporting.notebook import observer_here
from sweep.spec.ids import as_text
from sweep.spec.reader import Spec, SpecLike, read_spec
from sweep.spec.settings import Settings, changed
from sweep.store.current import write_settings
from sweep.store.folder import Folder, Location
from sweep.store.results import Reader

TIGHT = 1e-9
_RESAMPLES = 2000


def calibrate(
    spec: SpecLike,
    out: Location,
    *,
    models: object = None,
    callback: object = None,
    workers: int | None = None,
    address: str | None = None,
    refresh: bool = False,
) -> Calibration:
    """Find the setting with the least work within the spec's budget of false convergence.

    Writes tuned.toml and calibration.json into `out`, beside all the runs.
    """
    folder, observer = Folder(out), observer_here()  # before any of the user's code runs
    parsed = read_spec(spec, say=observer.say, models=models, callback=callback)
    return calibrate_spec(parsed, folder, workers, address, observer, refresh)


def calibrate_spec(
    spec: Spec,
    folder: Folder,
    workers: int | None,
    address: str | None,
    observer: Observer,
    refresh: bool = False,
) -> Calibration:
    if not spec.axes and len(spec.settings) < 2:
        raise InputError("the spec has nothing to search: give it a [grid] or a [sample]")
    spec = replace(spec, labels=True, traces=False)
    study = _Study(spec, folder)
    with open_runner(spec, folder, "calibration", workers, address, observer, refresh) as runner:
        calibration = study.conduct(runner)
        folder.write(CALIBRATION, calibration.model_dump_json(indent=1).encode() + b"\n")
        folder.write(TUNED, calibration.as_toml().encode())
        write_settings(folder, runner.asked)
    return calibration


def _without_vetoes(given: Given) -> Given:
    vetoes = SWITCHES.flag("feasibility") | SWITCHES.flag("kkt")
    return given | {"convergenceops": float(int(resolve(given)["convergenceops"]) & ~vetoes)}


class _Study:
    def __init__(self, spec: Spec, folder: Folder) -> None:
        self._spec, self._folder = spec, folder
        sources = sorted(spec.models, key=lambda source: source.name)
        self._models = np.array([source.name for source in sources])
        self._unbuilt = np.array([source.error is not None for source in sources])
        arguments = {source.name: json.loads(source.arguments) for source in sources}
        groups = groups_of(self._models.tolist(), spec.calibrate, arguments)
        _, self._groups = np.unique(groups, return_inverse=True)
        self._held_out: Flags = np.array(held_out(groups, spec.calibrate))
        self._failed: Flags = np.zeros(len(groups), dtype=np.bool_)

    def conduct(self, runner: Runner) -> Calibration:
        def evaluate(settings: Settings, traces: bool = False) -> Scores:
            runner.extend(settings.distinct(), traces=traces, skip=set(self._models[self._failed]))
            scores = self._read(settings)
            self._failed |= np.isnan(scores.work).any(axis=0)
            return scores

        spec, options, fixed = self._spec, self._spec.calibrate, self._spec.fixed
        classic = fixed | {"preset": "classic"}
        rivals = {
            "defaults": fixed,
            "defaults, no vetoes": _without_vetoes(fixed),
            "classic": classic,
            "classic, no vetoes": _without_vetoes(classic),
            "tight": fixed | uniformly(TIGHT),
        }
        evaluate(Settings.of(list(rivals.values())), traces=True)  # for the report's plots
        search = Search(spec, evaluate, ~self._held_out)
        search.run()
        best = search.best()
        tuned = fixed | search.changes_of(best)
        rivals = {"tuned": tuned, "tuned, no vetoes": _without_vetoes(tuned)} | rivals
        influences = list(self._influences(search, best))
        settings = Settings.of(list(rivals.values()))
        scores = evaluate(settings)
        if not self._tested.any():
            raise RunsFailed("every held-out model has failed runs, so nothing can be reported")

        few = [int(search.ranking(changes)[0]) for changes in range(1, MOST_CHANGED + 1)]
        front = pareto_front(search.work, search.false).tolist()
        candidates = self._candidates(search, [best, *few, *front])
        return Calibration(
            controls=changed(resolve(tuned)),
            meets_budget=search.within_budget(best),
            budget=options.budget,
            work=options.work,
            gap=spec.gap,
            seed=options.seed,
            settings_tried=len(search.tried),
            training=self._models[~self._held_out & ~self._failed].tolist(),
            held_out=self._models[self._tested].tolist(),
            held_out_groups=len(set(self._groups[self._tested])),
            failed=self._models[self._failed].tolist(),
            contenders=self._contenders(list(rivals), settings, scores),
            tuned=candidates[best],
            few_changes=[candidates[place] for place in few],
            front=[candidates[place] for place in front],
            influences=influences,
        )

    @property
    def _tested(self) -> Flags:
        return self._held_out & ~self._failed

    def _read(self, settings: Settings) -> Scores:
        work = self._spec.calibrate.work
        scores = read_scores(Reader(self._folder), settings.keys, self._models.tolist(), work)
        scores.work[:, self._unbuilt] = np.nan  # whatever is stored of them may be stale
        return scores

    def _candidates(self, search: Search, places: list[int]) -> dict[int, Candidate]:
        settings = search.tried.take(np.array(places))
        scores = self._read(settings)
        return {
            place: Candidate(
                setting=as_text(settings.keys[row]),
                changes={name: float(value) for name, value in search.changes_of(place).items()},
                training_work=search.work[place],
                training_false=search.false[place],
                held_out_work=float(shifted_geometric_mean(scores.work[row, self._tested])),
                held_out_false=scores.false[row, self._tested].mean(),
            )
            for row, place in enumerate(places)
        }

    def _influences(self, search: Search, best: int) -> Iterator[Influence]:
        changes = search.changes_of(best)
        for axis in self._spec.axes:
            alone = search.attempt(Settings.of(search.around({}, [axis])))
            matters, reset = not search.same_runs(alone), None
            if axis in search.stop_axes:
                near = search.attempt(Settings.of(search.around(changes, [axis])))
                matters |= not search.same_runs(near)
            if axis.name in changes:
                reset = search.attempt(Settings.of([without(changes, axis.name)]))[0]
                matters |= not search.same_runs(np.array([best, reset]))
            allowed = [search.work[place] for place in alone if search.within_budget(place)]
            yield Influence(
                control=axis.name,
                matters=matters,
                alone=min(allowed, default=search.work[BASE]) / (search.work[BASE] or 1),
                reset_work=None if reset is None else search.work[reset] / (search.work[best] or 1),
                reset_false=None if reset is None else search.false[reset],
            )

    def _contenders(self, names: list[str], settings: Settings, scores: Scores) -> list[Contender]:
        work, false = scores.work[:, self._tested], scores.false[:, self._tested].astype(float)
        # On a path with no accurate point, no rule can do better than to give up first.
        perfect = scores.perfect[:, self._tested]
        perfect = np.where(np.isnan(perfect), work.min(axis=0), perfect)
        ids = [*map(as_text, settings.keys), None]
        rule = perfect[names.index("tuned")]
        work, perfect = np.vstack((work, rule)), np.vstack((perfect, rule))
        false = np.vstack((false, np.zeros(false.shape[1])))
        logs, perfect_logs = shifted_log(work), shifted_log(perfect)

        def ratio(mine: Floats, theirs: Floats) -> Floats:
            return np.maximum(from_mean_log(mine), 1e-9) / np.maximum(from_mean_log(theirs), 1e-9)

        return [
            Contender(
                name=name,
                setting=ids[row],
                work=self._estimate(from_mean_log, logs[row]),
                false_convergence=self._estimate(lambda share: share, false[row]),
                versus_defaults=self._estimate(ratio, logs[row], logs[names.index("defaults")]),
                versus_tight=self._estimate(ratio, logs[row], logs[names.index("tight")]),
                versus_perfect=self._estimate(ratio, logs[row], perfect_logs[row]),
            )
            for row, name in enumerate([*names, "perfect rule"])
        ]

    def _estimate(self, of_means: Callable[..., Floats], *samples: Floats) -> Estimate:
        """A function of means over held-out models. The bootstrap draws whole groups."""
        _, groups = np.unique(self._groups[self._tested], return_inverse=True)
        sizes, totals = np.bincount(groups), [np.bincount(groups, sample) for sample in samples]

        def statistic(drawn: Indices, axis: int = -1) -> Floats:
            count = sizes[drawn].sum(axis)
            return of_means(*(total[drawn].sum(axis) / count for total in totals))

        every = np.arange(len(sizes))
        value = low = high = float(statistic(every))
        if len(sizes) > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", stats.DegenerateDataWarning)
                low, high = stats.bootstrap(
                    (every,),
                    lambda drawn, axis: statistic(drawn.astype(np.intp), axis),
                    n_resamples=_RESAMPLES,
                    method="percentile",
                    rng=self._spec.calibrate.seed,
                ).confidence_interval
        return Estimate(value=round(value, 9), low=round(low, 9), high=round(high, 9))
