"""Pair the runs of two folders, or of two settings of one folder."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa

from engine.support.arrays import Indices
from engine.support.errors import InputError, Notice, located, some_of, suggestion
from sweep.analysis.current import Current, runs_with
from sweep.analysis.groups import copies_among, groups_with_cases, united
from sweep.analysis.lookup import Lookup, explain_command, start_of_id
from sweep.analysis.paired import END, Criteria, Pairs, Side, Success
from sweep.analysis.shared_runs import shared_runs
from sweep.analysis.solvers import side_by_side
from sweep.analysis.stored_settings import ControlValues, StoredSettings
from sweep.analysis.summary import Summary
from sweep.regression.batches import batches_of, open_spill_file
from sweep.regression.digests import ComparisonScope, RunDigests
from sweep.regression.paths import RecordedPaths
from sweep.regression.stored_spec import stored_table
from sweep.spec.ids import Keys, as_text, key_of, solver_code
from sweep.spec.schema import CalibrateTable
from sweep.spec.solvers import column_of_work
from sweep.store.reader import Reader
from sweep.store.schema import ids_of
from sweep.store.snapshot import read_files


def labelled_alike(*versions: Mapping[str, str]) -> bool:
    """Whether the same rules made the labels of results with these versions."""
    return len({each.get("labels") for each in versions}) == 1


def criteria_for(
    readers: Sequence[Reader], work: str | None, solvers_differ: bool, *today: Mapping[str, str]
) -> Criteria:
    """Neither a claim nor a label means the same for two solvers, so those go by their points.
    `today` has the versions of a side that is still to be made."""
    snapshots = [each.snapshot for each in readers]
    is_labelled = all(each.gap is not None for each in snapshots)
    is_labelled &= labelled_alike(*(each.engine for each in snapshots), *today)
    success: Success = "solved" if solvers_differ else "accurate" if is_labelled else "converged"
    for reader in readers if work is not None else ():
        with located(f"{reader.folder}: --work"):
            work = column_of_work(str(work), reader.solver_sources())
    return Criteria(success, work)


def pairs_of(
    reader: Reader,
    sides: tuple[RunDigests, RunDigests],
    runs: tuple[Indices, Indices],
    explain: Callable[[str, str, str], str],
) -> Pairs:
    """These rows of each side. `reader` has the old one, and `explain` takes a model and the ids
    of the old setting and the new."""
    old, new = (Side(s.name, s.settings[at], s.ends[at]) for s, at in zip(sides, runs, strict=True))
    models, model_of = sides[0].scope.models, sides[0].models[runs[0]].astype(np.int64)
    return _pairs(reader, old, new, models, model_of, sides[0].scope.criteria, explain)


def paired_folders(old: Reader, new: Reader, work: str | None) -> Pairs:
    """The runs that both have once, as `diff` pairs them. No trace is read."""
    settings = [StoredSettings(ControlValues.of(each)) for each in (old, new)]
    criteria = criteria_for((old, new), work, settings[0].solvers != settings[1].solvers)
    if not all(len(each.keys) for each in settings):
        raise nothing_in_common(old, new)

    def digests(reader: Reader) -> RunDigests:
        def runs_alone(dataset: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
            return batches_of(reader, dataset, columns) if dataset == "runs" else iter(())

        with open_spill_file() as spill:
            scope, paths = ComparisonScope(old.models, [], criteria), RecordedPaths(reader, spill)
            return RunDigests(str(reader.folder), scope, runs_alone, paths, False)

    before, after = digests(old), digests(new)
    ours, theirs = matching_runs(before, after, *settings)
    if not (once := (theirs >= 0) & ~before.repeated[ours] & ~after.repeated[theirs]).any():
        raise nothing_in_common(old, new)
    return pairs_of(old, (before, after), (ours[once], theirs[once]), partial(explained_in, new))


def paired_settings(reader: Reader, x: str, y: str, work: str | None) -> Pairs:
    """Each of `x` and `y` is the start of a setting's id, a solver at its best setting, or a
    calibration's name for a setting, such as tuned."""
    settings = StoredSettings(ControlValues.of(reader))
    places = [_place_of(reader, settings, typed) for typed in (x, y)]
    if places[0] == places[1]:
        raise InputError(f"{reader.folder}: {x} and {y} are the same setting")
    criteria = criteria_for([reader], work, len(set(settings.solver_of[places])) > 1)
    shape, keys = (2, len(reader.models)), settings.keys[places]
    ends, counts = np.zeros(shape, END), np.zeros(shape, dtype=np.int64)
    for sides, rows in runs_with(reader, keys, criteria.columns):
        ends[sides, rows.models] = criteria.ends(rows.batch)
        np.add.at(counts, (sides, rows.models), 1)
    if not len(shared := np.flatnonzero((counts == 1).all(axis=0))):
        raise InputError(f"{reader.folder}: {x} and {y} have no model in common")
    old, new = (
        Side(settings.name_of(place), np.full(len(shared), key), own[shared])
        for place, key, own in zip(places, keys, ends, strict=True)
    )
    return _pairs(reader, old, new, reader.models, shared, criteria, partial(explained_in, reader))


def explained_in(reader: Reader, model: str, _old: str, new: str) -> str:
    return explain_command(reader.folder, model, new)


def nothing_in_common(old: Reader, new: Reader) -> InputError:
    cause = f"{old.folder} and {new.folder} have no run in common"
    if old.snapshot.models.keys() & new.snapshot.models.keys():
        cause += ": runs are paired by every control that varies in either, and no values match"
    return InputError(" ".join([*old.damage, *new.damage, cause]))


def matching_runs(
    before: RunDigests, after: RunDigests, old: StoredSettings, new: StoredSettings
) -> tuple[Indices, Indices]:
    """The rows of the earlier runs, model by model, and of the later run that matches each, or −1.

    Settings match by the controls that vary, since a fixed control or a default may differ.
    """

    def by_values(side: StoredSettings) -> Keys:
        keys = np.zeros_like(side.keys)
        if old.solvers[1:] or new.solvers[1:]:
            keys += key_of("solver", np.array([*map(solver_code, side.solvers)])[side.solver_of])
        for name in old.controls | new.controls:
            keys += key_of(name, side.values_of(name) + 0.0)  # 0 for −0
        return keys

    ours = np.flatnonzero((before.firsts == np.arange(len(before))) & (before.models >= 0))
    ours = ours[np.argsort(before.models[ours], kind="stable")]
    partners = Lookup(by_values(new))(by_values(old))[old.places(before.settings[ours])]
    return ours, np.where(partners < 0, -1, after.find(before.models[ours], new.keys[partners]))


def _pairs(
    reader: Reader,
    old: Side,
    new: Side,
    models: list[str],
    model_of: Indices,
    criteria: Criteria,
    explain: Callable[[str, str, str], str],
) -> Pairs:
    def command(pair: int) -> str:
        ids = (as_text(side.settings[pair]) for side in (old, new))
        return explain(models[model_of[pair]], *ids)

    return Pairs(old, new, models, model_of, criteria, partial(_groups, reader, models), command)


def _groups(reader: Reader, models: list[str]) -> Indices:
    """As a calibration of the folder's spec would have them."""
    sources, named = list(map(reader.source, models)), models
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
        options = CalibrateTable.parse(stored_table(reader).get("calibrate", {}))
        named = groups_with_cases(sources, options)
    groups = united(named, copies_among(sources, partial(read_files, reader.folder)))
    return np.unique(groups, return_inverse=True)[1]


def _place_of(reader: Reader, settings: StoredSettings, typed: str) -> int:
    if typed in settings.solvers:
        summary = Summary(current := shared_runs(Current(reader)).reader)
        best = side_by_side(current, summary).names.items()
        for place, _ in sorted(best, key=lambda each: each[1] != typed):
            if summary.solvers[summary.solver_of[place]] == typed:
                return settings.place_of(summary.id_of(place))
    start = start_of_id(reader, typed)
    ids = ids_of(settings.keys).to_numpy(zero_copy_only=False).astype("U16")
    if len(found := np.flatnonzero(np.char.startswith(ids, start))) == 1 and start:
        return int(found[0])
    if len(found) and start:
        some = some_of(ids[found[:4]].tolist(), 3)
        raise InputError(f"{reader.folder}: {len(found):,} settings start with {typed!r}: {some}")
    hint = suggestion(typed, settings.solvers)
    raise InputError(f"{reader.folder}: {typed!r} is no solver, and starts no setting's id{hint}")
