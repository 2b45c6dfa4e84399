"""Limits on how much more work a change may cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine.support.errors import InputError, counted
from sweep.analysis.paired import PairedComparison, Pairs

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Gate:
    """The limits are multiples of the old work, and None is no limit."""

    max_slowdown: float | None = None
    max_run_slowdown: float | None = None
    work: str | None = None

    def __post_init__(self) -> None:
        for name in ("max_slowdown", "max_run_slowdown"):
            if (limit := getattr(self, name)) is not None and not 0 < limit < math.inf:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} takes a multiple of the work, such as 1.2, not {limit}")

    @property
    def has_limits(self) -> bool:
        return bool(self.max_slowdown or self.max_run_slowdown)

    def failures(self, pairs: Pairs, paired: PairedComparison) -> Iterator[str]:
        """A sentence for each limit that is exceeded, or that nothing can be held against."""
        work, logs, unit = paired.work, pairs.log_ratios, pairs.unit
        if self.has_limits and work.uncounted:
            yield (
                f"The limit on work cannot be checked: {counted(work.uncounted, 'solved run')} "
                f"without a count of {unit}; choose another measure with --work."
            )
        elif self.has_limits and (np.isnan(logs).all() or (self.max_slowdown and not work.runs)):
            yield "The limit on work cannot be checked: no run is solved on both sides."
        if (limit := self.max_slowdown) and work.ratio and work.ratio > limit + _ROUNDING:
            yield f"Too slow: {work.ratio:.4g} times the {unit}, over the limit of {limit:g}."
        if limit := self.max_run_slowdown:
            over = np.count_nonzero(logs > math.log(limit) + _ROUNDING)
            if over:
                model, setting = pairs.name_of(worst := int(np.nanargmax(logs)))
                yield (
                    f"Too slow: {counted(int(over), 'run')} over the limit of {limit:g} times the "
                    f"{unit}; worst is {model}, setting {setting}, at {np.exp(logs[worst]):.4g}."
                )
