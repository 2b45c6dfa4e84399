"""The spec that a folder was last run with, on its own copies of the models and solvers."""

import ast
import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from engine.support.errors import InputError, Notice, Say, counted, located
from engine.support.text import parse_toml
from sweep.analysis.current import Current, stored_count
from sweep.analysis.stored_settings import ControlValues, StoredSettings
from sweep.spec.executables import entry_of, find_program, program_of
from sweep.spec.ids import ENGINE, keys_from
from sweep.spec.reader import KEPT_KEYS, Spec, SpecLike, read_spec, spec_from_table
from sweep.spec.settings import Settings
from sweep.spec.solvers import built_in
from sweep.spec.sources import Source, digest_of, unbuilt
from sweep.store.documents import settings_in
from sweep.store.folder import Folder
from sweep.store.reader import Reader
from sweep.store.snapshot import CALIBRATION, model_file, read_files
from sweep.version import differences, engine_versions

_USE_THE_FILE = "run the spec's file instead"


@contextmanager
def open_spec(
    spec: SpecLike, watchdog: float | None, say: Say, refresh: bool, **overrides: object
) -> Iterator[Spec]:
    """As `read_spec`, but a results folder stands for its last spec."""
    text = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ""
    is_uri = "://" in text and ".toml" not in text.lower()
    if not (is_uri or os.path.isdir(os.path.expanduser(text))):
        yield read_spec(spec, watchdog, say, refresh, **overrides)
        return
    reader = Reader(text)
    for key in (key for key, value in overrides.items() if value is not None):
        raise InputError(f"{reader.folder}: a folder is run again as it is, so leave `{key}` out")
    with last_spec(reader, Current(reader).models) as found:
        for message in _differences(reader, found):
            warnings.warn(f"{reader.folder}: {message}", Notice, stacklevel=2)
        yield replace(found, watchdog=watchdog or found.watchdog)


@contextmanager
def last_spec(reader: Reader, models: Sequence[str]) -> Iterator[Spec]:
    """For these models. Controls that it did not set take today's defaults."""
    table = stored_table(reader)
    with spec_of(reader, Settings({}, 1), models) as copies:
        known = {each.name: each for each in (built_in(ENGINE), *copies.solvers)}
        names = table.get("solver") or StoredSettings(ControlValues.of(Current(reader))).solvers
        with located(str(reader.folder)):
            if not (names and known.keys() >= set(names)):
                raise InputError(f"it does not tell which solvers its spec had; {_USE_THE_FILE}")
            if isinstance(file := table.get("controls"), str):
                raise InputError(
                    f"the version that made it kept no copy of {file}; {_USE_THE_FILE}"
                )
            found = spec_from_table(table, [as_installed(known[name]) for name in names])
        own = ("text", "models", "references", "callback")
        yield replace(found, **{name: getattr(copies, name) for name in own})


@contextmanager
def spec_of(reader: Reader, settings: Settings, models: Sequence[str]) -> Iterator[Spec]:
    """These settings on the folder's own copies of these models."""
    snapshot, table = reader.snapshot, {}
    with suppress(InputError):
        table = stored_table(reader)
    with tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:

        def unpacked(source: Source) -> Source:
            if not source.entry:
                return unbuilt(source.name, InputError(f"it was never built for {reader.folder}"))
            files = read_files(reader.folder, source)
            for file, content in files.items():
                Folder(scratch).write(model_file(source, file), content)
            home = str(Path(scratch, "models", source.digest))
            base = source.base and unpacked_base(source.base)
            return replace(source, folder=home, size=sum(map(len, files.values())), base=base)

        unpacked_base = cache(unpacked)

        known, callback = (
            {n: snapshot.models[n].reference for n in models},
            reader.callback_source(),
        )
        yield Spec(
            text=snapshot.specs[-1] if snapshot.specs else "",
            models=[unpacked(reader.source(name)) for name in models],
            settings=settings.distinct(),
            references={name: each for name, each in known.items() if each is not None},
            callback=unpacked(callback) if callback else None,
            labels=snapshot.gap is not None,
            gap=snapshot.gap or Spec.gap,
            solvers=list(map(unpacked, reader.solver_sources())),
            table=table,
        )


def stored_table(reader: Reader) -> dict[str, Any]:
    """Its spec's `table`. In a folder from before that was kept, it is read from the text."""
    if table := dict(json.loads(reader.snapshot.spec_table)):
        return table
    text = (reader.snapshot.specs or [""])[-1]
    try:
        if not text:
            raise InputError("there is none")
        table = _from_python(text) if text.startswith("{") else parse_toml(text)
        table = {key.strip().lower(): value for key, value in table.items()}
        if result := reader.document(CALIBRATION):  # the command may have set the budget
            others = {k: v for k, v in table.get("calibrate", {}).items() if k.lower() != "budget"}
            table["calibrate"] = others | {"budget": json.loads(result)["budget"]}
    except (InputError, SyntaxError, ValueError, KeyError):
        cause = f"the spec that it was run with cannot be read from it; {_USE_THE_FILE}"
        raise InputError(f"{reader.folder}: {cause}") from None
    return {key: table[key] for key in table.keys() & {*KEPT_KEYS, "controls"}}


def _from_python(text: str) -> dict[str, Any]:
    """A spec that was passed as a dictionary is stored as it prints, with <function …> and all."""
    while (plainer := re.sub(r"<[^<>]*>", "None", text)) != text:
        text = plainer
    tree = ast.parse(re.sub(r"(?<!')\binf\b", "1e999", text), mode="eval").body
    assert isinstance(tree, ast.Dict)
    pairs = ((ast.literal_eval(k), v) for k, v in zip(tree.keys, tree.values, strict=True) if k)
    return {k: ast.literal_eval(v) for k, v in pairs if k.lower() in {*KEPT_KEYS, "controls"}}


def as_installed(solver: Source) -> Source:
    """An executable has no stored copy, so another build of it has to do."""
    if not (solver.is_executable and solver.origin):
        return solver
    with suppress(InputError):
        program_of(solver)
        return solver
    with located(f"solver {solver.name}"):
        program = find_program(solver.origin.model, Path(solver.origin.folder))
    message = f"{program} is another build of {solver.name} than the folder was made with"
    warnings.warn(message, Notice, stacklevel=2)
    entry = entry_of(program)
    return replace(solver, entry=entry, digest=digest_of(entry, solver.read()))


def _differences(reader: Reader, spec: Spec) -> Iterator[str]:
    """The ways in which running it now does not repeat what the folder holds."""
    snapshot, keys = reader.snapshot, spec.settings.keys
    if changes := differences(snapshot.engine, engine_versions()):
        yield f"it was made by other versions, so the results may differ: {'; '.join(changes)}"
    stored = keys_from(snapshot.settings) if snapshot.kind == "baseline" else settings_in(reader)
    if snapshot.kind == "calibration":
        return
    if stored is not None and (count := np.count_nonzero(np.isin(keys, stored, invert=True))):
        yield (
            f"{count:,} of {counted(len(keys), 'setting')} {'is' if count == 1 else 'are'} not as "
            "stored, since controls that its spec does not set have other values now"
        )
    if stored_count(reader) > len(spec.models) * len(keys):
        yield "it also holds runs of earlier specs, which are not made again"
