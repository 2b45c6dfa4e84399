"""From digests to findings. Runs of a model that are alike on every side are one case, which has
one finding: so only one run of each case that differs is read again and looked at."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from engine.support.arrays import Flags, Indices
from engine.support.errors import InputError, some_of
from sweep.regression.batches import open_shelves
from sweep.regression.census import Census
from sweep.regression.compare import Side
from sweep.regression.findings import Change, Comparison
from sweep.spec.ids import as_text, mixed

ROWS_AT_ONCE = 100_000
"""Of one side's traces."""
_ROWS_PER_RUN = 10
"""A run's own row, as Python values, takes about as much memory as so many of its trace."""
_MOST_NAMED = 3

Examiner = Callable[..., Iterator[Change | None]]
"""Takes a `Side` of each census, and gives the finding of each of their cases."""


def compared(sides: Sequence[Census], runs: Sequence[Indices], examine: Examiner) -> Comparison:
    """`runs` has an array for each side, with the runs that answer to each other at one place, and
    −1 for one that is missing. Only those that every side has once, and whole, are compared."""
    common = np.all([each >= 0 for each in runs], axis=0)
    runs = [each[common] for each in runs]
    unmatched, sound = _faults(sides, runs)
    runs = [each[sound] for each in runs]
    findings = _findings(sides, runs, examine)
    names = _names(sides[0], runs[0])
    changes = [
        Change(model, setting, like.differences, like.outcome, like.before, like.after)
        for (model, setting), like in zip(names, findings, strict=True)
        if like
    ]
    return Comparison(runs=names, changes=changes, unmatched=unmatched)


def _faults(sides: Sequence[Census], runs: Sequence[Indices]) -> tuple[list[str], Flags]:
    """What cannot be compared, in words, and which of the runs can."""
    faults, sound = [], np.ones(len(runs[0]), dtype=np.bool_)
    for side, own in zip(sides, runs, strict=True):
        if extra := int(np.isin(side.firsts, own, invert=True).sum()):
            faults.append(f"{extra} more are only in {side.name}.")
        repeated = side.repeated[own]
        for faulty, words in (
            (repeated, "stored more than once"),
            (side.badly_traced[own] & ~repeated, "without a whole, single trace"),
        ):
            if faulty.any():
                names = [" ".join(name) for name in _names(side, own[faulty])]
                subject = f"{len(names)} runs are" if names[1:] else "1 run is"
                faults.append(f"{subject} {words} in {side.name}: {some_of(names, _MOST_NAMED)}.")
                sound &= ~faulty
    return faults, sound


def _names(side: Census, runs: Indices) -> list[tuple[str, str]]:
    """Runs share the strings of their models and settings."""
    keys, places = np.unique(side.settings[runs], return_inverse=True)
    models = np.array(side.scope.models, dtype=object)[side.models[runs]]
    settings = np.array(list(map(as_text, keys.tolist())), dtype=object)[places]
    return list(zip(models, settings, strict=True))


def _findings(sides: Sequence[Census], runs: Sequence[Indices], examine: Examiner) -> np.ndarray:
    """For each run, the change in a run like it, or None."""
    digests = [side.digests[own] for side, own in zip(sides, runs, strict=True)]
    differing = np.flatnonzero(np.any([each != digests[0] for each in digests[1:]], axis=0))
    keys = sides[0].models[runs[0][differing]].astype(np.uint64)
    for each in digests:
        keys = mixed(keys) + each[differing]
    _, firsts, cases = np.unique(keys, return_index=True, return_inverse=True)
    # In the order in which they are stored, the runs of a path come together.
    order = np.argsort(runs[0][differing[firsts]])
    examples = [own[differing[firsts[order]]] for own in runs]

    of_cases, of_runs = np.full(len(order), None), np.full(len(runs[0]), None)
    of_cases[order] = list(_examined(sides, examples, examine)) if len(order) else []
    of_runs[differing] = of_cases[cases]
    return of_runs


def _examined(
    sides: Sequence[Census], runs: Sequence[Indices], examine: Examiner
) -> Iterator[Change | None]:
    """Each side is read once more, in whatever order it has, and sorted into groups of runs."""
    lengths = np.max([side.iterations[own] for side, own in zip(sides, runs, strict=True)], axis=0)
    groups = (lengths + _ROWS_PER_RUN).cumsum() // ROWS_AT_ONCE
    with ExitStack() as stack:
        shelved = {side: stack.enter_context(open_shelves()) for side in sides}
        for side, own in zip(sides, runs, strict=True):
            side.shelve(own, groups, shelved[side])
        for group, size in zip(*np.unique(groups, return_counts=True), strict=True):
            loaded = []
            for side, shelves in shelved.items():
                ends, traces = (shelves.table(name, int(group)) for name in ("runs", "traces"))
                if ends.num_rows != size:  # a retry removes failed runs
                    raise InputError(f"{side.name}: changed while it was being compared")
                loaded.append(Side(ends, traces, side.paths))
            yield from examine(*loaded)
