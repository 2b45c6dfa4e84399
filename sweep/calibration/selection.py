"""Select a setting: race the paths, search the stop controls, then test or cross-validate."""

from dataclasses import dataclass

import numpy as np

from engine.support.arrays import Flags, Indices
from engine.support.errors import Say
from sweep.calibration.evaluator import DEFAULTS_ROW, Evaluator
from sweep.calibration.goal import Goal
from sweep.calibration.guarantee import false_groups, groups_needed, upper_bound
from sweep.calibration.race import Race
from sweep.calibration.schema import Guarantee, RaceSummary, Trial
from sweep.calibration.search import StopControlSearch, run_searches
from sweep.calibration.space import SearchSpace
from sweep.calibration.split import folds_of
from sweep.spec.ids import as_text
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

_UNRACED = 12
"""With no more paths than this, and a race budget that covers them, all are run on every model."""


@dataclass(frozen=True)
class Selection:
    """The selected setting, and the evidence on how it was found."""

    search: StopControlSearch
    """The search on the training models."""
    place: int
    """The selected setting's index among those that the search tried."""
    race: RaceSummary | None
    guarantee: Guarantee | None
    out_of_fold: Indices | None
    """For each model, the evaluator's row of the setting that was selected without its fold."""
    by_fold: list[dict[str, float]]
    """The changes of those settings."""


def select_setting(
    space: SearchSpace,
    goal: Goal,
    options: CalibrateTable,
    evaluator: Evaluator,
    groups: Indices,
    held_out: Flags,
    say: Say,
) -> Selection:
    """Select on the models that are not `held_out`. `groups` numbers each model's group."""
    training, everyone = np.flatnonzero(~held_out), np.arange(len(groups))
    paths, record = space.paths, None
    # Another solver's paths that differ only in their start are not worth a race.
    can_race = "solver" not in space.fixed or any(map(space.steers, space.options))
    if (
        can_race
        and evaluator.scores.ticks[0, training].any()
        and len(paths) > min(_UNRACED, options.race_budget)
    ):
        race = Race(space, goal, options, evaluator, training)
        paths = Settings.of(race.finalists(say))
        record = RaceSummary(paths=len(race.tried), passes=race.spent, budget=options.race_budget)
    is_known = np.isin(space.listed.path_keys, space.completed(paths).path_keys)
    first = space.completed(space.with_stop_settings(paths))
    first = first.followed_by(space.listed.take(np.flatnonzero(is_known)))

    folds = [] if options.confidence else folds_of(groups, options.folds, options.seed + 1)
    parts = [training, *(np.delete(everyone, fold) for fold in folds)]
    search, *others = searches = [
        StopControlSearch(space, goal, options, evaluator, each, groups) for each in parts
    ]
    run_searches(searches, first, evaluator)
    if options.confidence:
        place, guarantee = _test_in_sequence(
            search, goal, options, evaluator, groups, np.flatnonzero(held_out)
        )
        return Selection(search, place, record, guarantee, None, [])
    rows = np.zeros(len(groups), dtype=np.intp)
    for fold, other in zip(folds, others, strict=True):
        rows[fold] = other.rows[other.best()]
    by_fold = [other.values_of(other.best()) for other in others]
    return Selection(search, search.best(), record, None, rows if folds else None, by_fold)


def _test_in_sequence(
    search: StopControlSearch,
    goal: Goal,
    options: CalibrateTable,
    evaluator: Evaluator,
    groups: Indices,
    models: Indices,
) -> tuple[int, Guarantee]:
    """Test settings on the held-out `models` until one fails, as guarantee.py describes.

    Returns the place of the best that passed, or else of the defaults, and the record of the test.
    A setting must also keep the other limits, which only makes the test stricter.
    """
    assert options.confidence
    order, count, trials = search.sequence(), len(np.unique(groups[models])), []
    metrics = evaluator.metrics(search.rows[order], models)
    means = goal.means(metrics, evaluator.metrics(DEFAULTS_ROW, models), caution=0.0)
    for at, false in enumerate(false_groups(metrics.false, groups[models]).tolist()):
        bound = upper_bound(false, count, options.confidence)
        trials.append(
            Trial(
                setting=as_text(evaluator.settings.keys[search.rows[order[at]]]),
                changes=search.shown(order[at]),
                false_groups=false,
                bound=bound,
                passed=max(bound, means.false[at]) <= goal.budget and not means.excess[at],
            )
        )
        if not trials[-1].passed:
            break
    passed = order[: sum(each.passed for each in trials)]
    guarantee = Guarantee(
        confidence=options.confidence,
        certified=len(passed) > 0,
        groups=count,
        groups_needed=groups_needed(goal.budget, options.confidence, trials[0].false_groups),
        holdout=options.holdout,
        all_groups=len(np.unique(groups)),
        trials=trials,
        candidates=len({0, *order.tolist()}),
    )
    aim, work = search.means.aim, search.means.work
    return min(passed[::-1].tolist(), key=lambda at: (aim[at], work[at]), default=0), guarantee
