"""The ten header lines: what the file promises, and whether the engine can take it."""

import re
from dataclasses import dataclass

from engine.model.nl.tokens import ENDS_EARLY, BinaryTokens, TextTokens, Tokens
from engine.support.errors import InputError
from engine.support.text import MEBIBYTE, decode

FILE_LIMIT = 256 * MEBIBYTE
COUNT_LIMIT = 2_000_000
"""Most variables, and most rows, objectives and defined variables."""

_FEWEST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 5)
_BIG_ENDIAN = 2


@dataclass(frozen=True)
class Header:
    options: tuple[str, ...]
    """The words after the format letter, which a .sol file must echo."""
    variables: int
    rows: int
    objectives: int
    defined: int
    jacobian_entries: int
    gradient_entries: int
    integers: tuple[range, ...]
    """The indices of the integer variables."""


def open_nl(content: bytes) -> tuple[Header, Tokens]:
    """The header, and the tokens that follow it."""
    binary = re.match(rb"b(?:[^\n]*\n){10}", content)
    # Only comments can hold letters outside ASCII, so their code page does not matter.
    decoded = decode(binary[0] if binary else content)
    text = TextTokens(decoded)
    try:
        first = text.line()
        if not re.fullmatch(r"[gbGB][-+.\deE\s]*", first):
            raise InputError("not an .nl file: it should begin with g (text) or b (binary)")
        lines = [_numbers(text, fewest) for fewest in _FEWEST_NUMBERS]
        if first[0] in "bB" and not binary:
            raise InputError("the header of this binary .nl file is damaged")
    except InputError as error:
        raise InputError(f"{text.place}: {error}") from None
    sizes, nonlinear, _, nonlinear_variables, extras, discrete, entries, _, defined = lines
    _refuse(
        {
            "complementarity constraints": nonlinear[2],
            "logical constraints": sizes[5],
            "imported functions": extras[1],
        },
        integers=sum(discrete[:5]),
    )
    by_jump = not re.match(r"\s*+[^\n]*#", decoded)  # AMPL and Pyomo comment the first line
    ends = _block_ends(nonlinear_variables, by_jump)
    options = tuple(first[1:].split())
    header = Header(
        options=options,
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        defined=sum(defined[:5]),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
        integers=_integers([*ends, sizes[0]], [*discrete[2:5], discrete[0] + discrete[1]]),
    )
    _check_size(header, len(content))
    if binary:
        return header, BinaryTokens(content, binary.end(), ">" if extras[2] == _BIG_ENDIAN else "<")
    return header, text


def _numbers(text: TextTokens, fewest: int) -> list[int]:
    words = text.line().split()
    if not words:
        raise InputError(ENDS_EARLY)
    if len(words) < fewest or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in words):
        found = " ".join(words)[:60]
        raise InputError(f"the header needs {fewest} or more counts here, found {found!r}")
    return [*map(int, words), 0, 0, 0]


def _refuse(features: dict[str, int], integers: int) -> None:
    """Integer variables alone are no cause yet, since their bounds may fix them."""
    if any(features.values()):
        counts = {"integer variables": integers} | features
        present = [f"{feature} ({count})" for feature, count in counts.items() if count]
        raise InputError(
            f"header: the model has {' and '.join(present)}, which this engine does not solve"
        )


def _block_ends(counts: list[int], by_jump: bool) -> list[int]:
    """Where the variables end that are nonlinear in both, in rows alone, and in objectives alone.

    AMPL and Pyomo count the later of the last two blocks from the first variable on. JuMP leaves
    the block before it out of that count.
    """
    in_rows, in_objectives, in_both = counts[:3]
    last = in_rows + in_objectives - in_both if by_jump else max(in_rows, in_objectives)
    return [in_both, in_rows, last] if in_objectives > in_rows else [in_both, last, in_objectives]


def _integers(ends: list[int], counts: list[int]) -> tuple[range, ...]:
    """They come last in each block. The last end is that of all variables."""
    blocks = tuple(
        range(end - count, end) for end, count in zip(ends, counts, strict=True) if count
    )
    if any(block.start < 0 or block.stop > ends[-1] for block in blocks):
        raise InputError("header: its counts of nonlinear and integer variables do not add up")
    return blocks


def _check_size(header: Header, file_size: int) -> None:
    counts = {
        "variables": header.variables,
        "rows": header.rows,
        "objectives": header.objectives,
        "defined variables": header.defined,
    }
    for what, count in counts.items():
        if count > COUNT_LIMIT:
            raise InputError(f"header: {count:,} {what} are over the limit of {COUNT_LIMIT:,}")
    # A binary bound can be one byte; everything else takes at least four.
    others = header.rows + header.objectives + header.defined
    needed = header.variables + 4 * (others + header.jacobian_entries + header.gradient_entries)
    if needed > file_size:
        raise InputError(
            f"header: it promises more than a file of {file_size:,} bytes can hold; "
            "the file is damaged or cut off"
        )
    if not header.variables:
        raise InputError("header: the model has no variables")
