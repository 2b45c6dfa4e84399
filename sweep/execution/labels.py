"""Label each stop by comparing it with its path's own end, which no swept tolerance affects.

Another solver may have ended its path too soon, so there it takes `Evidence` too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.controls import CONTROLS, DEFAULTS, Given
from engine.controls.domains import Tolerance
from engine.convergence.judge import Outcomes
from engine.convergence.stops import STOP, STOP_TESTS
from engine.incumbent import FEASIBLE, best_of, yardsticks
from engine.measurement import IterationSummary
from engine.support.arrays import Flags, Floats
from engine.walk import WalkResult
from sweep.execution.replay import Evidence, FollowedPath
from sweep.store.schema import LABELS

ACCURATE, TOO_EARLY, INFEASIBLE_CLAIM, NOT_CONVERGED, UNJUDGED = range(len(LABELS))
END_TOLERANCE = 1e-10
STATIONARY = 1e-6
"""A feasible point with no more `kkt` than this is evidence that a path has arrived."""


def uniformly(tolerance: float) -> Given:
    """Every tolerance and both targets at one value."""
    names = [name for name, each in CONTROLS.items() if isinstance(each.domain, Tolerance)]
    return dict.fromkeys([*names, "validationtarget_r", "validationtarget_k"], tolerance)


TO_THE_END = DEFAULTS | {name: float(value) for name, value in uniformly(END_TOLERANCE).items()}
"""The stop controls under which a path is followed to its end."""


def label_columns(
    followed: FollowedPath, sense: float, gap: float, walked: WalkResult, is_executable: bool
) -> dict[str, Any]:
    """The columns of `runs` that hold a walk's labels."""
    # Some setting may have gone further than the path was followed.
    history, outcomes = max(followed.history, walked.history, key=len), walked.outcomes
    end = 0 if followed.is_unbounded else len(followed.history) - 1  # then no point is the best
    labels, best, first = labels_of(
        history, end, sense, gap, outcomes, followed.evidence, walked.ends_with_a_claim
    )
    first = None if is_executable else first  # which shows no iterate to stop at
    perfect = history[first] if first else None
    of_the_path = {
        "path_best": best,
        "path_ticks": followed.ticks,
        "perfect_iterations": first or np.nan,
        "perfect_lp_solves": perfect.lp_solves if perfect else np.nan,
        "perfect_lp_iterations": perfect.lp_iterations if perfect else np.nan,
        "perfect_ticks": perfect.ticks if perfect else np.nan,
    }
    columns = {name: np.full(len(labels), each, dtype=float) for name, each in of_the_path.items()}
    wasted = np.maximum(outcomes.iterations - columns["perfect_iterations"], 0.0)
    return columns | {"label": labels, "wasted_iterations": wasted}


def labels_of(
    iterates: Sequence[IterationSummary],
    end: int,
    sense: float,
    gap: float,
    outcomes: Outcomes,
    evidence: Evidence | None = None,
    ends_with_a_claim: bool = False,
) -> tuple[Floats, float, int | None]:
    """Each run's label; the best feasible objective up to iteration `end`, or NaN; and the
    earliest accurate iteration."""
    costs, infeasibilities = _measures(iterates, sense)
    best = _best(costs[1 : end + 1], infeasibilities[1 : end + 1])
    feasible, bests = infeasibilities <= FEASIBLE, np.full(len(costs), best)
    if evidence and end:
        bests[: end + 1] = np.maximum(best, _to_beat(costs[: end + 1], infeasibilities[: end + 1]))
        bests = np.fmin(bests, evidence.cost)
        best = float(np.fmin(best, evidence.cost)) if evidence.cost < np.inf else best
    unbeaten = feasible & _within(gap, costs, bests)
    accurate = unbeaten & (evidence is None or evidence.is_enough)
    at, stop = outcomes.returned, outcomes.stop
    claimed = (stop < len(STOP_TESTS)) | ((stop == STOP["stalled"]) & ends_with_a_claim)
    is_accurate = accurate[at] & (stop != STOP["unbounded"])
    labels = np.select(
        [is_accurate, claimed & unbeaten[at], claimed & feasible[at], claimed],
        [ACCURATE, UNJUDGED, TOO_EARLY, INFEASIBLE_CLAIM],
        NOT_CONVERGED,
    )
    early = np.flatnonzero(accurate[1 : end + 1])
    return labels, sense * best, int(early[0]) + 1 if len(early) else None


def is_settled(iterates: Sequence[IterationSummary], sense: float, gap: float) -> bool:
    """Whether a path has a stationary point that is as good as its best."""
    costs, infeasibilities = _measures(iterates[1:], sense)
    is_stationary = np.array([each.kkt for each in iterates[1:]]) <= STATIONARY
    is_good = _within(gap, costs, _best(costs, infeasibilities))
    return bool((is_stationary & is_good & (infeasibilities <= FEASIBLE)).any())


def _measures(iterates: Sequence[IterationSummary], sense: float) -> tuple[Floats, Floats]:
    costs = np.array([sense * each.objective for each in iterates])
    return costs, np.array([each.infeasibility for each in iterates])


def _best(costs: Floats, infeasibilities: Floats) -> float:
    best = float(best_of(yardsticks(costs, infeasibilities).min(axis=1, initial=np.inf)))
    return best if best < np.inf else np.nan


def _within(gap: float, costs: Floats, best: Floats | float) -> Flags:
    return costs <= best + gap * np.maximum(1.0, np.abs(best))


def _to_beat(costs: Floats, infeasibilities: Floats) -> Floats:
    """For each iterate, the least cost of those after it, or of any that is better by more than its
    violation can buy. At a cusp that is its cube root, and a solver that leaves such a point for a
    more feasible one has not done worse."""
    feasible = yardsticks(costs, infeasibilities)[1]
    owed = np.cbrt(np.fmin(infeasibilities, FEASIBLE)) * np.fmax(np.abs(feasible), 1)
    with np.errstate(invalid="ignore"):
        firm = np.fmin.reduce(feasible[1:] + owed[1:], initial=np.inf)
    return np.minimum(np.minimum.accumulate(feasible[::-1])[::-1], firm)
