"""How firmly the search has settled on each control that the tuned setting changes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from engine.controls import CONTROLS
from engine.controls.domains import Real
from sweep.calibration.schema import Stability
from sweep.calibration.space import SearchSpace, scan_values
from sweep.spec.axes import Axis


def stabilities(
    space: SearchSpace, tuned: Mapping[str, float], by_fold: Sequence[Mapping[str, float]]
) -> Iterator[Stability]:
    """`by_fold` has the changes that were chosen without each fold of the cross-validation."""
    axes = {axis.name: axis for axis in (*space.path_axes, *space.stop_axes)}
    shown = [space.shown(each) for each in by_fold]
    for name, value in tuned.items():
        yield Stability(
            control=name,
            by_fold=[each.get(name) for each in shown],
            edge=_edge(space, axes[name], value) if name in axes else None,
        )


def _edge(space: SearchSpace, axis: Axis, value: float) -> Literal["low", "high"] | None:
    """The end of its axis at which a value lies, if a wider axis could go past it."""
    least, most = -math.inf, math.inf
    if option := space.options.get(axis.name):
        if option.is_text or option.type == "flag":
            return None
    elif isinstance(domain := CONTROLS[axis.name].domain, Real):
        least, most = domain.low, domain.high
    else:
        return None
    tried = [each for each in map(float, scan_values(axis)) if each >= least]  # not "auto"
    if not least < value < most or value == 0 or len(tried) < 2:
        return None
    return "low" if value == min(tried) else "high" if value == max(tried) else None
