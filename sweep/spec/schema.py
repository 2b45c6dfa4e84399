"""The keys and types of a spec file, as pydantic models. The engine checks the controls in it."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from engine.controls.domains import Count
from engine.loading.sources import is_model
from engine.support.errors import InputError, suggestion
from engine.support.text import parse_number
from sweep.spec.ids import ENGINE
from sweep.spec.options import OptionValue

Number = Annotated[float, BeforeValidator(parse_number)]
Whole = Annotated[int, BeforeValidator(Count().parse)]
Words = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
_Lowered = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
TomlTable = dict[str, Any]


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_models(value: Any) -> Any:
    """`models` as a list or a table, with paths as strings. A single model becomes a list."""
    if isinstance(value, Mapping):
        return {str(name): _as_text(each) for name, each in value.items()}
    several = isinstance(value, Iterable) and not (isinstance(value, str) or is_model(value))
    return list(map(_as_text, value if several else [value]))


Pathlike = BeforeValidator(_as_text)


class _Section(BaseModel):
    """A table of a spec. Its keys may be in any case, and unknown ones are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _normalise_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        lowered: TomlTable = {}
        for key, value in data.items():
            name = key.strip().lower()
            if name in lowered:
                raise InputError(f"{name} is given twice, under two spellings")
            if name not in cls.model_fields:
                hint = (
                    suggestion(name, cls.model_fields) or f"; known: {', '.join(cls.model_fields)}"
                )
                raise InputError(f"unknown key {key!r}{hint}")
            lowered[name] = value
        return lowered

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        """Validate the data, and raise the first fault as an `InputError`."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(": ".join([*map(str, first["loc"]), cause])) from None


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise InputError(f"{value:g} is not a share from 0 to 1; write 0.1 for 10%")
    return value


class CalibrateTable(_Section):
    """The table [calibrate]. docs/calibration.md describes its keys."""

    budget: Annotated[Number, AfterValidator(_share)] = 0.01
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] | None = None
    goal: Annotated[Literal["work", "objective"], _Lowered] = "work"
    allowance: Annotated[Number, Field(ge=0, le=1)] | None = None
    work_budget: Annotated[Number, Field(gt=0, allow_inf_nan=False)] | None = None
    work: str = "iterations"
    race_budget: Annotated[Number, Field(ge=5, le=1e6)] = 50.0
    holdout: Annotated[Number, Field(gt=0, lt=1)] = 0.3
    folds: Annotated[Whole, Field(le=20)] = 5
    seed: Whole = 0
    rounds: Annotated[Whole, Field(le=20)] = 3
    points: Annotated[Whole, Field(ge=1, le=100_000)] = 256
    groups: Words = Field(default_factory=list)
    group_by: str | list[str] | None = None
    resolution: Annotated[Number, Field(gt=0, allow_inf_nan=False)] | None = None

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.goal == "work" and self.work_budget is not None:
            raise InputError('work_budget goes with goal = "objective"')
        if self.goal == "objective" and self.allowance is not None:
            raise InputError(
                'allowance goes with goal = "work", the only one that trades objective'
            )
        if self.folds == 1:
            raise InputError("folds: takes 2 or more, or 0 for no cross-validation")
        return self


def _a_pattern(text: str, groups: int | None = None) -> str:
    try:
        found = re.compile(text).groups
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"not a regular expression ({error})") from None
    if groups not in (None, found):
        raise InputError(f"needs one group, in parentheses, around the number; it has {found}")
    return text


_Paths = Annotated[list[str], BeforeValidator(_as_models)]


class ToleranceTable(_Section):
    """One of a generator's own tolerances. The measure's name alone will do."""

    measure: Annotated[str, Field(min_length=1)]
    default: Annotated[Number, Field(ge=0, allow_inf_nan=False)] = 1e-6


_Tolerance = Annotated[
    ToleranceTable, BeforeValidator(lambda v: {"measure": v} if isinstance(v, str) else v)
]


class SolverDefinition(_Section):
    """What [solver.NAME] says of how to run a solver. docs/solvers.md describes its keys."""

    tolerances: dict[str, _Tolerance] = {}
    tight: dict[str, OptionValue] | None = None
    counts: dict[str, Annotated[str, AfterValidator(lambda text: _a_pattern(text, 1))]] = {}
    fails_on: Annotated[str, AfterValidator(_a_pattern)] | None = None
    options_variable: str | None = None
    options_file: str | None = None


class SolverTable(SolverDefinition):
    """With where the solver is."""

    ampl: Annotated[str | None, Pathlike] = None
    generator: Annotated[Any, Pathlike] = None
    files: _Paths = []

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if bool(self.ampl) == bool(self.generator):
            raise InputError('needs either ampl = "COMMAND" or generator = "FILE.py:FUNCTION"')
        if self.ampl and self.tolerances:
            raise InputError("tolerances need iterates; an executable's are swept as options")
        for key in ("counts", "fails_on", "options_variable", "options_file"):
            if self.generator and getattr(self, key):
                raise InputError(f"{key} goes with ampl, and not with a generator")
        if self.options_variable and self.options_file:
            raise InputError("takes options_variable or options_file, and not both")
        if not re.fullmatch(r"[\w.-]*", self.options_variable or ""):
            raise InputError("options_variable: not the name of an environment variable")
        if not re.fullmatch(r"(?!\.+$)[^/\0]*", self.options_file or ""):
            raise InputError("options_file: takes the name of a file, without a folder")
        if {"problem.nl", "problem.sol"} & {
            self.options_file,
            *map(os.path.basename, self.files),
        } and self.ampl:
            raise InputError("problem.nl and problem.sol are the names of the model and its answer")
        if "\0" in "".join([self.ampl or "", *self.files]):
            raise InputError("a path cannot hold a null character")
        if both := self.tolerances.keys() & (self.tight or {}).keys():
            raise InputError(f"tight: {min(both)} is a tolerance, which labels tighten themselves")
        return self


class CallbackTable(_Section):
    function: Annotated[Any, Pathlike]
    files: _Paths = []


def _some_arguments(value: Any) -> Any:
    if value is not None and not (isinstance(value, Mapping) and value):
        raise InputError("takes the arguments that pick the base case, as in base = { case = 0 }")
    return value


class FamilyTable(_Section):
    """One [[family]]: a builder, the values of its arguments, and those that pick a base case."""

    model: Annotated[Any, Pathlike]
    name: str | None = None
    arguments: TomlTable = Field(default_factory=dict)
    base: Annotated[TomlTable | None, BeforeValidator(_some_arguments)] = None


class SpecFile(_Section):
    """A whole spec, as it is written. docs/sweeps.md describes its keys."""

    models: Annotated[list[Any] | TomlTable, BeforeValidator(_as_models)] = Field(
        default_factory=list
    )
    family: Annotated[
        list[FamilyTable], BeforeValidator(lambda v: [v] if isinstance(v, Mapping) else v)
    ] = Field(default_factory=list)
    reference: Annotated[str | None, Pathlike] = None
    callback: Annotated[Any, Pathlike] = None
    solver: Annotated[Any, Pathlike] = ENGINE
    controls: Annotated[str | None, Pathlike] = None
    preset: str | None = None
    traces: Annotated[Literal["all", "none"], _Lowered] = "all"
    labels: bool = False
    gap: Annotated[Number, Field(gt=0, lt=1)] = 1e-4
    watchdog: Annotated[Number, Field(gt=0)] = 300.0
    fixed: TomlTable = Field(default_factory=dict)
    grid: TomlTable = Field(default_factory=dict)
    sample: TomlTable = Field(default_factory=dict)
    setting: list[TomlTable] = Field(default_factory=list)
    calibrate: CalibrateTable = CalibrateTable()

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        for name, value in data.items():
            for table in value if isinstance(value, list) else [value]:
                if str(name).lower() in _TABLES and isinstance(table, Mapping):
                    _refuse_misplaced_keys(name, table)
        file = super().parse(data)
        if not (file.models or file.family):
            raise InputError("models: Field required, unless there is a [[family]]")
        return file


_TABLES = ("family", "fixed", "grid", "sample", "setting", "calibrate")


def _refuse_misplaced_keys(name: str, table: Mapping[str, Any]) -> None:
    """Refuse a top-level key that stands below a table's header, and so is read as part of it."""
    for key in table:
        if str(key).strip().lower() in SpecFile.model_fields.keys() - {"preset", *_TABLES}:
            raise InputError(
                f"{key} stands under [{name}], so it counts as part of that table; move it to the "
                "top, above the first table"
            )
