"""A table of settings, held as one array per control that varies."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Self, TypeVar

import numpy as np

from engine.controls import (
    CONTROLS,
    DEFAULTS,
    ENGINE_CONTROLS,
    EXPERT_CONTROLS,
    FOREIGN_CONTROLS,
    ORDINARY_CONTROLS,
    PRESETS,
    Given,
)
from engine.support.arrays import Floats, Indices, Integers
from sweep.spec.ids import Keys, share_of, solver_code
from sweep.spec.options import UNSET, Options, OptionValue, spelled

Columns = dict[str, Floats | float]
"""For each control, an array with a value per setting, or one value for all settings."""

_Value = TypeVar("_Value", bound=OptionValue)
_PRESETS = list(PRESETS)
_BY_PRESET = {
    name: np.array([preset.get(name, default) for preset in PRESETS.values()])
    for name, default in DEFAULTS.items()
    if any(preset.get(name, default) != default for preset in PRESETS.values())
}
"""The controls that some preset changes, with their value under each preset."""


def as_number(value: float | str) -> float:
    """A control's value as the float that a column holds. A preset becomes its index."""
    return float(_PRESETS.index(value) if isinstance(value, str) else value)


class Settings:
    """Many settings, as columns.

    `given` holds what the user set, with NaN where a setting leaves a control alone. It may also
    hold a `solver`, by its code, and those of the solvers' `options` that are set. `columns` holds
    the values that result.
    """

    def __init__(
        self,
        given: Columns,
        size: int,
        options: Options | None = None,
        keys: Keys | None = None,
        path_keys: Keys | None = None,
    ) -> None:
        """Keys that are not given are computed when they are first needed."""
        self.given, self.size, self.options = given, size, dict(options or {})
        self._keys, self._path_keys = keys, path_keys

    @classmethod
    def of(cls, rows: Sequence[Given], options: Options | None = None) -> Self:
        """The settings with these values, one for each dictionary."""
        names = dict.fromkeys(name for row in rows for name in row)
        columns: Columns = {
            name: np.array([as_number(row.get(name, math.nan)) for row in rows]) for name in names
        }
        return cls(columns, len(rows), options)

    def __len__(self) -> int:
        return self.size

    def take(self, positions: Integers) -> "Settings":
        """The settings at these positions."""
        return Settings(
            taken(self.given, positions),
            len(positions),
            self.options,
            keys=None if self._keys is None else self._keys[positions],
            path_keys=None if self._path_keys is None else self._path_keys[positions],
        )

    def with_keys(self) -> "Settings":
        """The same, with both kinds of key at hand, so that no part of it computes them again."""
        return Settings(self.given, self.size, self.options, self.keys, self.path_keys)

    def crossed(self, other: "Settings") -> "Settings":
        """Each of these settings combined with each of the others, which set different controls."""
        slow = taken(self.given, np.repeat(np.arange(self.size), other.size))
        fast = taken(other.given, np.tile(np.arange(other.size), self.size))
        return Settings(slow | fast, self.size * other.size, self.options | other.options)

    def followed_by(self, other: "Settings") -> "Settings":
        """These settings, and then the others."""

        def column(part: Settings, name: str) -> Floats:
            return np.broadcast_to(part.given.get(name, math.nan), part.size)

        names = self.given | other.given
        given: Columns = {
            name: np.append(column(self, name), column(other, name)) for name in names
        }
        return Settings(given, self.size + other.size, self.options | other.options)

    def under(self, overrides: Given) -> "Settings":
        """These settings, with the overrides in place of their own values."""
        given = self.given | {name: as_number(value) for name, value in overrides.items()}
        return Settings(given, self.size, self.options)

    def over(self, fallbacks: Given, options: Options | None = None) -> "Settings":
        """These settings, with the fallbacks for the controls that they leave alone, and knowing
        further options."""
        given = dict(self.given)
        for name, value in fallbacks.items():
            given[name] = _filled(given.get(name, math.nan), as_number(value))
        return Settings(given, self.size, self.options | dict(options or {}))

    def distinct(self) -> "Settings":
        """The first setting with each key, in their present order."""
        _, first = np.unique(self.keys, return_index=True)
        return self if len(first) == self.size else self.take(np.sort(first))

    @cached_property
    def experts(self) -> tuple[str, ...]:
        """The expert controls that are set, directly or by a preset. The others get no column."""
        return tuple(
            name
            for name in EXPERT_CONTROLS
            if name in self.given
            or (name in _BY_PRESET and np.any(_BY_PRESET[name][self._presets] != DEFAULTS[name]))
        )

    @cached_property
    def columns(self) -> Columns:
        """The values of the ordinary controls and of `experts`: what is given, else the preset's
        value, else the default. A control that does not apply to the solver is at its default."""
        columns, is_engine = {}, np.equal(self.solvers, 0)
        idle = dict.fromkeys(FOREIGN_CONTROLS, is_engine)
        idle |= dict.fromkeys(() if is_engine.all() else ENGINE_CONTROLS, ~is_engine)
        for name in (*ORDINARY_CONTROLS, *self.experts):
            fallback = _BY_PRESET[name][self._presets] if name in _BY_PRESET else DEFAULTS[name]
            columns[name] = _filled(self.given.get(name, math.nan), fallback)
            if name in idle and np.any(columns[name] != DEFAULTS[name]):
                values = np.where(idle[name], DEFAULTS[name], columns[name])
                columns[name] = values if values.ndim else float(values)
        for name in sorted(self.given.keys() - CONTROLS.keys() - {"preset", "solver"}):
            applies = np.equal(self.solvers, solver_code(self.options[name].solver))
            values = np.where(applies, _filled(self.given[name], UNSET), UNSET)
            columns[name] = values if values.ndim else float(values)
        return columns

    @cached_property
    def solvers(self) -> Floats | float:
        """The code of each setting's solver, which is 0 for the engine."""
        return _filled(self.given.get("solver", 0.0), 0.0)

    def solver_at(self, position: int) -> float:
        return _row({"solver": self.solvers}, position)["solver"]

    def values(self, name: str) -> Floats | float:
        """The resolved values of any control, whether or not it has a column."""
        return self.columns.get(name, default_of(name))

    @cached_property
    def _presets(self) -> Indices:
        return np.nan_to_num(self.given.get("preset", 0.0)).astype(np.intp)

    @property
    def keys(self) -> Keys:
        """Each setting's key, which is its id as a number."""
        if self._keys is None:
            self._keys = self._sum_of_shares(self.columns)
        return self._keys

    @property
    def path_keys(self) -> Keys:
        """The key of each setting's path controls. Settings with the same one share a solve."""
        if self._path_keys is None:
            names = (name for name in self.columns if is_path_control(name, self.options))
            self._path_keys = self._sum_of_shares(names)
        return self._path_keys

    def _sum_of_shares(self, names: Iterable[str]) -> Keys:
        keys = np.zeros(self.size, dtype=np.uint64) + share_of("solver", self.solvers, 0.0)
        constant = 0
        for name in names:
            if isinstance(values := self.columns[name], np.ndarray):
                keys += share_of(name, values, default_of(name))
            else:  # by its text, since 0.0 and -0.0 are equal
                constant += _share_of_one(name, float(values).hex(), default_of(name))
        return keys + np.uint64(constant % 2**64)

    def resolved(self, position: int) -> dict[str, float]:
        """The value of every control in one setting."""
        return DEFAULTS | _row(self.columns, position)

    def as_given(self, position: int) -> Given:
        """Only the controls that were set in one setting, with its preset by name."""
        values = _row(self.given, position)
        return {
            name: _PRESETS[int(value)] if name == "preset" else value
            for name, value in values.items()
            if not math.isnan(value)
        }


@lru_cache(maxsize=4096)
def _share_of_one(name: str, value: str, default: float) -> int:
    return int(share_of(name, float.fromhex(value), default)[0])


def default_of(name: str) -> float:
    return DEFAULTS.get(name, UNSET)


def is_path_control(name: str, options: Options) -> bool:
    if name in options:
        return not options[name].measure
    return name in ("preset", "solver") or CONTROLS[name].kind == "path"


def resolved(given: Given, options: Options | None = None) -> dict[str, float]:
    """The value of every control in this setting, which may name a solver."""
    return Settings.of([given], options).resolved(0)


def taken(columns: Columns, positions: Integers) -> Columns:
    """The columns, cut down to the settings at these positions."""
    return {
        name: values[positions] if isinstance(values, np.ndarray) else values
        for name, values in columns.items()
    }


def _row(columns: Columns, position: int) -> dict[str, float]:
    return {
        name: float(values[position] if isinstance(values, np.ndarray) else values)
        for name, values in columns.items()
    }


def _filled(values: Floats | float, fallback: Floats | float) -> Floats | float:
    """The values, with the fallback in place of NaN."""
    if not isinstance(values, np.ndarray):
        return fallback if math.isnan(values) else values
    missing = np.isnan(values)
    return np.where(missing, fallback, values) if missing.any() else values


def typed(name: str, value: OptionValue) -> str:
    """A control's value, or an option's once it is `decoded`, as it would be typed after --set."""
    if name in CONTROLS:
        return CONTROLS[name].typed(float(value))
    return f"{value:.12g}" if isinstance(value, float) else spelled(value)


def describe(values: Mapping[str, OptionValue]) -> str:
    """The controls as NAME=VALUE words."""
    return " ".join(f"{name}={typed(name, value)}" for name, value in values.items())


def briefly(changes: Mapping[str, OptionValue]) -> str:
    """As `describe`, but the largest preset that the changes include stands for its controls."""
    held = [name for name, each in PRESETS.items() if changed(each).items() <= changes.items()]
    preset = max(held, key=lambda name: len(changed(PRESETS[name])))
    covered = changed(PRESETS[preset])
    rest = describe({name: value for name, value in changes.items() if name not in covered})
    return f"preset={preset} {rest}".strip() if covered else rest


def changed(values: Mapping[str, _Value]) -> dict[str, _Value]:
    """The controls that are not at today's defaults."""
    return {name: value for name, value in values.items() if default_of(name) != value}
