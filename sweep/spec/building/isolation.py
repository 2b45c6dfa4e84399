"""Keep a child's builds apart: undo what one has left in the process, or say why it cannot be."""

import os
import random
import sys
import threading
import time
from types import ModuleType
from typing import Any

import numpy as np

from engine.loading.imports import is_users
from sweep.spec.building.dependencies import Dependencies, StateReader
from sweep.spec.building.libraries import is_trusted


class Isolation:
    def __init__(self, states: StateReader, started: float) -> None:
        """`started` is the time at which the process was started."""
        self.stamps: Dependencies = {}
        """Of the files of the modules that stay loaded."""
        self.leak: str | None = None
        """What may have passed from one build to the next. No later one can be cached."""
        self._states, self._started = states, started
        self._path, self._environment = sys.path[:], dict(os.environ)
        self._threads = threading.active_count()
        self._modules: set[str] = set()
        self._attributes: dict[str, set[str]] = {}
        self._adopt(set(sys.modules))

    def reset(self) -> None:
        """After each build."""
        sys.path[:] = self._path
        new = sys.modules.keys() - self._modules
        others = {name for name in new if (file := _file_of(name)) and not is_trusted(file)}
        # Installed and native code may not bear being imported twice.
        kept = {_top(name) for name in others if not is_users(sys.modules[name])}
        for top in {_top(name) for name in others} - kept:
            for name in [name for name in new if _top(name) == top]:
                del sys.modules[name]
        if kept:
            self.leak = self.leak or f"{min(kept)} has been imported"
            self._environment = dict(os.environ)  # it may need what it has set
        if threading.active_count() > self._threads:
            self.leak = self.leak or "a thread has been left running"
        if os.environ != self._environment:
            os.environ.clear()
            os.environ.update(self._environment)
        self._check_attributes()
        self._adopt(new & sys.modules.keys())

    def _adopt(self, names: set[str]) -> None:
        self._modules |= names
        for name in sorted(names):
            if "." not in name and "cython" not in name:  # its modules register their types
                self._attributes[name] = set(_attributes_of(name))
            if (file := _file_of(name)) and os.path.exists(file):
                self.stamps[f"stamp:{file}"] = self._states.state(f"stamp:{file}")
                if self._started <= os.stat(file).st_ctime <= time.time():
                    self.leak = self.leak or f"{file} has changed meanwhile"

    def _check_attributes(self) -> None:
        for name, before in self._attributes.items():
            if len(now := _attributes_of(name)) != len(before):
                for added in now.keys() - before - {"__warningregistry__", *now.get("__all__", ())}:
                    if not isinstance(now[added], ModuleType):
                        self.leak = self.leak or f"{name}.{added} has been set"
                before.update(now)


def reseed() -> dict[str, object]:
    """Seed the global random generators as a new process would, and return their states."""
    random.seed()
    np.random.seed()
    return generator_states()


def generator_states() -> dict[str, object]:
    state: Any = np.random.get_state(legacy=False)
    numbers = [np.asarray(each).tobytes() for each in state.pop("state").values()]
    return {"random": random.getstate(), "numpy": (state, numbers)}


def _top(name: str) -> str:
    return name.partition(".")[0]


def _file_of(name: str) -> str:
    return str(_attributes_of(name).get("__file__") or "")


def _attributes_of(name: str) -> dict[str, Any]:
    """Without waking a module that loads on first use."""
    try:
        return object.__getattribute__(sys.modules.get(name), "__dict__")  # type: ignore[no-any-return]
    except AttributeError:
        return {}
