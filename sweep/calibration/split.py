"""Split models into those to train on and those held out, keeping related ones together."""

import hashlib
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import TypeVar

import numpy as np

from engine.support.arrays import Indices
from engine.support.errors import InputError, Notice, suggestion
from sweep.spec.schema import CalibrateTable

Name = TypeVar("Name")


def groups_of(
    models: Sequence[str],
    options: CalibrateTable,
    arguments: Mapping[str, Mapping[str, object]] | None = None,
) -> list[str]:
    """The name of each model's group.

    It is the first pattern of `groups` that fits the model's name. Failing that, it is the model's
    values of the `arguments` that `group_by` names, or the part of its name that `group_by`
    matches. Otherwise the model is a group of its own.
    """
    by, arguments = options.group_by or [], arguments or {}
    known = set[str]().union(*arguments.values())
    names, pattern = [by] if isinstance(by, str) else by, None
    if isinstance(by, str) and by not in known:
        try:
            names, pattern = [], re.compile(by)
        except re.error as error:
            cause = f"group_by is not a regular expression: {error}"
            raise InputError(f"[calibrate]: {cause}") from None
        if not any(map(pattern.search, models)):
            message = f"[calibrate]: group_by: {by!r} matches no model"
            if known:
                names = [by]  # a misspelt argument
            elif options.confidence:
                raise InputError(f"{message}, so related ones would count as independent")
            else:
                warnings.warn(message, Notice, stacklevel=2)
    for name in names:
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"[calibrate]: group_by: no family has an argument {name!r}{hint}")
    for glob in options.groups:
        if not any(fnmatchcase(model, glob) for model in models):
            raise InputError(f"[calibrate]: groups: {glob!r} matches no model")

    def group(model: str) -> str:
        listed = next((glob for glob in options.groups if fnmatchcase(model, glob)), None)
        match = pattern.search(model) if pattern else None
        own = arguments.get(model, {})
        values = ",".join(f"{name}={own[name]}" for name in names if name in own)
        return listed or values or (match[0] if match and match[0] else model)

    return [group(model) for model in models]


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
