"""The settings that a spec lets a calibration try: paths, and ways to stop on them."""

from collections.abc import Sequence
from random import Random
from statistics import NormalDist

import numpy as np

from engine.controls import CONTROLS, Given, resolve
from engine.controls.domains import Tolerance
from engine.controls.needs import NEEDS
from sweep.spec.axes import Axis, Range, sobol_points
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings, resolved

_SCAN_POINTS = 17
_RUNGS = 4
_LOOSENING = {
    *(name for name, control in CONTROLS.items() if isinstance(control.domain, Tolerance)),
    *("validationtarget_r", "validationtarget_k", "autovariable", "autoobjective", "djtol"),
}
"""The larger one of these, the sooner a run stops."""
_PANEL = 512
"""Most stop settings that are judged on every path."""


def is_of_the_path(name: str) -> bool:
    return name in ("preset", "solver") or CONTROLS[name].kind == "path"


def round_value(axis: Axis, fraction: float) -> float | str:
    """One significant digit on a logarithmic range, and two on a linear one."""
    return axis.at(fraction, 1 if isinstance(axis, Range) and axis.logarithmic else 2)


def scan_values(axis: Axis) -> list[float | str]:
    if not isinstance(axis, Range):
        return list(axis.values)
    fractions = np.linspace(0, 1, _SCAN_POINTS).tolist()
    return list(dict.fromkeys(round_value(axis, fraction) for fraction in fractions))


def around(changes: Given, axes: Sequence[Axis]) -> list[Given]:
    """The setting itself, and every scan of one axis through it."""
    return [changes, *(changes | {axis.name: each} for axis in axes for each in scan_values(axis))]


def without(changes: Given, name: str) -> Given:
    return {other: value for other, value in changes.items() if other != name}


class Space:
    def __init__(self, spec: Spec) -> None:
        self.fixed, self.base = spec.fixed, resolved(spec.fixed)
        self.path_axes = [axis for axis in spec.axes if is_of_the_path(axis.name)]
        self.stop_axes = [axis for axis in spec.axes if not is_of_the_path(axis.name)]
        own = _rounded(spec.settings, spec.axes)
        self.listed = self.acting(Settings.of(around({}, spec.axes)).followed_by(own)).distinct()
        """The defaults, a scan of each control from them, and the spec's own settings."""
        self.paths = self._parts(self.listed, of_the_path=True)
        stops = self._parts(self.listed, of_the_path=False)
        self.panel = stops.take(np.arange(min(len(stops), _PANEL)))
        """Both begin with the defaults."""

    def acting(self, settings: Settings) -> Settings:
        """With the fixed controls, and without any change to a control that cannot act."""
        settings = settings.over(self.fixed)
        given = dict(settings.given)
        for name in given.keys() & NEEDS.keys():
            for switch in NEEDS[name]:
                is_off = np.equal(settings.values(switch), 0)
                given[name] = np.where(is_off, self.fixed.get(name, np.nan), given[name])
        return Settings(given, len(settings))

    def on(self, paths: Settings) -> Settings:
        """Path by path, the whole panel."""
        return paths.crossed(self.panel)

    def changes_of(self, settings: Settings, place: int) -> dict[str, float]:
        """As plain values, with any preset written out."""
        values = settings.resolved(place)
        return {name: value for name, value in values.items() if value != self.base[name]}

    def path_of(self, settings: Settings, place: int) -> Given:
        """Its path controls as given, but for those that change nothing."""
        given = {n: v for n, v in settings.as_given(place).items() if is_of_the_path(n)}
        values = resolve(self.fixed | given)
        return {n: v for n, v in given.items() if resolve(self.fixed | without(given, n)) != values}

    def changes_in(self, settings: Settings) -> np.ndarray:
        """How many controls each one changes."""
        counts = np.zeros(len(settings), dtype=np.int64)
        for name, values in settings.columns.items():
            counts += values != self.base[name]
        return counts

    def tighter(self, changes: Given) -> list[Given]:
        """From every tolerance at the least that the spec offers, in even steps up to these."""
        values, rungs = self.base | changes, [dict(changes) for _ in range(_RUNGS)]
        for axis in (each for each in self.stop_axes if each.name in _LOOSENING):
            scan = sorted(map(float, scan_values(axis)))
            below = [each for each in scan if 0 <= each < float(values[axis.name])]
            for step, rung in enumerate(rungs if below else ()):
                rung[axis.name] = below[step * len(below) // _RUNGS]
        return rungs

    def sampled_paths(self, count: int, seed: int) -> list[Given]:
        if not (axes := self.path_axes):
            return []
        return [
            {axis.name: round_value(axis, each) for axis, each in zip(axes, point, strict=True)}
            for point in zip(*sobol_points(len(axes), count, seed), strict=True)
        ]

    def path_near(self, parent: Given, spread: float, draw: Random) -> Given:
        """Some controls of the parent drawn anew: a range's from a normal distribution about the
        parent's value, and a list's evenly. The fewer and the nearer, the smaller the spread."""
        child, values = dict(parent), resolve(self.fixed | parent)
        chances = [draw.random() for _ in self.path_axes]
        for axis, chance in zip(self.path_axes, chances, strict=True):
            if chance > max(spread, min(chances)):
                continue
            fraction = draw.random()
            if isinstance(axis, Range):
                bell = NormalDist(axis.fraction_of(values[axis.name]), spread)
                fraction = bell.inv_cdf(bell.cdf(0) + fraction * (bell.cdf(1) - bell.cdf(0)))
            child[axis.name] = round_value(axis, fraction)
        return child

    def _parts(self, settings: Settings, of_the_path: bool) -> Settings:
        given = {
            name: values
            for name, values in settings.given.items()
            if is_of_the_path(name) == of_the_path
        }
        parts = Settings(given, len(settings))
        _, firsts = np.unique(parts.over(self.fixed).keys, return_index=True)
        return parts.take(np.sort(firsts))


def _rounded(settings: Settings, axes: Sequence[Axis]) -> Settings:
    given = dict(settings.given)
    for axis in (each for each in axes if isinstance(each, Range)):
        values, places = np.unique(given[axis.name], return_inverse=True)
        rounded = [
            round_value(axis, axis.fraction_of(value)) if axis.low <= value <= axis.high else value
            for value in values.tolist()
        ]
        given[axis.name] = np.array(rounded)[places]
    return Settings(given, len(settings))
