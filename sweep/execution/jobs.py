"""Each model's share of a sweep, and what is left of it."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from engine.support.arrays import Flags, Indices
from sweep.execution.stored_runs import StoredRuns
from sweep.spec.settings import Settings
from sweep.spec.sources import Files, Source


@dataclass(eq=False)
class Job:
    source: Source
    reference: float | None
    lacking: Callable[[], Flags | None]
    runs: int
    paths: int
    usual_seconds: float | None
    """The mean time of its stored runs."""
    long_paths: dict[int, float]
    """The seconds of each path that the folder knows to be long, by key."""
    failures: list[str] = field(default_factory=list)
    """What went wrong on each path that was given up."""


def jobs_for(
    models: Sequence[Source],
    references: dict[str, float],
    settings: Settings,
    stored: StoredRuns,
    share: bool,
) -> list[Job]:
    """The models that have runs to do."""
    jobs, every_path = [], len(np.unique(settings.path_keys))
    for source in models:
        wanted = stored.lacking(source.name)
        runs = len(settings) if wanted is None else int(np.count_nonzero(wanted))
        paths = every_path if wanted is None else len(np.unique(settings.path_keys[wanted]))
        if runs:
            job = Job(
                source=source,
                reference=references.get(source.name),
                lacking=partial(stored.lacking, source.name),
                runs=runs,
                paths=paths if share else runs,
                usual_seconds=stored.usual_seconds(source.name),
                long_paths=stored.long_paths.get(source.name, {}),
            )
            jobs.append(job)
    return jobs


class Backlog:
    """A job's runs in a row, path by path, and the spans of that row which no worker has."""

    def __init__(
        self, job: Job, files: Files, settings: Settings, by_path: Indices, share: bool
    ) -> None:
        self.job, self.files, self._settings = job, files, settings
        wanted = job.lacking()
        self._positions = _long_first(
            by_path if wanted is None else by_path[wanted[by_path]], settings, job.long_paths
        )
        keys = settings.path_keys[self._positions]
        self._ends = np.flatnonzero(np.append(keys[1:] != keys[:-1], True) | (not share)) + 1
        self._spans = deque([range(job.runs)])
        self.runs, self.paths = job.runs, job.paths
        self.bundle = 1
        """How many paths to send at once. No other model says how long they take."""

    def settings_in(self, span: range) -> Settings:
        return self._settings.take(self._positions[span.start : span.stop])

    def paths_in(self, span: range) -> int:
        return self._path_at(span[-1]) - self._path_at(span[0]) + 1

    def cut(self, most_paths: int, most_runs: int) -> range:
        """The next whole paths: at least one, however many runs it has."""
        span = self._spans.popleft()
        first = self._path_at(span.start)
        last = max(min(first + most_paths, self._path_at(span.start + most_runs)) - 1, first)
        taken = range(span.start, min(int(self._ends[last]), span.stop))
        if left := span[len(taken) :]:
            self._spans.appendleft(left)
        self.runs, self.paths = self.runs - len(taken), self.paths - self.paths_in(taken)
        return taken

    def put_back(self, span: range, singly: bool = False) -> None:
        """With `singly`, each of its paths will be cut alone."""
        inner = self._ends[self._path_at(span[0]) : self._path_at(span[-1])] if singly else ()
        limits = [span.start, *map(int, inner), span.stop]
        self._spans.extendleft(reversed([range(*pair) for pair in pairwise(limits)]))
        self.runs, self.paths = self.runs + len(span), self.paths + self.paths_in(span)

    def _path_at(self, place: int) -> int:
        return int(np.searchsorted(self._ends, place, side="right"))


def _long_first(positions: Indices, settings: Settings, long_paths: dict[int, float]) -> Indices:
    if not long_paths:
        return positions
    keys, places = np.unique(settings.path_keys[positions], return_inverse=True)
    seconds = np.array([long_paths.get(key, 0.0) for key in keys.tolist()])
    return positions[np.argsort(-seconds[places], kind="stable")]
