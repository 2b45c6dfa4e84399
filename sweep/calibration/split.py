"""Split models into those to train on and those held out, keeping related ones together."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from engine.support.arrays import Indices
from engine.support.errors import InputError
from sweep.spec.schema import CalibrateTable

Name = TypeVar("Name")


def held_out(groups: Sequence[str], options: CalibrateTable) -> list[bool]:
    """For each model, whether it is held out.

    Whole groups are taken, in a seeded order, until they hold the share `holdout` of the models.
    For a guarantee it is that share of the groups, so that their sizes cannot bias the draw.
    """
    order = _in_seeded_order(set(groups), options.seed)
    if len(order) < 2:
        raise InputError("a calibration needs at least two models or groups: one is held out")
    chosen, count, sizes = set(), 0, Counter(order if options.confidence else groups)
    for name in order[:-1]:
        if count < options.holdout * sizes.total():
            chosen.add(name)
            count += sizes[name]
    return [group in chosen for group in groups]


def folds_of(groups: Indices, most: int, seed: int) -> list[Indices]:
    """The indices of the models in each of at most `most` folds, with whole groups dealt out in
    turn. A single group gives no folds."""
    order = _in_seeded_order(set(groups.tolist()), f"folds {seed}")
    count = min(most, len(order)) if len(order) > 1 else 0
    return [np.flatnonzero(np.isin(groups, order[first::count])) for first in range(count)]


def _in_seeded_order(names: Iterable[Name], seed: object) -> list[Name]:
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())
