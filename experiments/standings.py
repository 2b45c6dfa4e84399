"""What the engine benchmark prints: a line per model, and then the totals."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from attempts import ENGINE, OVERRUN, Attempt, Case

from sweep.cli.output import show, show_table

Results = Mapping[Case, Mapping[str, Attempt]]
"""By model, and then by solver."""

_FAULTS: dict[str, Callable[[Attempt], bool]] = {
    "Crashes": lambda each: each.crashed,
    f"More than {OVERRUN - 1:.0%} over the limit": lambda each: each.overran,
    "Not solved because scoring failed": lambda each: each.score.undecided,
}


def model_line(case: Case, by_solver: Mapping[str, Attempt], width: int) -> str:
    """Per solver: score, stop, objective, gap to the reference (positive if worse), and time."""
    cells = [f"{case.name:{width}}"]
    for solver, attempt in by_solver.items():
        score = attempt.score
        gap = "" if np.isnan(score.gap) else f"{100 * score.gap:+.3g}%"
        cells.append(
            f"{solver}: {score.grade:9} {attempt.stop:16} {score.objective:14.8g} {gap:>10} "
            f"{attempt.seconds:7.3f} s"
        )
    return " | ".join(cells)


def summarise(results: Results, solvers: Sequence[str], shared: Sequence[Case]) -> None:
    """`shared` are the models over which the share of the reference is averaged."""
    families = sorted({case.family for case in results})
    groups = [(name, [case for case in results if case.family == name]) for name in families]
    rows = [
        [name, len(cases), solver, *_standing([results[case] for case in cases], solver)]
        for name, cases in [*(groups if len(groups) > 1 else []), ("all", list(results))]
        for solver in solvers
    ]
    columns = ["family", "models", "solver", "solved", "best", "feasible"]
    show()
    show_table([*columns, "the engine's time over its"], rows)
    show()
    if shared:
        means = (
            f"{solver} {np.mean([results[case][solver].score.share for case in shared]):.1%}"
            for solver in solvers
        )
        show(f"Mean share of the reference on {len(shared)} models: {', '.join(means)}")
    for peer in solvers[1:]:
        gains = [_gain(each[ENGINE], each[peer]) for each in results.values()]
        better, worse = sum(gain > 1e-4 for gain in gains), sum(gain < -1e-4 for gain in gains)
        show(f"Where {peer} solves too, the engine's objective: {better} better, {worse} worse")
    for fault, holds in _FAULTS.items():
        counts = [f"{solver} {_named(results, solver, holds)}" for solver in solvers]
        show(f"{fault}: {'; '.join(counts)}")
    false = _named(results, ENGINE, lambda each: each.claimed and not each.score.solved)
    show(f"False `converged`: {ENGINE} {false}")
    ours = [each[ENGINE] for each in results.values()]
    show(f"Not solved: {ENGINE} {_named(results, ENGINE, lambda each: not each.score.solved)}")
    if seconds := sum(each.seconds for each in ours if each.in_lps):
        show(f"In LPs: {sum(each.in_lps for each in ours) / seconds:.0%} of its time")
    show(f"Most memory: {max(each.megabytes for each in ours):.0f} MB")


def _standing(models: Sequence[Mapping[str, Attempt]], solver: str) -> list[object]:
    """The counts, and the geometric mean of the ratio of times where both solve."""
    scores = [each[solver].score for each in models]
    counts = [
        sum(getattr(each, kind) for each in scores) for kind in ("solved", "best", "feasible")
    ]
    ratios = [
        each[ENGINE].seconds / each[solver].seconds
        for each in models
        if solver != ENGINE and each[ENGINE].score.solved and each[solver].score.solved
    ]
    return [*counts, f"{np.exp(np.mean(np.log(ratios))):.2f} on {len(ratios)}" if ratios else ""]


def _gain(ours: Attempt, theirs: Attempt) -> float:
    """Relative to the other solver's objective, or 0 unless both solve the model."""
    if not (ours.score.solved and theirs.score.solved):
        return 0.0
    return (theirs.score.cost - ours.score.cost) / max(1, abs(theirs.score.cost))


def _named(results: Results, solver: str, holds: Callable[[Attempt], bool]) -> str:
    names = sorted(case.name for case, each in results.items() if holds(each[solver]))
    return f"{len(names)} ({', '.join(names)})" if names else "0"
