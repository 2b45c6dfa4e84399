"""Narrow a folder that lacks runs to a block of models and settings that lacks none.

Totals over whatever is stored would favour the settings that happen to have more runs, or easier
ones, and would count a run that was never made as a failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.support.arrays import Flags, Indices
from engine.support.errors import counted
from sweep.analysis.current import Current, keys_in, rows_of, stored_count
from sweep.keys import SortedKeys


class SharedRuns(NamedTuple):
    reader: Current
    """Every one of its settings has a run on every one of its models."""
    runs: int
    """How many the folder has of those that its spec asks for, in the block or not."""
    unfinished: list[str]
    """If the folder is, a sentence that begins with that word and gives the counts."""
    scope: list[str]
    """If the block leaves anything out, a sentence that says what is compared."""


def shared_runs(current: Current) -> SharedRuns:
    """The models that have every setting. If there are none, the `largest_block`."""
    keys, models, stored = keys_in(current), len(current.models), stored_count(current)
    runs = np.full(models, len(keys))
    if not current.snapshot.planned == stored == runs.sum():
        runs[:] = 0
        for rows in rows_of(current, []):
            runs += np.bincount(rows.models, minlength=models)
    made, wanted = int(runs.sum()), models * len(keys)
    # A calibration runs many settings on some models only, and an older folder lists no settings.
    is_grid = current.settings is not None and current.snapshot.kind != "calibration"
    unfinished = _in_words(current, made, wanted) if is_grid else unfinished_in_words(current)
    if made in (0, wanted):
        return SharedRuns(current, made, unfinished, [])
    chosen, shared = np.flatnonzero(runs == len(keys)), np.ones(len(keys), dtype=np.bool_)
    if not len(chosen):
        chosen, shared = largest_block(runs, _settings_by_model(current, keys))
    block = current.narrowed([current.models[at] for at in sorted(chosen)], keys.keys[shared])
    scope = (
        f"All that follows compares {part_of(int(shared.sum()), len(keys), 'setting')} on the same "
        f"{part_of(len(chosen), models, 'model')}, where no run is missing."
    )
    return SharedRuns(block, made, unfinished, [scope])


def unfinished_in_words(current: Current) -> list[str]:
    """As `SharedRuns.unfinished`, by the count of runs that the folder has planned."""
    return _in_words(current, stored_count(current), current.snapshot.planned)


def largest_block(runs: Indices, settings_of: Callable[[int], Flags]) -> tuple[Indices, Flags]:
    """The models that are furthest, and the settings that they share. There are as many models as
    make the most runs count. `runs` has a count for each model, and not all are 0."""
    models = np.argsort(-runs, kind="stable")[: np.count_nonzero(runs)]
    shared = best = settings_of(int(models[0]))
    most, count = 0, 0
    for number, model in enumerate(models.tolist(), start=1):
        shared = shared & settings_of(model)
        if (size := number * int(np.count_nonzero(shared))) > most:
            most, count, best = size, number, shared
    return models[:count], best


def part_of(count: int, whole: int, noun: str) -> str:
    """Such as "3 of 20 models", or "20 models"."""
    return f"{count:,} of " * (count < whole) + counted(whole, noun)


def _in_words(current: Current, made: int, wanted: int) -> list[str]:
    if current.awaits_calibration:
        planned = f"the {counted(wanted, 'run')} planned so far"
        return [f"Unfinished: {current.folder} has {made:,} of {planned}."]
    if made < wanted:
        return [f"Unfinished: {current.folder} has {made:,} of its {counted(wanted, 'run')}."]
    if any(file.dataset == "runs" for file in current.lost) and current.settings is None:
        return [f"Unfinished: {current.folder} has {counted(made, 'run')}, and has lost others."]
    return []


def _settings_by_model(current: Current, keys: SortedKeys) -> Callable[[int], Flags]:
    """Which settings a model has runs of. It takes a bit for each pair."""
    bits = np.zeros((len(current.models), len(keys) // 8 + 1), dtype=np.uint8)
    for rows in rows_of(current, []):
        byte, bit = np.divmod(keys.find(rows.keys), 8)
        np.bitwise_or.at(bits, (rows.models, byte), (128 >> bit).astype(np.uint8))
    return lambda model: np.unpackbits(bits[model], count=len(keys)).astype(np.bool_)
