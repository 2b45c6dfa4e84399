"""Read a .sol file, which is binary where the AMPL Solver Library was given a binary .nl file."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from engine.support.arrays import Floats
from engine.support.errors import InputError, counted, located
from engine.support.text import decode, parse_number

_BINARY = struct.pack("=i6si", 6, b"binary", 6)
_OPTIONS = "Options"
_TOLERANCE_FOLLOWS = 3


class SolFile(NamedTuple):
    message: str
    duals: Floats
    x: Floats
    """Both are empty if the solver gives none."""
    code: int | None
    """AMPL's solve_result_num."""


def read_sol(content: bytes, variables: int, rows: int) -> SolFile:
    found = parse_sol(content, rows)
    check_sizes(found, variables, rows)
    return found


def parse_sol(content: bytes, rows: int) -> SolFile:
    """`rows` tells duals from values in a text that does not give their numbers."""
    try:
        found = _binary(content) if content.startswith(_BINARY) else _text(content, rows)
    except (StopIteration, struct.error):
        raise InputError("it ends early") from None
    except ValueError as error:
        raise InputError(str(error)[:140]) from None
    return found._replace(message=found.message.replace("\b", "").strip())


def check_sizes(found: SolFile, variables: int, rows: int) -> None:
    for what, values, count in (("variable", found.x, variables), ("row", found.duals, rows)):
        if len(values) not in (0, count):
            raise InputError(
                f"it has {counted(len(values), 'value')} for the model's {counted(count, what)}"
            )


def _text(content: bytes, rows: int) -> SolFile:
    if not (text := decode(content)).endswith("\n"):
        text = text.rpartition("\n")[0] if "objno" not in text else text  # it may be cut mid-number
    lines = [line.strip() for line in text.split("\n")]
    if has_sizes := _OPTIONS in lines:
        end = lines.index(_OPTIONS)
    else:
        end = next(at for at in range(1, len(lines)) if lines[at - 1] and not lines[at])
    rest = range(end + 1, len(lines))
    last = next((at for at in rest if lines[at].startswith("objno")), len(lines))
    code = None
    if last < len(lines):
        if not (ending := re.fullmatch(r"objno\s+\S+\s+(-?\d{1,9})(\s.*)?", lines[last])):
            raise InputError(f"line {last + 1}: expected two numbers after objno")
        code = int(ending[1])
    words = ((at + 1, lines[at]) for at in range(end + 1, last) if lines[at])
    if has_sizes:
        count = _whole(*next(words))
        first = [_whole(*next(words)) for _ in range(2)]
        has_tolerance = first[1] == _TOLERANCE_FOLLOWS
        sizes = [_whole(*next(words)) for _ in range(count + 2 - 2 * has_tolerance)][-4:]
        if len(sizes) < 4 or min(sizes) < 0:
            raise InputError(f"line {end + 1}: the options are not followed by four sizes")
        numbers = [_real(*next(words)) for _ in range(has_tolerance + sizes[1] + sizes[3])]
        values, duals = np.array(numbers[has_tolerance:]), sizes[1]
    else:
        values, duals = np.array([_real(*word) for word in words]), rows
        if code is None and not len(values):
            raise StopIteration
    return SolFile("\n".join(lines[:end]), values[:duals], values[duals:], code)


def _whole(line: int, word: str) -> int:
    if not (number := _real(line, word)).is_integer():
        raise InputError(f"line {line}: expected a whole number, found {word[:40]!r}")
    return int(number)


def _real(line: int, word: str) -> float:
    try:
        return float(word)  # a solver that has failed may write NaN
    except ValueError:
        with located(f"line {line}"):
            return parse_number(word[:80])


def _binary(content: bytes) -> SolFile:
    records, lines = _records(content), []
    next(records)
    while line := next(records):
        lines.append(line.decode(errors="replace"))
    if (duals := next(records)).startswith(_OPTIONS.encode()):
        duals = next(records)
    x, numbers = next(records), next(records, b"")
    code = struct.unpack("=ii", numbers)[1] if len(numbers) == 8 else None
    return SolFile("\n".join(lines), np.frombuffer(duals).copy(), np.frombuffer(x).copy(), code)


def _records(content: bytes) -> Iterator[bytes]:
    """Each stands between two copies of its length, as Fortran writes them."""
    at = 0
    while at < len(content):
        (size,) = struct.unpack_from("=I", content, at)
        if struct.unpack_from("=I", content, at + 4 + size) != (size,):
            raise ValueError("a record is damaged")
        yield content[at + 4 : at + 4 + size]
        at += size + 8
