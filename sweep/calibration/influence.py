"""What each control does, alone and as part of the tuned setting."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from engine.controls import Given, resolve
from engine.support.arrays import Indices
from sweep.analysis.quality import matters
from sweep.calibration.bench import Bench
from sweep.calibration.goal import Goal
from sweep.calibration.schema import Influence
from sweep.calibration.space import Space, around, scan_values, without
from sweep.spec.axes import Axis, Range
from sweep.spec.settings import Settings


def influences(
    space: Space, goal: Goal, bench: Bench, tuned: Given, models: Indices, raced: bool
) -> Iterator[Influence]:
    """Each control is scanned from the defaults and, unless that needs new paths, from `tuned`.
    A raced one is tried at a single value."""
    axes = [*space.path_axes, *space.stop_axes]
    lists = [each for axis in axes for each in _variations(space, axis, tuned, raced)]
    if not lists:
        return
    settings = space.acting(Settings.of([*chain(*lists)]))
    marks = bench.marks_of(bench.run(settings, models, keep=True), models)
    standing = goal.standing(marks, marks.of(slice(1)))
    spans = np.split(np.arange(len(settings)), np.cumsum(list(map(len, lists)))[:-1])
    for axis, alone, near in zip(axes, spans[::2], spans[1::2], strict=True):
        allowed = alone[(standing.false[alone] <= goal.budget) & (standing.excess[alone] == 0)]
        usual, reset = standing.work[alone[0]], near[1] if axis.name in tuned else None
        yield Influence(
            control=axis.name,
            matters=any(
                matters(standing.work[each], standing.false[each], standing.lost[each])
                for each in (alone, near)
            ),
            changes_runs=any(
                (values[each] != values[each[0]]).any()
                for values in (marks.work, marks.false, marks.lost)
                for each in (alone, near)
            ),
            alone=min(standing.work[allowed], default=usual) / usual if usual else 1.0,
            suffices=len(allowed) > 0,
            reset_work=reset and standing.work[reset] / (standing.work[near[0]] or 1),
            reset_false=reset and standing.false[reset],
            reset_lost=reset and standing.lost[reset],
        )


def _variations(space: Space, axis: Axis, tuned: Given, raced: bool) -> list[list[Given]]:
    """Of the defaults; and of `tuned`, where the first is to set the control back."""
    near = [tuned, without(tuned, axis.name)]
    if axis in space.stop_axes:
        return [around({}, [axis]), near + around(tuned, [axis])]
    if not raced:
        return [around({}, [axis]), near]
    return [[{}, {axis.name: tuned.get(axis.name, _farthest(space, axis))}], near]


def _farthest(space: Space, axis: Axis) -> float | str:
    values = scan_values(axis)
    if isinstance(axis, Range):
        return values[-1 if axis.fraction_of(space.base[axis.name]) < 0.5 else 0]
    others = [each for each in values if resolve(space.fixed | {axis.name: each}) != space.base]
    return (others or values)[-1]
