"""A baseline: a results folder with whole paths, whose snapshot has the SHA-256 of every file."""

import hashlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import pyarrow as pa
import pyarrow.compute as pc

from engine.controls import Given, canonical_names, parse_value
from engine.support.errors import InputError, Notice, RunsFailed, located
from engine.support.text import MEBIBYTE
from sweep import signals
from sweep.execution.observer import Observer
from sweep.execution.pool import load_kernels
from sweep.execution.runner import run_spec
from sweep.spec.ids import as_text, solver_code
from sweep.spec.options import spelled
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.spec.sources import sources_in
from sweep.store.documents import instances_file
from sweep.store.folder import Folder, Location
from sweep.store.inspection import holds_results, inspect
from sweep.store.lock import LOCK, locked
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of
from sweep.store.snapshot import INSTANCES, MANIFEST, Snapshot, Stored, read_files
from sweep.store.transaction import Store, create


@contextmanager
def fresh_run(
    spec: Spec, workers: int | None, address: str | None, observer: Observer
) -> Iterator[Reader]:
    """The spec's runs, with whole paths, in a temporary folder."""
    with signals.handled(), tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:
        spec = replace(spec, traces=True)
        run_spec(spec, scratch, workers, address, True, observer, "baseline")
        fresh = Reader(scratch)
        if fresh.damage:
            raise InputError(" ".join(fresh.damage))
        yield fresh


def record_spec(
    spec: Spec, out: Location | Folder, workers: int | None, address: str | None, observer: Observer
) -> None:
    folder = Folder.at(out)
    if holds_results(folder) and (kind := Reader(folder).snapshot.kind) != "baseline":
        raise InputError(f"{folder}: holds a {kind}, not a baseline; choose another folder")
    for solver in (each for each in spec.solvers if each.fingerprint):
        message = f"`check` will not see changes to {solver.name}; name it as FILE.py:FUNCTION"
        warnings.warn(message, Notice, stacklevel=2)
    load_kernels(workers, address)
    with signals.handled(), locked(folder), fresh_run(spec, workers, address, observer) as fresh:
        install(fresh, spec.settings, folder)


def install(fresh: Reader, settings: Settings, folder: Folder) -> None:
    """Make a fresh run the folder's baseline, in one commit."""
    unfit = fresh.table("runs", ["model", "error"], pc.field("stop").isin([FAILED, "time_limit"]))
    if unfit.num_rows:
        first = unfit.slice(0, 1).to_pylist()[0]
        cause = first["error"] or "it hit timelimit, which no second run would repeat"
        raise RunsFailed(f"no baseline was written, because of {first['model']}: {cause}")

    new, callback, solvers = fresh.snapshot, fresh.callback_source(), fresh.solver_sources()
    models = [fresh.source(name) for name in fresh.models]
    made_by = new.model_dump(include={"kind", "engine", "platform", "traces", "gap", "defaults"})
    create(folder, Snapshot(**made_by))
    found = inspect(folder)
    # No file of the user's is named after its content, so a merge or a crash has left these.
    left = [name for name in found.strangers if name == _content_name(name, _sha256(folder, name))]
    garbage = [*left, *found.uncommitted, *found.garbage, *found.other_snapshots]
    with Store(folder, found.committed, garbage).transaction() as transaction:
        transaction.update(
            **made_by,
            specs=new.specs,
            spec_table=new.spec_table,
            planned=new.planned,
            models={m.name: Stored.of(m, folder, new.models[m.name].reference) for m in models},
            callback=new.callback,
            solvers={each.name: Stored.of(each, folder) for each in solvers},
            options=new.options,
            settings=_as_stored(settings, [each.name for each in solvers]),
            documents={},
            data=[],
        )
        transaction.put_document(INSTANCES, instances_file(transaction.snapshot))
        for source in sources_in(models, callback, solvers):
            transaction.add_source(source, partial(read_files, fresh.folder))
        for file in new.data:
            with folder.scratch() as path:
                with folder.writing(file.name):
                    shutil.copyfile(fresh.folder.path(file.name), path)
                digest = _sha256(fresh.folder, file.name)
                name = _content_name(file.name, digest)
                transaction.add_data(name, file.part, path, file.checksum, digest)
    if folder.is_local:
        # Baselines go into version control, where a change of line ends would damage them.
        folder.delete(LOCK)
        if not folder.exists(".gitattributes"):
            folder.write(".gitattributes", b"* -text\n")


def _as_stored(settings: Settings, solvers: list[str]) -> dict[str, Given]:
    """With any solver but the engine by its name, and text as it was typed."""
    names, stored = {solver_code(name): name for name in solvers}, {}
    texts = {name for name, each in settings.options.items() if each.is_text}
    for place, key in enumerate(settings.keys):
        given = stored[as_text(key)] = settings.as_given(place)
        for name in given.keys() & texts:
            given[name] = spelled(settings.options[name].value(float(given[name])))
        if code := float(given.pop("solver", 0.0)):
            given["solver"] = names[code]
    return stored


def _content_name(name: str, sha256: str) -> str:
    """A file that has not changed keeps its name, and so stays out of a diff."""
    return f"{name.partition('/')[0]}/{sha256[:16]}.parquet"


def _sha256(folder: Folder, name: str) -> str:
    digest = hashlib.sha256()
    with folder.reading(name), folder.open(name) as file:
        while piece := file.read(MEBIBYTE):
            digest.update(piece)
    return digest.hexdigest()


def open_baseline(location: Location | Folder) -> Reader:
    """One with a file missing or changed, or with no runs, is an error."""
    reader = Reader(location)
    folder, snapshot = reader.folder, reader.snapshot
    if snapshot.kind != "baseline":
        raise InputError(
            f"{folder}: holds a {snapshot.kind}; make a baseline with `slp-sweep record`"
        )
    if reader.damage:
        raise InputError(" ".join([*reader.damage, "Restore the baseline, or record it again."]))
    for file in snapshot.data:
        if _sha256(folder, file.name) != file.sha256:
            raise InputError(f"{folder.shown(file.name)}: damaged: not the file that was recorded")
    has_ids = all(re.fullmatch("[0-9a-f]{16}", setting) for setting in snapshot.settings)
    if not (snapshot.settings and has_ids and reader.count("runs")):
        raise incomplete(reader)
    return reader


def incomplete(baseline: Reader) -> InputError:
    cause = "the baseline has no runs, or lacks some; record it again"
    return InputError(f"{baseline.folder}: {cause}")


def settings_of(baseline: Reader) -> Settings:
    """The recorded settings and their ids, with today's defaults where they gave no value."""
    names_of, value_of = cache(canonical_names), cache(parse_value)  # they repeat a great deal

    def parsed(stored: Mapping[str, float | str]) -> Given:
        controls = {n: value for n, value in stored.items() if n != "solver" and n not in options}
        names = names_of(tuple(controls))
        given = dict(zip(names, map(value_of, names, controls.values()), strict=True))
        if (solver := stored.get("solver")) is None:
            return given
        if solver not in baseline.snapshot.solvers:
            raise InputError(f"a setting has the solver {solver!r}, which is not stored")
        given |= {name: options[name].number(stored[name]) for name in stored if name in options}
        return given | {"solver": solver_code(str(solver))}

    recorded, options = baseline.snapshot.settings, baseline.snapshot.options
    with located(baseline.folder.shown(MANIFEST)):
        given = Settings.of([parsed(each) for each in recorded.values()]).given
    return Settings(given, len(recorded), options, keys=keys_of(pa.array(list(recorded))))
