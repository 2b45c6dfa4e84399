"""Read an .nl file, segment by segment, into a `Model`."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from engine.model.builder import Model, Row
from engine.model.expression import Operand, weighted_sum
from engine.model.nl.header import FILE_LIMIT, Header, open_nl
from engine.model.nl.integers import fix_integers
from engine.model.nl.opcodes import read_expression
from engine.model.nl.suffixes import SuffixReader, apply_suffixes
from engine.model.nl.tokens import ENDS_EARLY, Tokens
from engine.support.errors import InputError, Notice, counted, located
from engine.support.text import read_bytes, read_text


class NlFile(NamedTuple):
    model: Model
    header: Header
    duals: dict[int, float]
    """Those to start from, by row."""


def is_nl(path: Path) -> bool:
    return path.name.lower().endswith((".nl", ".nl.gz"))


def stub_of(path: Path) -> str:
    """The file's name without .nl or .nl.gz."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def name_file(path: Path, extension: str) -> Path | None:
    """The .col or .row file beside an .nl file."""
    spellings = (path.with_name(stub_of(path) + end) for end in (extension, extension.upper()))
    return next((each for each in spellings if each.is_file()), None)


def read_nl(path: str | Path) -> Model:
    """Read a text or binary .nl or .nl.gz file, with the names in .col and .row beside it."""
    return read_nl_file(Path(path)).model


def read_nl_file(path: Path, objective: int | None = None) -> NlFile:
    """`objective` is AMPL's objno: it counts from 1, and 0 leaves the model without one."""
    content = read_bytes(path, FILE_LIMIT)
    with located(path):
        header, tokens = open_nl(content)
        if objective and objective > max(header.objectives, 1):
            has = counted(header.objectives, "objective")
            raise InputError(f"objno is {objective}, but the model has {has}")
        reader = _NlParser(header, tokens, 0 if objective is None else objective - 1)
        try:
            model = reader.read()
        except InputError as error:
            raise InputError(f"{tokens.place}: {error}") from None
    model.name = stub_of(path)
    columns = _names(name_file(path, ".col"), header.variables, header.defined)
    for variable, name in zip(model.variables, columns, strict=False):
        variable.name = name
    rows = _names(name_file(path, ".row"), header.rows, header.objectives)
    for row, name in zip(model.rows, rows, strict=False):
        row.name = name
    with located(path):
        fix_integers(model, header)
        apply_suffixes(model, reader.suffixes.used["variable"], reader.suffixes.used["row"])
    if header.objectives > 1 and objective is None:
        message = f"{path}: {header.objectives} objectives; only the first is used"
        warnings.warn(message, Notice, stacklevel=2)
    # Without the path, so that a loop over Pyomo's temporary files is told once.
    for message in reader.suffixes.notices:
        warnings.warn(message, Notice, stacklevel=2)
    return NlFile(model, header, reader.duals)


def read_names(path: Path) -> list[str]:
    """Those in a .col or .row file."""
    return [name for line in read_text(path, comments=None).split("\n") if (name := line.strip())]


def _names(path: Path | None, needed: int, optional: int) -> list[str]:
    if path is None:
        return []
    names = read_names(path)
    if not needed <= len(names) <= needed + optional:
        raise InputError(
            f"{path}: {counted(len(names), 'name')}, but the .nl file beside it needs {needed}"
        )
    return names


class _NlParser:
    def __init__(self, header: Header, tokens: Tokens, objective: int) -> None:
        self.header, self.tokens, self._objective = header, tokens, objective
        self.model = Model()
        self.suffixes = SuffixReader(header, tokens)
        self.duals: dict[int, float] = {}
        self._symbols: dict[int, Operand] = {
            index: self.model.variable() for index in range(header.variables)
        }
        # The expression segments C and O and the linear segments J and G, by their number.
        self._parts: dict[str, dict[int, Operand]] = {letter: {} for letter in "COJG"}
        self._entries = {"J": 0, "G": 0}
        self._bounds: dict[str, list[tuple[float, float]]] = {}

    def read(self) -> Model:
        segments: dict[str, Callable[[str], None]] = {
            **dict.fromkeys("COJG", self._part),
            **dict.fromkeys("br", self._intervals),
            "V": self._defined_variable,
            "x": self._start,
            "d": self._start_duals,
            "k": self._column_counts,
            "S": self._suffix,
        }
        while letter := self.tokens.letter():
            if letter not in segments:
                kind = {"F": "an imported function", "L": "a logical constraint"}.get(letter)
                raise InputError(
                    f"{kind} is not supported" if kind else f"unknown segment {letter!r}"
                )
            segments[letter](letter)
        self._check_complete()
        return self._assemble()

    def _check_complete(self) -> None:
        header = self.header
        promised = {
            "variable bounds": (len(self._bounds.get("b", ())), header.variables),
            "row bounds": (len(self._bounds.get("r", ())), header.rows),
            "rows": (len(self._parts["C"]), header.rows),
            "objectives": (len(self._parts["O"]), header.objectives),
            "Jacobian entries": (self._entries["J"], header.jacobian_entries),
            "gradient entries": (self._entries["G"], header.gradient_entries),
        }
        for what, (found, expected) in promised.items():
            if found < expected:
                raise InputError(f"only {found} of the header's {expected} {what}: {ENDS_EARLY}")

    def _assemble(self) -> Model:
        model, parts = self.model, self._parts
        for variable, (lower, upper) in zip(model.variables, self._bounds["b"], strict=True):
            variable.lower, variable.upper = lower, upper
        for index, (lower, upper) in enumerate(self._bounds.get("r", ())):
            body = parts["C"][index] + parts["J"].get(index, 0.0)
            model.rows.append(Row(name=f"row[{index}]", body=body, lower=lower, upper=upper))
        model.objective = parts["O"].get(self._objective, 0.0) + parts["G"].get(
            self._objective, 0.0
        )
        return model

    def _symbol(self) -> Operand:
        index = self.tokens.index(self.header.variables + self.header.defined, "variable")
        if index not in self._symbols:
            raise InputError(f"defined variable {index} is used before its definition")
        return self._symbols[index]

    def _linear(self, length: int) -> Operand:
        symbols, weights = [], []
        for _ in range(length):
            self.tokens.record()
            symbols.append(self._symbol())
            weights.append(self.tokens.finite())
        return weighted_sum(symbols, weights)

    def _part(self, letter: str) -> None:
        if letter in "CJ":
            index = self.tokens.index(self.header.rows, "row")
        else:
            index = self.tokens.index(self.header.objectives, "objective")
        if index in self._parts[letter]:
            raise InputError(f"segment {letter}{index} comes twice")
        if letter in "JG":
            length = self.tokens.count()
            self._entries[letter] += length
            self._parts[letter][index] = self._linear(length)
            return
        if letter == "O" and self.tokens.integer() and index == self._objective:
            self.model.maximizing = True
        self._parts[letter][index] = read_expression(self.tokens, self._symbol)

    def _defined_variable(self, _: str) -> None:
        index = self.tokens.index(self.header.variables + self.header.defined, "defined variable")
        if index in self._symbols:
            raise InputError(f"variable {index} is defined twice")
        length = self.tokens.count()
        self.tokens.integer()  # the row that uses it, which the graph shows anyway
        self._symbols[index] = self._linear(length) + read_expression(self.tokens, self._symbol)

    def _intervals(self, letter: str) -> None:
        if letter in self._bounds:
            raise InputError(f"segment {letter} comes twice")
        count = self.header.variables if letter == "b" else self.header.rows
        self._bounds[letter] = [self._interval() for _ in range(count)]

    def _interval(self) -> tuple[float, float]:
        real = self.tokens.real
        match self.tokens.letter():
            case "0":
                return real(), real()
            case "1":
                return -math.inf, real()
            case "2":
                return real(), math.inf
            case "3":
                return -math.inf, math.inf
            case "4":
                return (value := real()), value
            case "5":
                raise InputError("a complementarity constraint is not supported")
            case other:
                raise InputError(f"unknown kind of bound {other!r}" if other else ENDS_EARLY)

    def _values(self, size: int, what: str) -> dict[int, float]:
        values = {}
        for _ in range(self.tokens.count()):
            self.tokens.record()
            index = self.tokens.index(size, what)
            values[index] = self.tokens.finite()
        return values

    def _start(self, _: str) -> None:
        for index, value in self._values(self.header.variables, "variable").items():
            self.model.variables[index].start = value

    def _start_duals(self, _: str) -> None:
        self.duals |= self._values(self.header.rows, "row")

    def _column_counts(self, _: str) -> None:
        for _column in range(self.tokens.count()):
            self.tokens.record()
            self.tokens.count()

    def _suffix(self, _: str) -> None:
        self.suffixes.read()
