"""The settings that a folder has runs of: their keys, controls, solvers and names."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from engine.controls import CONTROLS, ENGINE_CONTROLS, FOREIGN_CONTROLS, PATH_CONTROLS
from engine.support.arrays import Flags, Floats, Indices, Integers
from sweep.analysis.columns import as_floats, as_numbers, indices_in
from sweep.analysis.control_ranges import control_ranges
from sweep.analysis.current import Current, keys_in, rows_of, stored_count
from sweep.analysis.quality import SIZEABLE_LOSS
from sweep.keys import SortedKeys
from sweep.spec.ids import ENGINE, Keys, as_text, keys_from
from sweep.spec.options import UNSET, decoded
from sweep.spec.settings import briefly, changed, describe, is_path_control, typed
from sweep.store.reader import Reader

_MOST_NAMED = 6


class ControlValues:
    """Collects the controls of some settings. Every run of a setting repeats them, so they are read
    only from the files in which settings first occur."""

    def __init__(self, reader: Reader, keys: SortedKeys) -> None:
        self.keys, self.defaults = keys, reader.defaults
        self.seen = np.zeros(len(keys), dtype=np.bool_)
        self.constants: dict[str, float] = {}
        self.options = reader.snapshot.options
        self.varied: dict[str, Floats] = {name: np.full(len(keys), UNSET) for name in self.options}
        self.solvers = [ENGINE, *reader.snapshot.solvers]
        self.solver_of = np.zeros(len(keys), dtype=np.int16)

    @classmethod
    def of(cls, reader: Reader) -> Self:
        """Of all the settings in the reader's runs."""
        values = cls(reader, keys := keys_in(reader))
        # Paths that vary only among runs that are left out still call for the best objectives.
        if isinstance(reader, Current) and stored_count(reader) != len(reader.models) * len(keys):
            values._widen(control_ranges(reader))
        values.add(reader, reader.files("runs"))
        return values

    @property
    def paths_vary(self) -> bool:
        """Whether they may: a file can also hold runs that are left out."""
        return bool(self.solvers[1:]) or any(name in PATH_CONTROLS for name in self.varied)

    def add(self, reader: Reader, files: Sequence[str]) -> None:
        """Take in the settings that these files are the first to have."""
        unread = self.seen.copy()
        files = list(self._with_new_settings(reader, files))
        unread ^= self.seen
        self._widen(control_ranges(reader, files))
        for rows in rows_of(reader, [*self.varied, *["solver"] * bool(self.solvers[1:])], files):
            places = self.keys.find(rows.keys)
            for name, values in self.varied.items():
                option, column = self.options.get(name), rows.batch[name]
                values[places] = as_numbers(option, column) if option else as_floats(column)
            if self.solvers[1:]:
                self.solver_of[places] = indices_in(rows.batch["solver"], self.solvers)
            unread[places] = False
            if not unread.any():
                break

    def _with_new_settings(self, reader: Reader, files: Sequence[str]) -> Iterator[str]:
        for name in files:
            if (before := np.count_nonzero(self.seen)) == len(self.seen):
                return
            for rows in rows_of(reader, [], [name]):
                self.seen[self.keys.find(rows.keys)] = True
                if self.seen.all():
                    break
            if np.count_nonzero(self.seen) > before:
                yield name

    def _widen(self, ranges: dict[str, tuple[float, float]]) -> None:
        for name, (low, high) in ranges.items():
            if name not in self.varied and not low == high == self.constants.setdefault(name, low):
                self.varied[name] = np.full(len(self.keys), self.constants.pop(name, low))


class StoredSettings:
    """Arrays have an entry per setting, in the order of `keys`. A *place* is an index into them."""

    def __init__(self, values: ControlValues) -> None:
        seen = slice(None) if (is_whole := values.seen.all()) else values.seen
        self._sorted = values.keys if is_whole else SortedKeys(values.keys.keys[seen])
        self.keys, self._defaults = self._sorted.keys, values.defaults
        self.options = values.options
        self._is_engine = values.solver_of[seen] == 0
        present = np.unique(values.solver_of[seen])
        self.solvers = [values.solvers[place] for place in present]
        """The names of the solvers that have runs."""
        self.solver_of = present.searchsorted(values.solver_of[seen]).astype(np.int16)
        """The index of each setting's solver in `solvers`."""
        self.constants = dict(values.constants)
        self.controls: dict[str, Floats] = {}
        """The values of those that vary."""
        for name in filter(values.varied.__contains__, [*CONTROLS, *sorted(self.options)]):
            # It may vary only among runs that are left out, or to which it does not apply.
            column = values.varied[name][seen]
            used = column[applies] if (applies := self._applies(name)).any() else column
            if len(used) and (used == used[0]).all():
                self.constants[name] = float(used[0])
            else:
                self.controls[name] = column
        self.paths_vary = len(present) > 1 or any(
            is_path_control(name, self.options) for name in self.controls
        )

    def places(self, keys: Keys) -> Indices:
        """The place of the setting with each of these keys, or −1."""
        return self._sorted.find(keys)

    def place_of(self, setting: str) -> int:
        """The place of the setting with this id."""
        return int(self.places(keys_from([setting])).item())

    def id_of(self, place: int) -> str:
        return as_text(self.keys[place])

    def values_of(self, name: str) -> Floats:
        """A control's value in each setting, or its default where the solver does not use it."""
        values = self.controls[name] if name in self.controls else self.constants.get(name, UNSET)
        return np.where(self._applies(name), values, self._defaults.get(name, UNSET))

    def typed(self, name: str, value: float) -> str:
        """One of `values_of`, in words."""
        return (
            "unset" if value == UNSET else typed(name, decoded({name: value}, self.options)[name])
        )

    def best_first(
        self, lost: Floats, successes: Integers, at_reference: Integers, work: Floats
    ) -> Indices:
        """The places, ranked by least objective lost, to a tenth of a percent; then most successes,
        most runs at the reference, least work, and fewest changes to the defaults."""
        changes = np.zeros(len(self.keys), dtype=np.int16)
        for name, values in self.controls.items():
            changes += values != self._defaults[name]
        lost = np.round(lost / SIZEABLE_LOSS)
        return np.lexsort((changes, work, -at_reference, -successes, lost))

    def name_of(self, place: int) -> str:
        """A setting as NAME=VALUE words, for the controls that vary and have an effect.

        If there are many of those, the ones at their defaults are left out.
        """
        idle = FOREIGN_CONTROLS if self._is_engine[place] else ENGINE_CONTROLS
        solver = self.solvers[self.solver_of[place]]
        idle += tuple(name for name, each in self.options.items() if each.solver != solver)
        varied = [name for name in self.controls if name not in idle]
        acting = list(filter(self._acts, varied))
        values = {name: float(self.controls[name][place]) for name in acting or varied}
        setting = decoded(values, self.options)
        words = describe(setting) if len(setting) <= _MOST_NAMED else briefly(changed(setting))
        if not self.controls:
            values = {name: value for name, value in self.constants.items() if name not in idle}
            words = briefly(changed(decoded(values, self.options)))
        if self.solvers != [ENGINE]:
            return f"solver={solver} {words}".strip()
        return words or "defaults"

    def _acts(self, control: str) -> bool:
        """Whether it may have an effect. Only the runs can tell that it has none."""
        return True

    def _applies(self, name: str) -> Flags:
        """For each setting, whether its solver uses this control."""
        if option := self.options.get(name):
            uses: Flags = np.array([each == option.solver for each in self.solvers], np.bool_)
            return uses[self.solver_of]
        return np.where(self._is_engine, name not in FOREIGN_CONTROLS, name not in ENGINE_CONTROLS)
