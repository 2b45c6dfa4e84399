"""What is to be built, and how one order is filled."""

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
class Order:
    name: str
    maker: Reference | object
    """A name in a file; or else a builder, a model or a dictionary of those."""
    origin: Origin | None = None
    family: str | None = None
    arguments: Mapping[str, object] = field(default_factory=dict)
    """As they are stored."""
    passed: Mapping[str, object] = field(default_factory=dict)
    """As the builder gets them."""

    def failed(self, error: InputError) -> Source:
        return self.labelled(unbuilt(self.name, error), None)

    def labelled(self, source: Source, key: str | None) -> Source:
        return replace(
            source,
            origin=self.origin and self.origin.model_copy(update={"key": key}),
            family=self.family,
            arguments=json.dumps(self.arguments),
        )


def as_passed(
    arguments: Mapping[str, object], files: Mapping[str, str], folder: Path
) -> dict[str, object]:
    """With each data file as an absolute path."""
    passed = dict(arguments)
    for name, kind in files.items():
        file = folder.resolve() / os.path.expanduser(str(arguments[name]))
        passed[name] = file if kind == "path" else str(file)
    return passed


def fill(order: Order, maker: object, file: Path | str) -> list[Source]:
    """A source for each model. It raises only if the order itself makes no sense."""
    with located(order.maker if isinstance(order.maker, Reference) else order.name):
        _check_arguments(maker, order.passed)
    try:
        made = made_by(maker, deepcopy(order.passed), file)
    except InputError as error:
        return [order.failed(error)]
    if not isinstance(made, Mapping):
        return [order.labelled(_frozen(order.name, made, file), None)]
    if not made:
        return [order.failed(InputError(f"{file}: the dictionary of models is empty"))]
    sources = []
    for key, each in made.items():
        text = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
        name = f"{order.name}/{text}"
        try:
            source = _frozen(name, made_by(each, {}, file), file)
        except InputError as error:
            source = unbuilt(name, error)
        sources.append(order.labelled(source, text))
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
