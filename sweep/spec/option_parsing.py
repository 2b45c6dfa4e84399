"""Find other solvers' options among a spec's controls, and check them before anything is solved."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from engine.controls import Given, canonical_name, parse_controls, read_controls
from engine.controls.domains import Count, Domain, Real, Switch
from engine.controls.ipopt import refuse_what_cannot_start
from engine.support.errors import InputError, located, some_of, suggestion
from sweep.spec.executables import warn_if_unheard
from sweep.spec.ids import ENGINE
from sweep.spec.options import Option, Options, OptionType, OptionValue, Word, literal, spelled
from sweep.spec.parameters import Parameter, parameters_of
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Source

Table = dict[str, object]

_DOMAINS: dict[str, Domain] = {"whole": Count(-(2**53), 2**53), "flag": Switch()}
_ANY_NUMBER = Real(-math.inf, math.inf, "()")
_TOLERANCE = Parameter("real", domain=Real(0, math.inf, "[)"))


class OptionParser:
    """All tables are first given to `flattened`, since an option's type may follow from its values.
    Then `declare` gives the options, and `setting` and `number` convert values."""

    def __init__(self, solvers: Sequence[Source]) -> None:
        self._solvers = {each.name: each for each in solvers if each.name != ENGINE}
        self._definitions = {name: definition_of(each) for name, each in self._solvers.items()}
        self._parameters_of = cache(lambda name: parameters_of(self._solvers[name]))
        self._owners: dict[str, str] = {}
        self._parameters: dict[str, Parameter] = {}
        self._values: dict[str, list[object]] = defaultdict(list)
        self.options: dict[str, Option] = {}

    def flattened(self, table: Mapping[str, object]) -> Table:
        """The table with each option under one key, SOLVER.OPTION, however it was written."""
        flat: Table = {}
        for key, value in table.items():
            solver, option = self._split(str(key), value)
            if solver is None:
                flat[key] = value
            for inner, each in _leaves(option, value) if solver else ():
                assert solver
                if (name := self._enter(solver, inner)) in flat:
                    raise InputError(f"{name} is given twice")
                flat[name] = each
                self._values[name] += _values_in(each)
        return flat

    def file(self, path: Path) -> Table:
        """A file of controls, flattened."""

        def parse(table: Mapping[str, object]) -> Table:
            flat = self.flattened(table)
            options = {name: flat.pop(name) for name in list(flat) if name in self._owners}
            return {**parse_controls(flat), **options}

        return dict(read_controls(path, parse))

    def declare(self, known: Options | None = None) -> Options:
        """Every option that was met, and every tolerance. One that is `known` keeps its type."""
        self.options = dict(known or {})
        for solver, definition in self._definitions.items():
            for key, each in definition.tolerances.items():
                self.options[f"{solver}.{key}"] = Option(
                    solver=solver, type="real", measure=each.measure, default=each.default
                )
            for key in definition.tight or ():
                with located(f"solver: {solver}: tight: {key}"):
                    self._parameters_of(solver)(key)
        for name, parameter in self._parameters.items():
            if parameter is not _TOLERANCE:
                self.options[name] = self._declared(name, self.options.get(name))
        for name, source in self._solvers.items():
            own = {
                key[len(name) + 1 :]: each.words
                for key, each in self.options.items()
                if each.solver == name and key in self._parameters
            }
            if source.is_ipopt:
                refuse_what_cannot_start(own)
            elif own and source.is_executable:
                warn_if_unheard(source, self._definitions[name])
        return dict(sorted(self.options.items()))

    def setting(self, flat: Mapping[str, object]) -> Given:
        controls = {key: value for key, value in flat.items() if key not in self.options}
        own = {name: self.number(name, flat[name]) for name in flat if name in self.options}
        return parse_controls(controls) | own

    def number(self, name: str, value: object) -> float:
        option = self.options[name]
        with located(name):
            return option.number(self._checked(name, option.type, value))

    def is_untyped(self, name: str) -> bool:
        """Whether only its values can tell that an option takes whole numbers."""
        return self._parameters[name].type is None and self.options[name].type != "real"

    def _split(self, key: str, value: object) -> tuple[str | None, str]:
        """The solver and the option that a key names. For a control there is no solver."""
        text = key.strip()
        if "." not in text and not isinstance(value, Mapping) and not self._solvers:
            return None, ""
        try:
            if (unknown := canonical_name(text)) and (
                _is_range(value) or text not in self._solvers
            ):
                return None, ""
        except InputError as error:
            unknown = str(error)
        for spell in (str, str.lower):
            for solver in sorted(self._solvers, key=len, reverse=True):
                if spell(text) == spell(solver) and isinstance(value, Mapping):
                    return solver, ""
                if spell(text).startswith(f"{spell(solver)}."):
                    return solver, text[len(solver) + 1 :]
        owners = [name for name, each in self._definitions.items() if text in each.tolerances]
        if owners[1:]:
            raise InputError(f"{text}: several solvers have it; write {owners[0]}.{text}")
        if owners:
            return owners[0], text
        if "." in text or (isinstance(value, Mapping) and not _is_range(value)):
            named = some_of([repr(each) for each in self._solvers])
            cause = f"those with options are {named}" if named else "the engine has only controls"
            raise InputError(f"{key!r} is no control, and names no solver of the spec: {cause}")
        if self._solvers and text.lower() not in ("n", "seed"):  # those of [sample]
            raise InputError(f"{unknown} (for an option, write {min(self._solvers)}.{text})")
        return None, ""

    def _enter(self, solver: str, key: str) -> str:
        key = key.strip().lower() if self._solvers[solver].is_ipopt else key.strip()
        if (name := f"{solver}.{key}") not in self._owners:
            tolerances = self._definitions[solver].tolerances
            try:
                found = _TOLERANCE if key in tolerances else self._parameters_of(solver)(key)
            except InputError as error:
                hint = "" if "did you mean" in str(error) else suggestion(key, tolerances)
                if "no such keyword; it takes" in str(error) and not hint:
                    hint = ". If this is a tolerance, list it under the solver's `tolerances`"
                raise InputError(f"{name}: {error}{hint}") from None
            self._owners[name], self._parameters[name] = solver, found
        return name

    def _declared(self, name: str, earlier: Option | None) -> Option:
        parameter, values = self._parameters[name], self._values[name]
        kind = parameter.type or _type_of(values, parameter.numbers)
        if earlier and (earlier.type, kind) != ("whole", "real"):
            kind = earlier.type
        option, words = Option(solver=self._owners[name], type=kind), set[str]()
        for value in values if option.is_text else ():
            with suppress(InputError):  # `number` will say where it stands
                words.add(spelled(self._checked(name, kind, value)))
        default = None
        with suppress(InputError):
            default = option.number(self._checked(name, kind, parameter.default))
        return option.model_copy(update={"words": list(words), "default": default}).joined(earlier)

    def _checked(self, name: str, kind: OptionType, value: object) -> OptionValue:
        parameter = self._parameters.get(name, Parameter())
        if not isinstance(value, OptionValue):
            raise InputError(f"takes a number, true, false or text, not {repr(value)[:80]}")
        if kind not in ("text", "mixed"):
            if isinstance(value, int) and abs(value) > 2**53:
                raise InputError(f"{value} is too large to be held exactly")
            return (parameter.domain or _DOMAINS.get(kind, _ANY_NUMBER)).parse(value)
        if not spelled(value).isprintable():
            raise InputError(f"{value!r} holds a line break, or another control character")
        if kind == "mixed" and type(value) is str and not isinstance(literal(value), str):
            raise InputError(
                f"{value!r} is text that reads as something else; among values of several "
                "types, leave out its quotes"
            )
        if not parameter.words:
            return value
        wanted = ("no", "yes")[value] if isinstance(value, bool) else str(value).strip().lower()
        if word := next((each for each in parameter.words if each.lower() == wanted), None):
            return word
        hint = suggestion(wanted, parameter.words)
        raise InputError(f"{value!r} is not one of {', '.join(parameter.words)}{hint}")


def solver_defaults(solver: str, options: Options) -> Given:
    """A solver that has tolerances of its own stops by them, unless `ownstop` is set to false."""
    own: Given = {
        name: each.default or 0.0
        for name, each in options.items()
        if each.solver == solver and each.measure
    }
    return own | {"ownstop": 1.0} if own else own


def _is_range(value: object) -> bool:
    return isinstance(value, Mapping) and any(
        str(key).lower() in ("log", "linear") for key in value
    )


def _leaves(prefix: str, value: object) -> Iterator[tuple[str, object]]:
    """A dotted key has made nested tables. A range is a table too, but only below an option."""
    if not isinstance(value, Mapping) or (prefix and (_is_range(value) or not value)):
        yield prefix, value
        return
    for key, each in value.items():
        yield from _leaves(f"{prefix}.{key}" if prefix else str(key), each)


def _values_in(given: object) -> list[object]:
    """A value, the entries of a list, or the ends of a range."""
    if isinstance(given, Mapping):
        return [end for each in given.values() if isinstance(each, list) for end in each]
    return list(given) if isinstance(given, list | tuple) else [given]


def _type_of(values: Sequence[object], numbers: OptionType | None) -> OptionType:
    values = [literal(str(each)) if isinstance(each, Word) else each for each in values]
    kinds = {type(value) for value in values if isinstance(value, OptionValue)}
    if kinds <= {int, float}:
        return numbers or ("real" if float in kinds else "whole")
    return "flag" if kinds == {bool} else "text" if kinds == {str} else "mixed"
