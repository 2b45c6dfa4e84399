"""Read a spec, and check everything that can be checked before solving."""

import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

from engine.controls import Given, parse_controls
from engine.controls.domains import Count
from engine.controls.foreign import without_engine_controls
from engine.library import CATALOGUE
from engine.loading.references import BUILTIN
from engine.support.errors import InputError, Notice, Say, located, some_of
from engine.support.text import read_text, read_toml
from sweep.spec.axes import Axis, check_size, grid_of, parse_axes, sample_of
from sweep.spec.functions import find_callback
from sweep.spec.ids import ENGINE, solver_code
from sweep.spec.models import find_models
from sweep.spec.option_parsing import OptionParser, solver_defaults
from sweep.spec.reference_objectives import read_references, references_for
from sweep.spec.schema import CalibrateTable, SpecFile, TomlTable
from sweep.spec.settings import Settings
from sweep.spec.solvers import check_controls, column_of_work, find_solvers
from sweep.spec.sources import Source
from sweep.uris import public_part

SpecLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Spec:
    """A spec that has been read and checked, with its models built and its settings listed."""

    text: str
    """The spec as it was written."""
    models: list[Source]
    settings: Settings
    references: dict[str, float]
    """The best known objective of each model that has one, by name."""
    callback: Source | None = None
    traces: bool = True
    labels: bool = False
    gap: float = 1e-4
    watchdog: float = 300.0
    fixed: Given = field(default_factory=dict)
    """The controls that the spec sets for all settings. `settings` already include them."""
    axes: list[Axis] = field(default_factory=list)
    calibrate: CalibrateTable = field(default_factory=CalibrateTable)
    solvers: list[Source] = field(default_factory=list)
    """The solvers other than the engine. A setting names its own; a lone one is in `fixed` too."""


def read_spec(
    spec: SpecLike,
    watchdog: float | None = None,
    say: Say = lambda _: None,
    refresh: bool = False,
    **overrides: object,
) -> Spec:
    """Read a TOML file, or a mapping of the same shape whose paths start at the current folder.

    Its Python models are built here, last of all, and with `refresh` even if they are in the cache.
    `overrides` that are not None replace its keys.
    """
    if isinstance(spec, Mapping):
        with located("spec"):
            place, folder, data = "spec", Path(), _as_toml_values(spec)
        text = re.sub(r" at 0x[0-9a-f]+>", ">", repr(data))
    elif "://" in str(spec):
        raise InputError(f"{public_part(str(spec))}: a spec must be a local file")
    else:
        path = Path(os.path.expanduser(spec))
        place, folder, data, text = str(path), path.parent, read_toml(path), read_text(path)
    if given := {key: value for key, value in overrides.items() if value is not None}:
        data = {key: value for key, value in data.items() if key.lower() not in given} | given
    with located(place):
        file = SpecFile.parse(data)
        with located("solver"):
            solvers = find_solvers(file.solver, folder)
        names = [each.name for each in solvers]
        fixed, settings, axes = _controls(file, folder, solvers)
        check_controls([*fixed, *settings.given], solvers)
        check_size(len(names) * len(settings))
        own = [solver_defaults(n, settings.options) | {"solver": solver_code(n)} for n in names]
        if names[1:]:
            settings = reduce(Settings.followed_by, map(settings.over(fixed).over, own))
        elif names != [ENGINE]:
            fixed = own[0] | fixed
        with located("calibrate: work"):
            work = column_of_work(file.calibrate.work, solvers)
        with located("callback"):
            callback = find_callback(file.callback, folder) if file.callback else None
        solutions = folder / os.path.expanduser(file.reference) if file.reference else None
        with located("reference"):
            known = read_references(solutions) if solutions else {}
        models = find_models(file, folder, watchdog or file.watchdog, say, refresh)
    return Spec(
        text=text,
        models=models,
        settings=settings.over(fixed).distinct(),
        references=_references(models, known, solutions),
        callback=callback,
        traces=file.traces == "all",
        labels=file.labels,
        gap=file.gap,
        watchdog=watchdog or file.watchdog,
        fixed=fixed,
        axes=axes,
        calibrate=file.calibrate.model_copy(update={"work": work}),
        solvers=[each for each in solvers if each.name != ENGINE],
    )


def _as_toml_values(value: Any) -> Any:
    """Turn NumPy's arrays and numbers, ranges and tuples into the lists and numbers of TOML."""
    if isinstance(value, Mapping):
        # A family's arguments are the builder's, and must not change their type.
        return {
            key: each if str(key).lower() == "arguments" else _as_toml_values(each)
            for key, each in value.items()
        }
    if isinstance(value, range):
        check_size(len(value))
    elif hasattr(value, "tolist"):
        value = value.tolist()
    return list(map(_as_toml_values, value)) if isinstance(value, list | tuple | range) else value


def _controls(
    file: SpecFile, folder: Path, solvers: list[Source]
) -> tuple[Given, Settings, list[Axis]]:
    """The controls that all settings share, the settings without those, and the axes."""
    parser, flat = OptionParser(solvers), dict[str, Any]()
    with located("controls"):
        shared = parser.file(folder / os.path.expanduser(file.controls)) if file.controls else {}
    for name in ("fixed", "grid", "sample"):
        with located(f"[{name}]"):
            flat[name] = parser.flattened(getattr(file, name))
    flat["setting"] = _each_setting(parser.flattened, file.setting)
    file, options = file.model_copy(update=flat), parser.declare()
    with located("controls"):
        fixed = parser.setting(shared)
    if ENGINE not in (names := [each.name for each in solvers]):
        fixed = without_engine_controls(fixed, file.controls, some_of(names))
    fixed |= _fixed(file, parser)
    settings, axes = _settings(file, parser)
    return fixed, settings.over({}, options), axes


def _each_setting(parse: Callable[[TomlTable], Any], tables: list[TomlTable]) -> list[Any]:
    parsed = []
    for number, table in enumerate(tables, start=1):
        with located(f"[[setting]] number {number}"):
            parsed.append(parse(table))
    return parsed


def _fixed(file: SpecFile, parser: OptionParser) -> Given:
    """[fixed] and `preset`."""
    with located("[fixed]"):
        own = parser.setting(file.fixed)
    if file.preset is not None:
        if "preset" in own:
            raise InputError("preset is given twice, at the top and in [fixed]")
        own |= parse_controls({"preset": file.preset})
    return own


def _settings(file: SpecFile, parser: OptionParser) -> tuple[Settings, list[Axis]]:
    """The grid crossed with the sample, followed by the listed settings; and the axes."""
    with located("[grid]"):
        grid = parse_axes(file.grid, counted=True, parser=parser)
    with located("[sample]"):
        sample, count, seed = _sample(file.sample, parser)
    listed = _each_setting(parser.setting, file.setting)

    places = dict.fromkeys(parser.setting(file.fixed), "[fixed]")
    for place, axis in [
        *(("[grid]", each) for each in grid),
        *(("[sample]", each) for each in sample),
    ]:
        if places.setdefault(axis.name, place) != place:
            raise InputError(f"{axis.name} is given twice, in {places[axis.name]} and in {place}")
    check_size(math.prod(map(len, grid)) * count + len(listed))

    if listed and not grid and not sample:
        return Settings.of(listed), []
    settings = grid_of(grid).crossed(sample_of(sample, count, seed))
    return settings.followed_by(Settings.of(listed)) if listed else settings, [*grid, *sample]


def _sample(table: Mapping[str, object], parser: OptionParser) -> tuple[list[Axis], int, int]:
    """The axes of [sample], its number of points, and its seed."""
    if not table:
        return [], 1, 0
    own = {key: key.lower() for key in table if key.lower() in ("n", "seed")}
    if len(set(own.values())) < len(own):
        raise InputError("n or seed is given twice, under two spellings")
    numbers = {name: table[key] for key, name in own.items()}
    rest = {key: value for key, value in table.items() if key not in own}
    axes = parse_axes(rest, counted=False, parser=parser)
    if "n" not in numbers or not axes:
        raise InputError("needs n, the number of points, and at least one control")
    with located("n"):
        count = int(Count(1, 1e18).parse(numbers["n"]))
    with located("seed"):
        return axes, count, int(Count().parse(numbers.get("seed", 0)))


def _references(
    models: list[Source], known: dict[str, float], file: Path | None
) -> dict[str, float]:
    """Each model's best known objective: from the .solu file, or else from the catalogue."""
    optima = {BUILTIN + name: float(each.optimum) for name, each in CATALOGUE.items()}
    found = references_for([each.name for each in models], known)
    if file and not found:
        warnings.warn(f"{file} names none of the models", Notice, stacklevel=2)
    return {each.name: optima[each.entry] for each in models if each.entry in optima} | found
