"""A request to build some Python models, and the function that builds them."""

import inspect
import json
import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path

from engine.loading.frozen import freeze
from engine.loading.references import Reference
from engine.loading.sources import as_model, is_model, made_by
from engine.support.errors import InputError, located
from sweep.spec.sources import BUILT, Origin, Source, held, unbuilt


@dataclass(frozen=True)
class BuildRequest:
    """One call of a user's builder, which gives a model or a dictionary of models."""

    name: str
    maker: Reference | object
    """A name in a file, or an object passed from Python: a builder, a model or a dictionary."""
    origin: Origin | None = None
    family: str | None = None
    arguments: Mapping[str, object] = field(default_factory=dict)
    """The builder's arguments as the results store them."""
    passed: Mapping[str, object] = field(default_factory=dict)
    """The same as the builder gets them, with data files as absolute paths."""

    def failed(self, error: InputError) -> Source:
        """A source that stands for the model that could not be built."""
        return self.describing(unbuilt(self.name, error), None)

    def describing(self, source: Source, key: str | None) -> Source:
        """The source with this request's origin, family and arguments. `key` is the model's key
        if the builder gave a dictionary."""
        return replace(
            source,
            origin=self.origin and self.origin.model_copy(update={"key": key}),
            family=self.family,
            arguments=json.dumps(self.arguments),
        )


@dataclass(frozen=True)
class BuildReply:
    """The answer to one request."""

    sources: list[Source]
    notices: list[str]
    error: str | None = None
    """Why the request is invalid, such as a name that the file lacks."""
    uncacheable: str | None = None
    """Why the sources cannot be kept in the cache."""

    @property
    def is_complete(self) -> bool:
        return not (self.error or any(each.error for each in self.sources))


def as_passed(
    arguments: Mapping[str, object], files: Mapping[str, str], folder: Path
) -> dict[str, object]:
    """The arguments, with each data file as an absolute path."""
    passed = dict(arguments)
    for name, kind in files.items():
        file = folder.resolve() / os.path.expanduser(str(arguments[name]))
        passed[name] = file if kind == "path" else str(file)
    return passed


def build_sources(request: BuildRequest, maker: object, file: Path | str) -> list[Source]:
    """Call the builder, and return a source for each model, or for its failure. Raises only if the
    builder cannot take the request's arguments."""
    with located(request.maker if isinstance(request.maker, Reference) else request.name):
        _check_arguments(maker, request.passed)
    try:
        made = made_by(maker, deepcopy(request.passed), file)
    except InputError as error:
        return [request.failed(error)]
    if not isinstance(made, Mapping):
        return [request.describing(_frozen(request.name, made, file), None)]
    if not made:
        return [request.failed(InputError(f"{file}: the dictionary of models is empty"))]
    sources = []
    for key, each in made.items():
        text = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
        name = f"{request.name}/{text}"
        try:
            source = _frozen(name, made_by(each, {}, file), file)
        except InputError as error:
            source = unbuilt(name, error)
        sources.append(request.describing(source, text))
    return sources


def _frozen(name: str, made: object, file: Path | str) -> Source:
    try:
        return held(name, BUILT, freeze(as_model(made)))
    except (InputError, TypeError, ValueError) as error:
        return unbuilt(name, InputError(f"{file}: {error}"))


def _check_arguments(maker: object, arguments: Mapping[str, object]) -> None:
    if not arguments:
        return
    if is_model(maker) or not callable(maker):
        raise InputError("not a function, so it takes no arguments")
    try:
        inspect.signature(maker, follow_wrapped=False).bind(**arguments)
    except TypeError as error:
        raise InputError(f"cannot be called with {', '.join(arguments)}: {error}") from None
    except ValueError:  # it has no signature to check
        pass
