"""Plain text for terminals and pipes alike. Results go to stdout, and all else to stderr."""

import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

from sweep.uris import without_secrets

if TYPE_CHECKING:
    from sweep.analysis.tables import Table

_NARROWEST = 24
"""Text is not wrapped to fewer columns."""


def printable(text: str, encoding: str | None) -> str:
    """With "?" for control characters: names from users' files must not steer a terminal."""
    text, encoding = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text), encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def _write(text: str, stream: TextIO) -> None:
    print(printable(text, stream.encoding), file=stream, flush=True)


def show(text: str = "") -> None:
    """Print a line of results on stdout."""
    _write(text, sys.stdout)


def complain(text: str) -> None:
    """Print a notice, an error or a line of progress on stderr."""
    with suppress(OSError):  # a terminal that has closed must not keep results from being stored
        _write(without_secrets(text), sys.stderr)


def show_sentences(sentences: Iterable[str]) -> None:
    """Print prose on stdout. In a terminal it wraps between words."""
    for sentence in sentences:
        show(_wrapped(sentence))


def suggest(step: str) -> None:
    """Print the next step. It goes to stderr, so a script finds the result last on stdout."""
    complain(f"Next: {step}")


def command(*words: object) -> str:
    """A command of ours, as it can be typed into a shell."""
    return f"`{shlex.join(['slp-sweep', *map(str, words)])}`"


def _wrapped(sentence: str) -> str:
    if not sys.stdout.isatty():
        return sentence
    width = max(shutil.get_terminal_size().columns, _NARROWEST)
    return textwrap.fill(sentence, width, break_long_words=False, break_on_hyphens=False)


def show_table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for line in table_lines(columns, rows):
        show(line)


def show_titled(table: "Table", with_note: bool = True) -> None:
    show(f"\n{table.title}")
    show_table(table.columns, table.rows)
    show_sentences([table.note] * with_note)


def table_lines(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> Iterator[str]:
    """A table, with numbers aligned right. In a terminal the last column wraps, and in a pipe each
    row is one line."""
    lines = [[str(cell) for cell in row] for row in (columns, *rows)]
    for line in lines:  # a model's name may hold a line break or a tab
        line[:-1] = (cell.replace("\n", "\\n").replace("\t", "\\t") for cell in line[:-1])
    widths = [max(len(line[place]) for line in lines) for place in range(len(columns) - 1)]
    numeric = [any(not isinstance(row[place], str) for row in rows) for place in range(len(widths))]
    indent = sum(widths) + 2 * len(widths)
    room = shutil.get_terminal_size().columns - indent if sys.stdout.isatty() else 0
    for *cells, last in lines:
        padded = [
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(cells, widths, numeric, strict=True)
        ]
        if room >= _NARROWEST:
            last = f"\n{' ' * indent}".join(textwrap.wrap(last, room, break_on_hyphens=False))
        yield "  ".join([*padded, last]).rstrip()
