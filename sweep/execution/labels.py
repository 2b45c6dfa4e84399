"""Label each stop by comparing it with its path's own end, which no swept tolerance affects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.controls import CONTROLS, DEFAULTS, Given
from engine.controls.domains import Tolerance
from engine.convergence.judge import Outcomes
from engine.convergence.stops import STOP_TESTS
from engine.incumbent import FEASIBLE, best_of, yardsticks
from engine.measurement import IterationSummary
from engine.support.arrays import Floats
from engine.walk import WalkResult
from sweep.execution.replay import FollowedPath
from sweep.store.schema import LABELS

ACCURATE, TOO_EARLY, INFEASIBLE_CLAIM, NOT_CONVERGED = range(len(LABELS))


def uniformly(tolerance: float) -> Given:
    """Every tolerance and both targets at one value."""
    names = [name for name, each in CONTROLS.items() if isinstance(each.domain, Tolerance)]
    return dict.fromkeys([*names, "validationtarget_r", "validationtarget_k"], tolerance)


TO_THE_END = DEFAULTS | {name: float(value) for name, value in uniformly(1e-10).items()}
"""The stop controls under which a path is followed to its end."""


def label_columns(
    followed: FollowedPath, sense: float, gap: float, walked: WalkResult
) -> dict[str, Any]:
    """The columns of `runs` that hold a walk's labels."""
    # Some setting may have gone further than the path was followed.
    history, outcomes = max(followed.history, walked.history, key=len), walked.outcomes
    labels, best, first = labels_of(history, len(followed.history) - 1, sense, gap, outcomes)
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
    iterates: Sequence[IterationSummary], end: int, sense: float, gap: float, outcomes: Outcomes
) -> tuple[Floats, float, int | None]:
    """Each run's label; the best feasible objective up to iteration `end`, or NaN; and the
    earliest accurate iteration."""
    costs = np.array([sense * each.objective for each in iterates])
    infeasibilities = np.array([each.infeasibility for each in iterates])
    reached = yardsticks(costs, infeasibilities)[:, 1 : end + 1]
    best = float(best_of(reached.min(axis=1, initial=np.inf)))
    feasible, best = infeasibilities <= FEASIBLE, best if best < np.inf else np.nan
    accurate = feasible & (costs <= best + gap * max(1.0, abs(best)))
    claimed = outcomes.stop < len(STOP_TESTS)
    labels = np.select(
        [accurate[outcomes.returned], claimed & feasible[outcomes.returned], claimed],
        [ACCURATE, TOO_EARLY, INFEASIBLE_CLAIM],
        NOT_CONVERGED,
    )
    return labels, sense * best, int(accurate[1:].argmax()) + 1 if accurate.any() else None
