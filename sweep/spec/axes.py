"""Axes: the values that a spec gives one control, and the grids and samples that they span."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from engine.controls import CONTROLS, canonical_names, parse_value
from engine.controls.domains import Count, Real
from engine.support.errors import InputError, Notice, located
from engine.support.text import parse_number
from sweep.spec.option_parsing import OptionParser
from sweep.spec.settings import Settings, as_number

SETTING_LIMIT = 2_000_000
# The last bits of pow() differ between machines, and a setting's id must not.
_GRID_DIGITS, _SAMPLE_DIGITS = 6, 3
_NUMERIC, _FEW_WHOLE_NUMBERS = ("real", "whole", "number"), 2
_SHORT_RANGE = 20
"""In a longer one, the ends are too small a part to speak of."""


@dataclass(frozen=True)
class ListAxis:
    """A control's values, listed one by one."""

    name: str
    values: Sequence[float | str]

    def __len__(self) -> int:
        return len(self.values)

    def at(self, fraction: float, digits: int) -> float | str:
        """The value at this fraction of the way through the list."""
        return self.values[min(int(fraction * len(self)), len(self) - 1)]

    def points(self) -> Sequence[float | str]:
        return self.values


@dataclass(frozen=True)
class RangeAxis:
    """A control's values between two ends, of which a grid takes `count`."""

    name: str
    low: float
    high: float
    logarithmic: bool
    count: int
    is_whole: bool
    margin: float = 0.0
    """How far beyond each end a sample is drawn, before it is rounded into the range."""

    def __len__(self) -> int:
        return self.count

    def at(self, fraction: float, digits: int) -> float:
        """The value at this fraction of the way from low to high, rounded to `digits` digits."""
        low, high = self.low - self.margin, self.high + self.margin
        if self.logarithmic:
            value = math.exp(math.log(low) + fraction * math.log(high / low))
        else:
            value = low * (1 - fraction) + high * fraction
        if self.is_whole:
            return min(max(float(round(value)), self.low), self.high)
        # A narrow range needs more digits to keep its points apart.
        size = max(self.high, -self.low)
        width = (self.high - self.low) / size if self.high > self.low else 1.0
        value = float(f"{value:.{digits + int(1 - math.log10(2 * width)) - 1}e}")
        return min(max(value, self.low), self.high)

    def fraction_of(self, value: float) -> float:
        """The inverse of `at`, kept between 0 and 1."""
        low, high = self.low - self.margin, self.high + self.margin
        if low == high or value <= low:
            return 0.0
        if self.logarithmic:
            return min(math.log(value / low) / math.log(high / low), 1.0)
        return min((value - low) / (high - low), 1.0)

    def points(self) -> Sequence[float | str]:
        """The values that a grid takes."""
        steps = max(self.count - 1, 1)
        return [self.at(step / steps, _GRID_DIGITS) for step in range(self.count)]


Axis = ListAxis | RangeAxis


def parse_axes(table: Mapping[str, object], counted: bool, parser: OptionParser) -> list[Axis]:
    """Parse the axes of [grid] or [sample]. Those of [grid] are `counted`: a range has an `n`."""
    axes: list[Axis] = []
    controls = iter(canonical_names(key for key in table if key not in parser.options))
    for key, value in table.items():
        name, parse = (
            (key, parser.number) if key in parser.options else (next(controls), parse_value)
        )
        if isinstance(value, Mapping):
            axes.append(_parse_range(name, value, counted, parser))
        elif value == []:
            raise InputError(f"{name}: the list of values is empty")
        else:
            values = value if isinstance(value, list | tuple) else [value]
            axes.append(ListAxis(name, list(dict.fromkeys(parse(name, each) for each in values))))
    return axes


def _parse_range(
    name: str, table: Mapping[str, object], counted: bool, parser: OptionParser
) -> RangeAxis:
    option = parser.options.get(name)
    with located(name):
        keys = {key.lower(): value for key, value in table.items()}
        scale = "log" if "log" in keys else "linear"
        ends = keys.get(scale)
        expected = {scale, "n"} if counted else {scale, *keys.keys() & {"ends"}}
        if (
            keys.keys() != expected
            or len(keys) < len(table)
            or not isinstance(ends, list)
            or len(ends) != 2
        ):
            form = "[low, high], n = 5" if counted else "[low, high]"
            raise InputError(f"write a range as {{ log = {form} }} or {{ linear = {form} }}")
        domain = CONTROLS[name].domain if name in CONTROLS else None
        if not (isinstance(domain, Real) or (option and option.type in _NUMERIC)):
            raise InputError("takes a list of values, not a range")
        low, high = sorted(map(parse_number, ends))
        if (low < 0 and not option) or (low <= 0 and scale == "log") or not high - low < math.inf:
            raise InputError(f"a {scale} range cannot run from {low:g} to {high:g}")
        with located("n"):
            count = int(Count(1, 1e18).parse(keys.get("n", 1)))
    if option is None:
        low, high = (float(parse_value(name, end)) for end in (low, high))
        is_whole = isinstance(domain, Count)
    else:
        low, high = (parser.number(name, end) for end in (low, high))
        looks_whole = all(isinstance(end, int) for end in ends) and parser.is_untyped(name)
        if looks_whole and high - low < max(count - 1, _FEW_WHOLE_NUMBERS):
            hint = f"both ends are whole, so it takes whole numbers; for any, write {high}"
            warnings.warn(f"{name}: {hint}", Notice, stacklevel=2)
        is_whole = looks_whole or option.type == "whole"
    axis = RangeAxis(name, low, high, scale == "log", count, is_whole)
    return axis if counted else _with_ends(axis, keys.get("ends"))


def _with_ends(axis: RangeAxis, ends: object) -> RangeAxis:
    """Rounding gives each end of a whole range half a share. That stays unless the spec asks
    otherwise, since its settings and their ids would change."""
    if ends is None and axis.is_whole and 1 < axis.high - axis.low < _SHORT_RANGE:
        message = (
            f"{axis.name}: the ends of this range are drawn half as often as the other numbers; "
            'add ends = "full" to draw all alike, or ends = "half" to keep these settings'
        )
        warnings.warn(message, Notice, stacklevel=2)
    if ends is not None and not axis.is_whole:
        raise InputError(f"{axis.name}: ends goes with a range of whole numbers")
    if (word := str(ends).strip().lower()) not in ("full", "half") and ends is not None:
        raise InputError(f'{axis.name}: ends: takes "full" or "half", not {ends!r}')
    return replace(axis, margin=0.5 * (word == "full"))


def check_size(count: int) -> None:
    """Refuse a number of settings that is over the limit."""
    if count > SETTING_LIMIT:
        raise InputError(
            f"{count:,} settings are over the limit of {SETTING_LIMIT:,}; use fewer values, "
            "or a [sample]"
        )


def grid_of(axes: Sequence[Axis]) -> Settings:
    """Every combination of the axes' points."""
    settings = Settings({}, 1)
    for axis in axes:
        values = np.array([as_number(value) for value in axis.points()])
        settings = settings.crossed(Settings({axis.name: values}, len(values)))
    return settings


def sobol_points(dimensions: int, count: int, seed: int) -> list[list[float]]:
    """Scrambled Sobol points in the unit cube, as one list of coordinates per dimension."""
    from scipy.stats import qmc  # slow to import, and most specs do not need it

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points: list[list[float]] = qmc.Sobol(dimensions, rng=seed).random(count).T.tolist()
    return points


def sample_of(axes: Sequence[Axis], count: int, seed: int) -> Settings:
    """Settings at `count` Sobol points. The order in which the axes are given does not matter."""
    if not axes:
        return Settings({}, 1)
    ordered = sorted(axes, key=lambda axis: axis.name)
    return Settings(
        {
            axis.name: np.array([as_number(axis.at(each, _SAMPLE_DIGITS)) for each in fractions])
            for axis, fractions in zip(ordered, sobol_points(len(axes), count, seed), strict=True)
        },
        count,
    )
