"""Find and build the models that a spec names under `models` and in its families."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from engine.library import CATALOGUE, builtin
from engine.loading.references import BUILTIN, find_reference, split_reference
from engine.loading.sources import is_model
from engine.model.nl.reader import is_nl
from engine.support.errors import InputError, Say, located
from sweep.building.orders import Order, as_passed
from sweep.building.workshop import build
from sweep.spec.families import instances
from sweep.spec.patterns import matching_files
from sweep.spec.schema import FamilyTable, SpecFile
from sweep.spec.sources import Origin, Source, digest_of, nl_source, unbuilt


def find_models(file: SpecFile, folder: Path, watchdog: float, say: Say) -> list[Source]:
    """A source for each model, with distinct names. Nothing is built until all have been found."""
    with located("models"):
        wanted = list(_listed(file.models, folder))
    for number, family in enumerate(file.family, start=1):
        with located(f"[[family]] number {number}"):
            wanted += _family(family, folder)
    built = iter(build([each for each in wanted if isinstance(each, Order)], watchdog, say))
    found: dict[str, Source] = {}
    for each in wanted:
        for source in next(built) if isinstance(each, Order) else [each]:
            first = found.setdefault(source.name, source)
            if first.digest != source.digest:
                raise InputError(
                    f"two different models are named {source.name!r}: {_where_from(first)} and "
                    f"{_where_from(source)}; name them in a table of `models`, "
                    "or by a family's `name`"
                )
    return list(found.values())


def rebuild_models(models: Sequence[Source], watchdog: float, say: Say) -> dict[str, Source]:
    """Read or build stored models again from their origins, and return the new sources by name.

    One that can no longer be made has a source with an `error`. One without an origin is left out.
    """
    again: dict[str, Source] = {}
    orders: dict[str, tuple[Order, list[Source]]] = {}
    for source in models:
        if (origin := source.origin) is None:
            continue
        try:
            if is_nl(file := Path(origin.folder, origin.model)):
                again[source.name] = replace(nl_source(file), name=source.name, origin=origin)
            else:
                call = origin.model_dump_json(exclude={"key"}) + source.arguments
                if call not in orders:
                    orders[call] = _order_of(source, origin), []
                orders[call][1].append(source)
        except InputError as error:
            again[source.name] = unbuilt(source.name, error)
    built = build([order for order, _ in orders.values()], watchdog, say, strict=False)
    for (order, sources), made in zip(orders.values(), built, strict=True):
        by_key = {_key_of(each): each for each in made}
        gone = unbuilt("", InputError(f"{order.maker} no longer gives it"))
        lacking = made[0] if made[0].error and _key_of(made[0]) is None else gone
        for source in sources:
            again[source.name] = replace(by_key.get(_key_of(source), lacking), name=source.name)
    return again


def _key_of(source: Source) -> str | None:
    """The model's key in the dictionary that its builder returned, if it returned one."""
    return source.origin.key if source.origin else None


def _order_of(source: Source, origin: Origin) -> Order:
    """What to build in order to get this stored model again."""
    arguments, folder = json.loads(source.arguments), Path(origin.folder)
    return Order(
        name=source.name,
        maker=find_reference(origin.model, folder),
        origin=origin,
        family=source.family,
        arguments=arguments,
        passed=as_passed(arguments, origin.files, folder),
    )


def _where_from(source: Source) -> str:
    """Where a model came from, for a message."""
    if source.origin is None:
        return source.entry if source.entry.startswith(BUILTIN) else "one that was passed"
    return str(Path(source.origin.folder, source.origin.model))


def _listed(
    models: Sequence[object] | Mapping[str, object], folder: Path
) -> Iterator[Source | Order]:
    """The models of a spec's `models`, which is a list of patterns or a table by name."""
    if not isinstance(models, Mapping):
        for pattern in models:
            if not isinstance(pattern, str):
                raise InputError(
                    f"a list takes paths, not a {type(pattern).__name__}; give models and "
                    "builders as a dictionary from their names"
                )
            yield from _matches(pattern.strip(), folder)
        return
    for name, model in models.items():
        with located(name):
            yield replace(_single_model(model, folder), name=name)


def _single_model(model: object, folder: Path) -> Source | Order:
    """The one model that a pattern, a model object or a builder stands for."""
    if isinstance(model, str):
        first, *others = _matches(model.strip(), folder)
        if others:
            raise InputError(f"{model!r} matches {len(others) + 1} models, but here it names one")
        return first
    if not (is_model(model) or callable(model)):
        raise InputError(f"expected a path, a model or a builder, not {type(model).__name__}")
    return Order(name=getattr(model, "__name__", "model"), maker=model)


def _family(family: FamilyTable, folder: Path) -> Iterator[Order]:
    if not isinstance(base := _single_model(family.model, folder), Order):
        raise InputError("its model must be a function, as FILE.py:FUNCTION or MODULE:FUNCTION")
    return instances(replace(base, name=family.name or base.name), family.arguments, folder)


def _matches(pattern: str, folder: Path) -> list[Source | Order]:
    """The built-in models, .nl files or Python builders that a pattern matches: at least one."""
    if pattern.lower().startswith(BUILTIN):
        wanted = pattern[len(BUILTIN) :].lower()
        names = [name for name in CATALOGUE if fnmatchcase(name, wanted)] or [builtin(wanted).name]
        return [
            Source(name=name, entry=BUILTIN + name, digest=digest_of(BUILTIN + name, {}))
            for name in names
        ]

    def origin(model: object) -> Origin:
        return Origin(model=str(model), folder=str(folder.resolve()), directory=os.getcwd())

    def order(text: str) -> Order:
        reference = find_reference(text, folder.resolve())
        assert reference is not None
        return Order(name=reference.title, maker=reference, origin=origin(text))

    found: list[Source | Order]
    if (parts := split_reference(pattern)) is None:
        files = filter(is_nl, matching_files(pattern, folder))
        found = [replace(nl_source(folder / file), origin=origin(file)) for file in files]
    elif parts[0].lower().endswith(".py"):
        found = [order(f"{file}:{parts[1]}") for file in matching_files(parts[0], folder)]
    else:
        found = [order(pattern)]
    if not found:
        raise InputError(f"{pattern!r} matches no model (looking from {folder.absolute()})")
    return found
