"""Many settings as columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from engine.controls import CONTROLS, DEFAULTS
from engine.controls.domains import Tolerance
from engine.controls.table import SWITCHES
from engine.support.arrays import Flags, Floats, Indices, Integers

Column = Any
"""One value per setting as an array, or a NumPy scalar where all settings agree."""

TIGHTENING = np.array([1.0, 1e-1, 1e-2, 1e-3, 1e-4])
"""What multiplies an automatic tolerance after 0, 1, 2... vetoes. The last is its floor."""
_DEFAULTS = {name: np.float64(value) for name, value in DEFAULTS.items()}


def distinct_of(keys: Integers) -> tuple[Indices, Indices]:
    """Where to find each distinct one of these small numbers, and each number's rank."""
    if len(keys) == 1:
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)
    present = np.bincount(keys).astype(np.bool_)
    ranks = present.cumsum()[keys] - 1
    positions = np.empty(np.count_nonzero(present), dtype=np.int64)
    positions[ranks] = np.arange(len(keys))
    return positions, ranks


class Batch:
    """The controls of `size` settings. Those that do not vary cost nothing per setting, and those
    that `columns` lacks are at their defaults."""

    def __init__(self, columns: Mapping[str, Floats | float], size: int = 1) -> None:
        self.size = size
        self._constant: dict[str, Column] = _DEFAULTS.copy()
        self._varying: dict[str, Floats] = {}
        self._switches: dict[str, Flags] = {}
        for name, values in columns.items():
            if not isinstance(values, np.ndarray):
                if values != DEFAULTS.get(name):
                    self._constant[name] = np.float64(values)
            elif (values == values[0]).all():
                self._constant[name] = values[0]
            else:
                self._varying[name] = values
                self._constant.pop(name, None)

    def __getitem__(self, name: str) -> Column:
        return self._varying[name] if name in self._varying else self._constant[name]

    def uses(self, name: str) -> bool:
        """False only if this control is zero in every setting."""
        return name in self._varying or bool(self._constant[name])

    def least(self, name: str) -> float:
        return float(self._varying[name].min() if name in self._varying else self._constant[name])

    def most(self, name: str) -> float:
        return float(self._varying[name].max() if name in self._varying else self._constant[name])

    def take(self, positions: Integers) -> "Batch":
        if not self._varying and len(positions) == self.size:
            return self
        part = Batch({}, len(positions))
        part._constant = self._constant
        part._varying = {name: values[positions] for name, values in self._varying.items()}
        if "convergenceops" not in self._varying:
            part._switches = self._switches
        return part

    def switched_on(self, switch: str) -> Flags:
        if switch not in self._switches:
            self._switches[switch] = self["convergenceops"] // SWITCHES.flag(switch) % 2 == 1
        return self._switches[switch]

    def always_on(self, switch: str) -> bool:
        """True only if it is on in every setting."""
        return bool(int(self._constant.get("convergenceops", 0)) & SWITCHES.flag(switch))

    def tolerance(self, name: str, tightening: Floats) -> Column:
        """The explicit value, or else factor · target · tightening."""
        domain, value = CONTROLS[name].domain, self[name]
        assert isinstance(domain, Tolerance)
        if name in self._constant and value >= 0:
            return value
        automatic = self[domain.factor] * self[domain.target] * tightening
        return automatic if name in self._constant else np.where(value < 0, automatic, value)

    def ranked(self, name: str) -> tuple[Floats, Indices]:
        """A control's distinct values in rising order, and each setting's place among them."""
        if name in self._varying:
            return np.unique(self._varying[name], return_inverse=True)
        return np.array([self._constant[name]]), np.zeros(self.size, dtype=np.int64)

    def groups(self, names: Iterable[str]) -> Integers:
        """A number per setting, the same for settings that agree on all these controls."""
        groups = np.zeros(self.size, dtype=np.int64)
        for name in names:
            if name in self._varying:
                values, ranks = self.ranked(name)
                _, groups = np.unique(groups * len(values) + ranks, return_inverse=True)
        return groups
