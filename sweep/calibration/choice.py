"""The procedure that chooses a setting: race, search, and then a test or a cross-validation."""

from dataclasses import dataclass

import numpy as np

from engine.support.arrays import Flags, Indices
from engine.support.errors import Say
from sweep.calibration.bench import BASE, Bench
from sweep.calibration.goal import Goal
from sweep.calibration.guarantee import false_groups, groups_needed, upper_bound
from sweep.calibration.race import Race
from sweep.calibration.schema import Guarantee, RaceRecord, Trial
from sweep.calibration.search import Search, conduct
from sweep.calibration.space import Space
from sweep.calibration.split import folds_of
from sweep.spec.ids import as_text
from sweep.spec.schema import CalibrateTable
from sweep.spec.settings import Settings

_UNRACED = 12
"""So few paths are all run on every model, if the budget of the race would pay for that."""


@dataclass(frozen=True)
class Choice:
    search: Search
    """On the training models."""
    place: int
    race: RaceRecord | None
    guarantee: Guarantee | None
    out_of_fold: Indices | None
    """Per model, the row of the setting that was chosen without its fold."""


def choose(
    space: Space,
    goal: Goal,
    options: CalibrateTable,
    bench: Bench,
    groups: Indices,
    held_out: Flags,
    say: Say,
) -> Choice:
    training, everyone = np.flatnonzero(~held_out), np.arange(len(groups))
    paths, record = space.paths, None
    has_ticks = bench.scores.ticks[0, training].any()  # other solvers count none
    if has_ticks and len(paths) > min(_UNRACED, options.race_budget):
        race = Race(space, goal, options, bench, training)
        paths = Settings.of(race.finalists(say))
        record = RaceRecord(paths=len(race.tried), passes=race.spent, budget=options.race_budget)
    is_known = np.isin(space.listed.path_keys, paths.over(space.fixed).path_keys)
    first = (
        space.on(paths).over(space.fixed).followed_by(space.listed.take(np.flatnonzero(is_known)))
    )

    folds = [] if options.confidence else folds_of(groups, options.folds, options.seed + 1)
    parts = [training, *(np.delete(everyone, fold) for fold in folds)]
    search, *others = searches = [
        Search(space, goal, options, bench, each, groups) for each in parts
    ]
    conduct(searches, first, bench)
    if options.confidence:
        place, guarantee = _certified(
            search, goal, options, bench, groups, np.flatnonzero(held_out)
        )
        return Choice(search, place, record, guarantee, None)
    rows = np.zeros(len(groups), dtype=np.intp)
    for fold, other in zip(folds, others, strict=True):
        rows[fold] = other.rows[other.best()]
    return Choice(search, search.best(), record, None, rows if folds else None)


def _certified(
    search: Search,
    goal: Goal,
    options: CalibrateTable,
    bench: Bench,
    groups: Indices,
    models: Indices,
) -> tuple[int, Guarantee]:
    """The best of those that pass, or else the defaults. Asking more of a setting than its
    bound only makes the test stricter."""
    assert options.confidence
    order, count, trials = search.sequence(), len(np.unique(groups[models])), []
    marks = bench.marks(search.rows[order], models)
    standing = goal.standing(marks, bench.marks(BASE, models), caution=0.0)
    for at, false in enumerate(false_groups(marks.false, groups[models]).tolist()):
        bound = upper_bound(false, count, options.confidence)
        trials.append(
            Trial(
                setting=as_text(bench.settings.keys[search.rows[order[at]]]),
                changes=search.values_of(order[at]),
                false_groups=false,
                bound=bound,
                passed=max(bound, standing.false[at]) <= goal.budget and not standing.excess[at],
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
    )
    aim, work = search.standing.aim, search.standing.work
    return min(passed[::-1].tolist(), key=lambda at: (aim[at], work[at]), default=0), guarantee
