"""Make the calls that matter to the cache raise an audit event, where Python raises none.

The names of these events begin with `sweep.`.
"""

import _posixsubprocess
import glob
import os
import pkgutil
import random
import sys
import time
from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any

import numpy as np

_CLOCKS = "time", "perf_counter", "monotonic", "process_time", "thread_time", "clock_gettime"
_CONVERSIONS = {"localtime": 0, "gmtime": 0, "ctime": 0, "asctime": 0, "strftime": 1}
"""These read the clock unless they get more than so many arguments."""


class _AuditedFunction:
    """Stands in for a built-in function. Like that, it is not bound when a class holds it."""

    def __init__(self, module: Any, name: str, event: str, most: int) -> None:
        self._function, self._event, self._most = getattr(module, name), f"sweep.{event}", most
        update_wrapper(self, self._function)
        self._place = f"{module.__name__}:{name}"

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if sum(each is not None for each in arguments) <= self._most:
            sys.audit(self._event, *arguments, *keywords.values())
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        return pkgutil.resolve_name, (self._place,)


class _AuditingFinder:
    """Tells of each module that is looked for, and finds none."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> None:
        sys.audit("sweep.find", name, sys.path if path is None else path)


def add_audit_events() -> None:
    for name in ("stat", "lstat", "access", "readlink"):
        _audit_function(os, name, "stat")
    _audit_function(getattr(glob, "_StringGlobber", None), "lstat", "stat")  # Python 3.13's copy
    for name in (*_CLOCKS, *(f"{clock}_ns" for clock in _CLOCKS)):
        _audit_function(time, name, "clock")
    for name, most in _CONVERSIONS.items():
        _audit_function(time, name, "clock", most)
    for module, name in ((os, "urandom"), (os, "getrandom"), (random, "_urandom")):
        _audit_function(module, name, "entropy")
    _audit_function(_posixsubprocess, "fork_exec", "process")  # as multiprocessing calls it
    _audit_function(random, "seed", "seed.random")
    _audit_function(np.random, "seed", "seed.numpy")
    _audit_method(random.Random, "seed", "seed")
    _audit_method(type(os.environ), "__getitem__", "variable")
    _audit_method(type(os.environ), "__iter__", "variables")
    sys.meta_path.insert(0, _AuditingFinder)


def _audit_function(module: object, name: str, event: str, most: int = sys.maxsize) -> None:
    if function := getattr(module, name, None):
        setattr(module, name, audited := _AuditedFunction(module, name, event, most))
        for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
            if function in able:
                able.add(audited)


def _audit_method(owner: type, name: str, event: str) -> None:
    method = getattr(owner, name)

    def audited(self: object, *arguments: Any, **keywords: Any) -> Any:
        sys.audit(f"sweep.{event}", *arguments, *keywords.values())
        return method(self, *arguments, **keywords)

    setattr(owner, name, audited)
