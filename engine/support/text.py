"""Read files and numbers as people save and type them."""

import codecs
import gzip
import math
import re
import tomllib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from engine.support.errors import InputError, located
from engine.support.hints import STRING_OR_COMMENT, stray_escape, toml_hint
from engine.support.toml_keys import check_keys

MEBIBYTE = 2**20
TEXT_LIMIT = 32 * MEBIBYTE

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.ASCII)


def read_bytes(path: Path, limit: int = TEXT_LIMIT) -> bytes:
    """A file's content, unpacked if its name ends in .gz, and never more than `limit` bytes."""
    too_large = InputError(f"{path}: larger than the limit of {limit // MEBIBYTE} MiB")
    content = bytearray()
    try:
        if path.stat().st_size > limit:
            raise too_large
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            while chunk := file.read(MEBIBYTE):
                content += chunk
                if len(content) > limit:
                    raise too_large
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: damaged gzip data ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    return bytes(content)


def encoding_of(content: bytes) -> str:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, declare."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if len(content) >= 2 and (content[0] == 0) != (content[1] == 0):
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(content: bytes) -> str:
    """Text with plain line ends, and a replacement character for what is in a legacy code page."""
    text = content.decode(encoding_of(content), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def without_comments(text: str, syntax: re.Pattern[str] = STRING_OR_COMMENT) -> str:
    """`syntax` matches a comment as the group of that name, and whatever may hold a mere #."""
    return syntax.sub(lambda part: "" if part["comment"] else part[0], text)


def read_text(path: Path, comments: re.Pattern[str] | None = STRING_OR_COMMENT) -> str:
    """A legacy code page cannot be known, so it is refused outside comments."""
    content = read_bytes(path)
    text, encoding = decode(content), encoding_of(content)
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        bare = without_comments(text, comments) if comments else text
        if (place := bare.find("\N{REPLACEMENT CHARACTER}")) >= 0:
            line = bare.count("\n", 0, place) + 1
            raise InputError(
                f"{path}: line {line}: not {encoding} text; save the file as UTF-8"
            ) from None
    return text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with located(path):
        return parse_toml(text)


def parse_toml(text: str) -> dict[str, Any]:
    check_keys(text)
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError("lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(f"not valid TOML: {error}{toml_hint(line)}") from None
    if fault := stray_escape(text, set(_arguments_in(table))):
        raise InputError(fault)
    return table


def _arguments_in(table: dict[str, Any]) -> Iterator[str]:
    """All text under a key `arguments`. It goes to the user's own code, so it may be anything."""
    waiting: list[tuple[object, bool]] = [(table, False)]
    while waiting:
        value, is_argument = waiting.pop()
        if isinstance(value, dict):
            waiting += [(v, is_argument or k.lower() == "arguments") for k, v in value.items()]
        elif isinstance(value, list):
            waiting += [(each, is_argument) for each in value]
        elif is_argument and isinstance(value, str):
            yield value


def unquoted(word: str) -> str:
    """Without the quotes around it. Within them a doubled quote stands for one, as in AMPL."""
    if len(word) >= 2 and word[0] == word[-1] and word[0] in "\"'":
        return word[1:-1].replace(2 * word[0], word[0])
    return word


def parse_number(value: object) -> float:
    """A number, given as one or as text. NaN is not one."""
    if isinstance(value, str):
        word = value.strip().lower().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(word):
            return float(word.replace("d", "e"))
        if re.fullmatch(r"[+-]?[\d.]*,[\d.,]+(e[+-]?\d+)?", word):
            raise InputError(f"{value!r} is ambiguous: write a decimal point and no comma")
    elif not isinstance(value, bool) and hasattr(value, "__float__"):
        try:
            if not math.isnan(number := float(value)):
                return number
        except (OverflowError, TypeError):
            pass
    raise InputError(f"{repr(value)[:80]} is not a number")
