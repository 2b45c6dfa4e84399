"""What travels between the driver and a worker."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from engine.support.arrays import Indices
from sweep.spec.ids import ENGINE
from sweep.spec.settings import Settings
from sweep.spec.sources import Files, Source

TASK_SECONDS = 0.5
"""Short paths are sent in bundles of about this much work."""


@dataclass(frozen=True)
class RunOptions:
    """What every task of a sweep computes and returns."""

    share: bool = True
    traces: bool = True
    gap: float | None = None
    """Label every run, with this gap."""
    longest_time: float = math.inf
    """The largest timelimit in the sweep. No path is followed for longer to label its runs."""
    measurements: bool = False
    """Return whole paths, for a baseline."""
    keep: bool = False
    """Keep walked paths in memory, since more settings may come for them."""
    callback: tuple[Source, Files] | None = None
    experts: tuple[str, ...] = ()
    """The expert controls that have a column in the folder's `runs`."""
    solvers: Mapping[float, tuple[Source, Files]] = field(default_factory=dict)
    """The solvers other than the engine, by their codes."""
    watchdog: float = math.inf

    def solver_name(self, code: float) -> str:
        return self.solvers[code][0].name if code else ENGINE


@dataclass(frozen=True)
class Task:
    """Some paths of one model. The settings of each path are adjacent."""

    source: Source
    files: Files
    reference: float | None
    settings: Settings
    paths: int
    options: RunOptions

    def walks(self) -> list[Indices]:
        """The positions of the settings that each walk of a path answers: all of that path's, or
        one alone without sharing."""
        keys = self.settings.path_keys
        starts = np.flatnonzero((keys[1:] != keys[:-1]) | (not self.options.share)) + 1
        return np.split(np.arange(len(keys)), starts)


@dataclass(frozen=True)
class TaskResult:
    """The rows that a task made, and what it cost."""

    tables: dict[str, pa.Table]
    """By dataset; empty if every run failed."""
    failures: pa.Table | None = None
    seconds: float = 0.0
    """For the whole task, except loading the model."""
    loading_seconds: float = 0.0
    solving_seconds: float = 0.0
    lp_solves: int = 0
    """LPs that the worker really solved for this task."""

    @property
    def runs(self) -> int:
        return sum(each.num_rows for each in (self.tables.get("runs"), self.failures) if each)

    def __reduce__(self) -> tuple[Any, ...]:
        """Tables travel in Arrow's own format: Ray would pickle them, or ask for pandas."""
        packed = {name: _packed(table) for name, table in self.tables.items()}
        numbers = {name: each for name, each in vars(self).items() if isinstance(each, int | float)}
        return _unpickle_result, (packed, self.failures and _packed(self.failures), numbers)


NodeResult = tuple[str, TaskResult]
"""The node that ran a task, and the result."""


def _packed(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return sink.getvalue()


def _unpacked(packed: pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(packed).read_all()


def _unpickle_result(
    packed: dict[str, pa.Buffer], failures: pa.Buffer | None, numbers: dict[str, Any]
) -> TaskResult:
    tables = {name: _unpacked(each) for name, each in packed.items()}
    return TaskResult(tables, None if failures is None else _unpacked(failures), **numbers)
