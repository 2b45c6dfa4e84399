"""Read a .sol file, which is binary where the AMPL Solver Library was given a binary .nl file."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from engine.support.arrays import Floats
from engine.support.errors import InputError
from engine.support.text import decode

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
    try:
        found = _binary(content) if content.startswith(_BINARY) else _text(content, rows)
    except (StopIteration, struct.error):
        raise InputError("it ends early") from None
    except (ValueError, IndexError) as error:
        raise InputError(str(error)[:100]) from None
    for what, values, count in (("variables", found.x, variables), ("rows", found.duals, rows)):
        if len(values) not in (0, count):
            raise InputError(f"it has {len(values)} values for the model's {count} {what}")
    return found._replace(message=found.message.replace("\b", "").strip())


def _text(content: bytes, rows: int) -> SolFile:
    if not (text := decode(content)).endswith("\n"):
        text = text.rpartition("\n")[0] if "objno" not in text else text  # it may be cut mid-number
    lines = [line.strip() for line in text.split("\n")]
    if has_sizes := _OPTIONS in lines:
        end = lines.index(_OPTIONS)
    else:
        end = next(at for at in range(1, len(lines)) if lines[at - 1] and not lines[at])
    rest = [line for line in lines[end + 1 :] if line]
    last = next((at for at, line in enumerate(rest) if line.startswith("objno")), len(rest))
    code = int(rest[last].split()[2]) if last < len(rest) else None
    words = iter(rest[:last])
    if has_sizes:
        count = int(next(words))
        first = [int(next(words)) for _ in range(2)]
        has_tolerance = first[1] == _TOLERANCE_FOLLOWS
        sizes = [int(next(words)) for _ in range(count + 2 - 2 * has_tolerance)][-4:]
        numbers = [float(next(words)) for _ in range(has_tolerance + sizes[1] + sizes[3])]
        values, duals = np.array(numbers[has_tolerance:]), sizes[1]
    else:
        values, duals = np.array(list(map(float, words))), rows
        if code is None and not len(values):
            raise StopIteration
    return SolFile("\n".join(lines[:end]), values[:duals], values[duals:], code)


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
