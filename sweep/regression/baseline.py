"""A baseline: a results folder with whole paths, whose manifest lists and hashes every file."""

import hashlib
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from engine.controls import Given, canonical_names, parse_value
from engine.support.errors import InputError, Notice, RunsFailed, located
from engine.support.text import MEBIBYTE
from sweep import signals
from sweep.execution.observer import Observer
from sweep.execution.runner import run_spec
from sweep.spec.ids import as_text, solver_code
from sweep.spec.reader import Spec
from sweep.spec.settings import Settings
from sweep.spec.sources import Source
from sweep.store.folder import Folder, Location
from sweep.store.instances import INSTANCES, write_instances
from sweep.store.inventory import Inventory
from sweep.store.lock import LOCK, locked
from sweep.store.parquet import DATASETS
from sweep.store.reader import Reader
from sweep.store.schema import FAILED, keys_of
from sweep.store.snapshot import MANIFEST, Manifest, Stored, read_files, read_manifest, write_files
from sweep.store.survey import existing_manifest


@contextmanager
def fresh_run(
    spec: Spec, workers: int | None, address: str | None, observer: Observer
) -> Iterator[Reader]:
    """The spec's runs, with whole paths, in a temporary folder."""
    with signals.handled(), tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:
        spec = replace(spec, traces=True)
        run_spec(spec, scratch, workers, address, True, observer, "baseline")
        yield Reader(Inventory(scratch).complete())


def record_spec(
    spec: Spec, out: Location | Folder, workers: int | None, address: str | None, observer: Observer
) -> None:
    folder = Folder.at(out)
    if (old := existing_manifest(folder)) and old.kind != "baseline":
        raise InputError(f"{folder}: holds a {old.kind}, not a baseline; choose another folder")
    for solver in (each for each in spec.solvers if each.fingerprint):
        message = f"`check` will not see changes to {solver.name}; name it as FILE.py:FUNCTION"
        warnings.warn(message, Notice, stacklevel=2)
    with locked(folder), fresh_run(spec, workers, address, observer) as fresh:
        install(fresh, spec.settings, folder)


def install(fresh: Reader, settings: Settings, folder: Folder) -> None:
    """Make a fresh run the folder's baseline. Replacing the manifest is the one step that counts:
    until then the old baseline is whole, and from then on the new one."""
    unfit = fresh.table("runs", ["model", "error"], pc.field("stop").isin([FAILED, "time_limit"]))
    if unfit.num_rows:
        first = unfit.slice(0, 1).to_pylist()[0]
        cause = first["error"] or "it hit timelimit, which no second run would repeat"
        raise RunsFailed(f"no baseline was written, because of {first['model']}: {cause}")

    manifest = fresh.snapshot.model_copy(deep=True, update={"writer": ""})
    solvers = fresh.solver_sources()
    manifest.solvers = {each.name: Stored.of(each, folder) for each in solvers}
    manifest.settings = _as_stored(settings, [each.name for each in solvers])
    sources = [fresh.source(name) for name in fresh.models]
    for source in sources:
        reference = manifest.models[source.name].reference
        manifest.models[source.name] = Stored.of(source, folder, reference)
    if not folder.exists(MANIFEST):
        manifest.write(folder)  # lists no file: an interrupted first recording can be redone
    old = read_manifest(folder)
    try:
        for source in filter(None, [*sources, fresh.callback_source(), *solvers]):
            write_files(folder, source, read_files(fresh.folder, source))
        for dataset in DATASETS:
            for part in fresh.files(dataset):
                digest = _sha256(fresh.folder, part)
                with folder.replacing(name := f"{dataset}/{digest[:16]}.parquet") as staged:
                    shutil.copyfile(fresh.folder.path(part), staged)
                manifest.files[name] = digest
        manifest.write(folder)
    finally:  # whichever manifest now stands, the other's files go
        _delete(folder, (_owned(old) | _owned(manifest)) - _owned(read_manifest(folder)))
    _delete(folder, _named_after_their_content(folder, but=manifest.files))
    if INSTANCES in _owned(manifest):
        write_instances(folder, manifest)
    folder.clear_staging()
    if folder.is_local:
        folder.delete(LOCK)  # baselines go into version control


def _as_stored(settings: Settings, solvers: list[str]) -> dict[str, Given]:
    """With any solver but the engine by its name."""
    names, stored = {solver_code(name): name for name in solvers}, {}
    for place, key in enumerate(settings.keys):
        given = stored[as_text(key)] = settings.as_given(place)
        if code := float(given.pop("solver", 0.0)):
            given["solver"] = names[code]
    return stored


def _owned(manifest: Manifest) -> set[str]:
    """The files that a manifest stands for. Anything else in its folder may be the user's."""
    stored = manifest.stored
    copies = {f"models/{each.digest}/{file}" for each in stored for file in each.files}
    return {*manifest.files, *copies, *(INSTANCES for each in stored if each.family)}


def _named_after_their_content(folder: Folder, but: Container[str]) -> set[str]:
    """No file of the user's is, so these were left by a recording that was killed."""
    names = (f"{dataset}/{file}" for dataset in DATASETS for file in folder.sizes(dataset))
    unlisted = (name for name in names if name.endswith(".parquet") and name not in but)
    return {name for name in unlisted if Path(name).stem == _sha256(folder, name)[:16]}


def _delete(folder: Folder, names: set[str]) -> None:
    for name in names:
        folder.delete(name)
        if folder.is_local:
            with suppress(OSError):  # only folders that are now empty go
                os.removedirs(os.path.dirname(folder.path(name)))


def _sha256(folder: Folder, name: str) -> str:
    digest = hashlib.sha256()
    with folder.reading(name), folder.open(name) as file:
        while piece := file.read(MEBIBYTE):
            digest.update(piece)
    return digest.hexdigest()


def open_baseline(location: Location | Folder) -> Reader:
    """One with a file missing or changed, or with no runs, is an error."""
    reader = Reader(Inventory(location))
    folder, manifest = reader.folder, reader.snapshot
    if manifest.kind != "baseline":
        raise InputError(
            f"{folder}: holds a {manifest.kind}; make a baseline with `slp-sweep record`"
        )
    for name, digest in manifest.files.items():
        if _sha256(folder, name) != digest:
            raise InputError(f"{folder.shown(name)}: damaged: not the file that was recorded")
    has_ids = all(re.fullmatch("[0-9a-f]{16}", setting) for setting in manifest.settings)
    if not (manifest.files and manifest.settings and has_ids and reader.count("runs")):
        raise incomplete(reader)
    return reader


def incomplete(baseline: Reader) -> InputError:
    cause = "the baseline has no runs, or lacks some; record it again"
    return InputError(f"{baseline.folder}: {cause}")


def settings_of(baseline: Reader) -> Settings:
    """The recorded settings and their ids, with today's defaults where they gave no value."""
    names_of, value_of = cache(canonical_names), cache(parse_value)  # they repeat a great deal

    def parsed(stored: Mapping[str, float | str]) -> Given:
        controls = {name: value for name, value in stored.items() if name != "solver"}
        names = names_of(tuple(controls))
        given = dict(zip(names, map(value_of, names, controls.values()), strict=True))
        if (solver := stored.get("solver")) is None:
            return given
        if solver not in baseline.snapshot.solvers:
            raise InputError(f"a setting has the solver {solver!r}, which is not stored")
        return given | {"solver": solver_code(str(solver))}

    recorded = baseline.snapshot.settings
    with located(baseline.folder.shown(MANIFEST)):
        given = Settings.of([parsed(each) for each in recorded.values()]).given
    return Settings(given, len(recorded), keys=keys_of(pa.array(list(recorded))))


@contextmanager
def spec_of(baseline: Reader, settings: Settings) -> Iterator[Spec]:
    """The spec that a baseline stands for, on its own copies of the models."""
    manifest = baseline.snapshot
    with tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:

        def unpacked(source: Source) -> Source:
            files = read_files(baseline.folder, source)
            write_files(Folder(scratch), source, files)
            home = str(Path(scratch, "models", source.digest))
            return replace(source, folder=home, size=sum(map(len, files.values())))

        models, callback = manifest.models.items(), baseline.callback_source()
        yield Spec(
            text=manifest.specs[-1] if manifest.specs else "",
            models=[unpacked(baseline.source(name)) for name in baseline.models],
            settings=settings.distinct(),
            references={
                name: each.reference for name, each in models if each.reference is not None
            },
            callback=unpacked(callback) if callback else None,
            labels=manifest.gap is not None,
            gap=manifest.gap or Spec.gap,
            solvers=list(map(unpacked, baseline.solver_sources())),
        )
