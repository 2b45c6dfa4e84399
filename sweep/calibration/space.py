"""The search space: the paths and stop settings that a spec lets a calibration try."""

from collections.abc import Mapping, Sequence
from random import Random
from statistics import NormalDist

import numpy as np

from engine.controls import CONTROLS, Given, resolve
from engine.controls.domains import Tolerance
from engine.controls.needs import NEEDS
from sweep.spec.axes import Axis, RangeAxis, sobol_points
from sweep.spec.options import UNSET, OptionValue, decoded
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings, is_path_control, resolved

_SCAN_POINTS = 17
_TIGHTER_STEPS = 4
_LOOSENING = {
    *(name for name, control in CONTROLS.items() if isinstance(control.domain, Tolerance)),
    *("validationtarget_r", "validationtarget_k", "autovariable", "autoobjective", "djtol"),
}
"""The controls for which a larger value stops a run sooner."""
_MOST_STOP_SETTINGS = 512
"""The most stop settings that are judged on every path."""


def round_value(axis: Axis, fraction: float) -> float | str:
    """The value at this fraction of an axis: to one digit on a logarithmic range, otherwise two."""
    return axis.at(fraction, 1 if isinstance(axis, RangeAxis) and axis.logarithmic else 2)


def scan_values(axis: Axis) -> list[float | str]:
    """The values at which to try a control: all of a list, or evenly spaced ones of a range."""
    if not isinstance(axis, RangeAxis):
        return list(axis.values)
    fractions = np.linspace(0, 1, _SCAN_POINTS).tolist()
    return list(dict.fromkeys(round_value(axis, fraction) for fraction in fractions))


def scans_through(changes: Given, axes: Sequence[Axis]) -> list[Given]:
    """The setting itself, followed by a scan of each axis with the other controls unchanged."""
    return [changes, *(changes | {axis.name: each} for axis in axes for each in scan_values(axis))]


def without(changes: Given, name: str) -> Given:
    """The setting without its value for this control."""
    return {other: value for other, value in changes.items() if other != name}


class SearchSpace:
    """A spec's axes and settings, split into path controls and stop controls."""

    def __init__(self, spec: Spec) -> None:
        self.fixed, self.options = spec.fixed, spec.settings.options
        self.base = dict.fromkeys(self.options, UNSET) | resolved(spec.fixed, self.options)
        self.path_axes = [axis for axis in spec.axes if self.steers(axis.name)]
        self.stop_axes = [axis for axis in spec.axes if not self.steers(axis.name)]
        own = _rounded(spec.settings, spec.axes)
        self.listed = self.normalised(
            Settings.of(scans_through({}, spec.axes)).followed_by(own)
        ).distinct()
        """The defaults, a scan of each control from them, and the spec's own settings."""
        self.paths = self._parts(self.listed, path_controls=True)
        stops = self._parts(self.listed, path_controls=False)
        self.stop_settings = stops.take(np.arange(min(len(stops), _MOST_STOP_SETTINGS)))
        """The distinct path parts and stop parts of `listed`. Both begin with the defaults."""

    def steers(self, name: str) -> bool:
        return is_path_control(name, self.options)

    def completed(self, settings: Settings) -> Settings:
        """With the fixed controls."""
        return settings.over(self.fixed, self.options)

    def shown(self, values: Mapping[str, float | str]) -> dict[str, OptionValue]:
        return decoded(values, self.options)

    def fraction_of(self, axis: RangeAxis, values: Mapping[str, float]) -> float:
        """Where a setting lies on an axis. An option that is not set is at its solver's default, or
        in the middle if that is unknown."""
        value = values.get(axis.name, UNSET)
        usual = self.options[axis.name].default if value == UNSET else value
        return 0.5 if usual is None else axis.fraction_of(usual)

    def normalised(self, settings: Settings) -> Settings:
        """The settings with the fixed controls added, and any control reset that cannot act because
        another is 0, or that is an option at its solver's default."""
        settings = self.completed(settings)
        given = dict(settings.given)
        for name in given.keys() & self.options.keys() - self.fixed.keys():
            given[name] = np.where(given[name] == self.options[name].default, np.nan, given[name])
        for name in given.keys() & NEEDS.keys():
            for switch in NEEDS[name]:
                is_off = np.equal(settings.values(switch), 0)
                given[name] = np.where(is_off, self.fixed.get(name, np.nan), given[name])
        return Settings(given, len(settings), self.options)

    def with_stop_settings(self, paths: Settings) -> Settings:
        """Each path with each of `stop_settings`, path by path."""
        return paths.crossed(self.stop_settings)

    def changes_of(self, settings: Settings, place: int) -> dict[str, float]:
        """The controls in which a setting differs from the defaults. A preset is written out."""
        values = settings.resolved(place)
        return {name: value for name, value in values.items() if value != self.base[name]}

    def path_of(self, settings: Settings, place: int) -> Given:
        """A setting's path controls as they were given, without those that change nothing."""
        given = {n: v for n, v in settings.as_given(place).items() if self.steers(n)}
        values = resolve(self.fixed | given)
        return {n: v for n, v in given.items() if resolve(self.fixed | without(given, n)) != values}

    def changes_in(self, settings: Settings) -> np.ndarray:
        """For each setting, the number of controls in which it differs from the defaults."""
        counts = np.zeros(len(settings), dtype=np.int64)
        for name, values in settings.columns.items():
            counts += values != self.base[name]
        return counts

    def tighter(self, changes: Given) -> list[Given]:
        """Tighter forms of a setting, in even steps from the spec's least tolerances to its own."""
        values, steps = self.base | changes, [dict(changes) for _ in range(_TIGHTER_STEPS)]
        for axis in (each for each in self.stop_axes if each.name in {*_LOOSENING, *self.options}):
            scan = sorted(map(float, scan_values(axis)))
            below = [each for each in scan if 0 <= each < float(values[axis.name])]
            for step, tightened in enumerate(steps if below else ()):
                tightened[axis.name] = below[step * len(below) // _TIGHTER_STEPS]
        return steps

    def sampled_paths(self, count: int, seed: int) -> list[Given]:
        """Paths at Sobol points over all the path axes."""
        if not (axes := self.path_axes):
            return []
        return [
            {axis.name: round_value(axis, each) for axis, each in zip(axes, point, strict=True)}
            for point in zip(*sobol_points(len(axes), count, seed), strict=True)
        ]

    def path_near(self, parent: Given, spread: float, draw: Random) -> Given:
        """A random variation of the parent path.

        Some controls are drawn anew: a range's from a normal distribution about the parent's value,
        and a list's uniformly. A smaller `spread` changes fewer of them, and by less.
        """
        child, values = dict(parent), resolve(self.fixed | parent)
        chances = [draw.random() for _ in self.path_axes]
        for axis, chance in zip(self.path_axes, chances, strict=True):
            if chance > max(spread, min(chances)):
                continue
            fraction = draw.random()
            if isinstance(axis, RangeAxis):
                bell = NormalDist(self.fraction_of(axis, values), spread)
                fraction = bell.inv_cdf(bell.cdf(0) + fraction * (bell.cdf(1) - bell.cdf(0)))
            child[axis.name] = round_value(axis, fraction)
        return child

    def _parts(self, settings: Settings, path_controls: bool) -> Settings:
        """The distinct settings that remain if only path controls, or only others, are kept."""
        given = {
            name: values
            for name, values in settings.given.items()
            if self.steers(name) == path_controls
        }
        parts = Settings(given, len(settings), self.options)
        _, firsts = np.unique(self.completed(parts).keys, return_index=True)
        return parts.take(np.sort(firsts))


def _rounded(settings: Settings, axes: Sequence[Axis]) -> Settings:
    """The settings with each value that lies in a range rounded as `round_value` does."""
    given = dict(settings.given)
    for axis in (each for each in axes if isinstance(each, RangeAxis)):
        values, places = np.unique(given[axis.name], return_inverse=True)
        rounded = [
            round_value(axis, axis.fraction_of(value)) if axis.low <= value <= axis.high else value
            for value in values.tolist()
        ]
        given[axis.name] = np.array(rounded)[places]
    return Settings(given, len(settings), settings.options)
