"""Measure each control's effect, alone and as part of the tuned setting."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from engine.controls import Given
from engine.support.arrays import Indices
from sweep.analysis.quality import matters
from sweep.calibration.evaluator import Evaluator
from sweep.calibration.goal import Goal
from sweep.calibration.schema import Influence
from sweep.calibration.space import SearchSpace, scan_values, scans_through, without
from sweep.spec.axes import Axis, RangeAxis
from sweep.spec.settings import Settings


def influences(
    space: SearchSpace, goal: Goal, evaluator: Evaluator, tuned: Given, models: Indices, raced: bool
) -> Iterator[Influence]:
    """The influence of each control that the spec varies.

    A control is scanned from the defaults and, unless that needs new paths, from `tuned`. If paths
    were `raced`, a path control is tried at a single value.
    """
    axes = [*space.path_axes, *space.stop_axes]
    lists = [each for axis in axes for each in _variations(space, axis, tuned, raced)]
    if not lists:
        return
    settings = space.normalised(Settings.of([*chain(*lists)]))
    metrics = evaluator.metrics_of(evaluator.run(settings, models, keep=True), models)
    means = goal.means(metrics, metrics.of(slice(1)))
    spans = np.split(np.arange(len(settings)), np.cumsum(list(map(len, lists)))[:-1])
    for axis, alone, near in zip(axes, spans[::2], spans[1::2], strict=True):
        allowed = alone[(means.false[alone] <= goal.budget) & (means.excess[alone] == 0)]
        usual, reset = means.work[alone[0]], near[1] if axis.name in tuned else None
        yield Influence(
            control=axis.name,
            matters=any(
                matters(means.work[each], means.false[each], means.lost[each])
                for each in (alone, near)
            ),
            changes_runs=any(
                (values[each] != values[each[0]]).any()
                for values in (metrics.work, metrics.false, metrics.lost)
                for each in (alone, near)
            ),
            alone=min(means.work[allowed], default=usual) / usual if usual else 1.0,
            suffices=len(allowed) > 0,
            reset_work=reset and means.work[reset] / (means.work[near[0]] or 1),
            reset_false=reset and means.false[reset],
            reset_lost=reset and means.lost[reset],
        )


def _variations(space: SearchSpace, axis: Axis, tuned: Given, raced: bool) -> list[list[Given]]:
    """Two lists of settings that vary one control: from the defaults, and from `tuned`.

    Each begins with the unvaried setting. Next after `tuned` comes `tuned` with the control reset.
    """
    near = [tuned, without(tuned, axis.name)]
    if axis in space.stop_axes:
        return [scans_through({}, [axis]), near + scans_through(tuned, [axis])]
    if not raced:
        return [scans_through({}, [axis]), near]
    return [[{}, {axis.name: tuned.get(axis.name, _farthest(space, axis))}], near]


def _farthest(space: SearchSpace, axis: Axis) -> float | str:
    """A value of this axis that is far from its default."""
    values = scan_values(axis)
    if isinstance(axis, RangeAxis):
        return values[-1 if space.fraction_of(axis, space.base) < 0.5 else 0]
    changes = space.changes_in(space.normalised(Settings.of([{axis.name: v} for v in values])))
    others = [each for each, count in zip(values, changes, strict=True) if count]
    return (others or values)[-1]
