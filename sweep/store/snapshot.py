"""manifest.json: what a folder holds, and what made it."""

import json
import os
import re
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from engine.support.errors import InputError
from sweep.spec.sources import Files, Origin, Source, digest_of
from sweep.store.folder import Folder

FORMAT = 6
MANIFEST = "manifest.json"


def _inside(name: str) -> str:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts:
        raise ValueError(f"{name!r} leads out of the folder")
    return name


def _a_table(text: str) -> str:
    if not isinstance(json.loads(text), dict):
        raise ValueError("not a table")
    return text


Inside = Annotated[str, AfterValidator(_inside)]


class Stored(BaseModel):
    """A model, callback or solver, whose files are kept under models/DIGEST/. See `Source`."""

    entry: Inside
    digest: Inside
    files: list[Inside]
    reference: float | None = None
    origin: Origin | None = None
    """Its folders are seen from a local results folder, so that a project can move as a whole."""
    family: str | None = None
    arguments: Annotated[str, AfterValidator(_a_table)] = "{}"
    fingerprint: str | None = None
    current: bool = True
    """Whether the last spec names it."""
    doubtful: bool = False
    """Whether it then failed to build, so that its runs may be stale. Of a solver: whether its
    runs are being removed."""

    @classmethod
    def of(cls, source: Source, folder: Folder, reference: float | None = None) -> Self:
        return cls(
            entry=source.entry,
            digest=source.digest,
            files=list(source.files),
            reference=reference,
            origin=_moved(source.origin, folder, os.path.relpath),
            family=source.family,
            arguments=source.arguments,
            fingerprint=source.fingerprint,
        )

    def source(self, name: str, folder: Folder) -> Source:
        return Source(
            name=name,
            entry=self.entry,
            digest=self.digest,
            files=tuple(self.files),
            origin=_moved(self.origin, folder, _joined),
            family=self.family,
            arguments=self.arguments,
            fingerprint=self.fingerprint,
        )


def _joined(path: str, start: str) -> str:
    return os.path.normpath(os.path.join(start, path))


def _moved(origin: Origin | None, folder: Folder, move: Callable[[str, str], str]) -> Origin | None:
    if origin is None or not folder.is_local:
        return origin
    start = os.path.realpath(folder.root)
    places = {"folder": move(origin.folder, start), "directory": move(origin.directory, start)}
    return origin.model_copy(update=places)


class Manifest(BaseModel, ser_json_inf_nan="strings"):
    format: int = FORMAT
    kind: Literal["sweep", "calibration", "baseline"]
    engine: dict[str, str]
    platform: dict[str, str]
    specs: list[str] = Field(default_factory=list)
    """The text of every spec that has been run here."""
    models: dict[str, Stored] = Field(default_factory=dict)
    callback: Stored | None = None
    solvers: dict[str, Stored] = Field(default_factory=dict)
    """Those other than the engine."""
    traces: bool
    gap: float | None
    """Of the labels, or None without them."""
    defaults: dict[str, float] = Field(default_factory=dict)
    """Of the expert controls: what a missing column stands for, even once a default has moved."""
    discarded: list[str] = Field(default_factory=list)
    """Models whose stale rows are being removed. Any that are left count for nothing."""
    writer: str = ""
    """The last one. The record that goes with this manifest knows it."""
    planned: int = 0
    """The runs that the folder holds once the last spec is done."""
    settings: dict[str, dict[str, float | str]] = Field(default_factory=dict)
    """In a baseline, each setting as it was given, so that later defaults can fill it in."""
    files: dict[Inside, str] = Field(default_factory=dict)
    """In a baseline, the SHA-256 of every Parquet file."""

    @property
    def stored(self) -> list[Stored]:
        return list(filter(None, [*self.models.values(), self.callback, *self.solvers.values()]))

    @property
    def is_being_refreshed(self) -> bool:
        return bool(self.discarded) or any(each.doubtful for each in self.solvers.values())

    def write(self, folder: Folder) -> None:
        folder.write(MANIFEST, self.model_dump_json(indent=1).encode() + b"\n")


def read_manifest(folder: Folder) -> Manifest:
    with folder.reading():
        if not folder.exists(MANIFEST):
            cause = f"it has no {MANIFEST}" if folder.exists("") else "there is no such folder"
            raise InputError(f"{folder}: not a sweep's results: {cause}")
        content = folder.read(MANIFEST)
    place = folder.shown(MANIFEST)
    try:
        data = json.loads(content)
        if (
            isinstance(data, dict)
            and isinstance(data.get("format"), int)
            and data["format"] > FORMAT
        ):
            raise InputError(
                f"{place}: format version {data['format']} is newer than this program, which "
                f"reads up to {FORMAT}; upgrade slp-sweep"
            )
        return Manifest.model_validate(data)
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join([*map(str, first["loc"]), first["msg"]])
        raise InputError(f"{place}: damaged, or not a sweep's manifest ({cause})") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: damaged ({error})") from None


def stored_name(source: Source, file: str) -> str:
    return f"models/{source.digest}/{file}"


def read_files(folder: Folder, source: Source) -> Files:
    """A model's files from the folder's own copy."""
    files = {}
    for file in source.files:
        with folder.reading(stored_name(source, file)):
            files[file] = folder.read(stored_name(source, file))
    if digest_of(source.entry, files) != source.digest:
        place = folder.shown(stored_name(source, ""))
        raise InputError(f"{place}: the stored copy of {source.name} is damaged or was edited")
    return files


def write_files(folder: Folder, source: Source, files: Files) -> None:
    for file, content in files.items():
        folder.write(stored_name(source, file), content)


def delete_unused_files(folder: Folder, manifest: Manifest) -> None:
    used = {each.digest for each in manifest.stored}
    for digest in folder.sizes("models").keys() - used:
        if re.fullmatch(r"[0-9a-f]{16}", digest):
            folder.delete_folder(f"models/{digest}")
