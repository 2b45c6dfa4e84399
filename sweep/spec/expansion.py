"""Expand the tables of a spec into its settings."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from engine.controls import ControlsLike, Given, parse_controls
from engine.controls.domains import Count
from engine.controls.foreign import without_engine_controls
from engine.support.errors import InputError, located, some_of
from sweep.spec.axes import Axis, check_size, grid_of, parse_axes, sample_of
from sweep.spec.ids import ENGINE
from sweep.spec.option_parsing import OptionParser
from sweep.spec.options import Options
from sweep.spec.schema import SpecFile, TomlTable
from sweep.spec.settings import Settings
from sweep.spec.solvers import built_in, check_controls
from sweep.spec.sources import Source


def expand(
    file: SpecFile, names: list[str], parser: OptionParser, shared: TomlTable
) -> tuple[Given, Settings, list[Axis]]:
    """The controls that all settings share, the settings without those, and the axes."""
    flat = dict[str, Any]()
    for name in ("fixed", "grid", "sample"):
        with located(f"[{name}]"):
            flat[name] = parser.flattened(getattr(file, name))
    flat["setting"] = _each_setting(parser.flattened, file.setting)
    file, options = file.model_copy(update=flat), parser.declare()
    with located("controls"):
        fixed = parser.setting(shared)
    if ENGINE not in names:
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


def parse_overrides(
    controls: ControlsLike, settings: Settings, solvers: list[Source]
) -> tuple[Given, Options]:
    """What is to be set in every setting, and all the options that the settings then have."""
    parser = OptionParser(solvers)
    if isinstance(controls, str | os.PathLike):
        flat = parser.file(Path(os.path.expanduser(controls)))
    else:
        flat = parser.flattened(controls)
    options, engine = parser.declare(settings.options), np.any(np.equal(settings.solvers, 0))
    overrides, others = parser.setting(flat), [each for each in solvers if each.name != ENGINE]
    check_controls(overrides, [*[built_in(ENGINE)] * bool(engine), *others])
    return overrides, options
