"""Say why a line is not the TOML that its writer meant."""

import re
import tomllib
from collections.abc import Container

STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^\\]|\\[\s\S])*?"""|"(?:[^"\\\n]|\\.)*"'''
    r"""|'''[\s\S]*?'''|'[^'\n]*'|(?P<comment>#.*)"""
)
_BACKSLASH = "has a backslash, which TOML reads as an escape; write / in paths"
_CHARACTERS = {
    "b": ("a backspace", 8),
    "t": ("a tab", 9),
    "n": ("a newline", 10),
    "f": ("a form feed", 12),
    "r": ("a carriage return", 13),
    "e": ("an escape", 27),
}
_LIKE_A_FILE = re.compile(r"\.[A-Za-z*]\w{0,7}\Z|\A([A-Za-z]:|\.\.?)[\b\t\n\f\r]")

_VALUE = r"[=\[,]\s*[+-]?"
_CAUSES = {
    r"[^\S \t]|[\u200b-\u200d\u2060\ufeff]": (
        "has a non-breaking or invisible space; type a plain one"
    ),
    r"[\u2018\u2019\u201c-\u201e]": 'has curly quotes; write "',
    r"[\u2010-\u2014\u2212]": "has a typographic dash; write -",
    r"\\": _BACKSLASH,
    r"=\s*[+-]?\d+,\d": "has a decimal comma; write a point",
    _VALUE + r"[\d.]+[dD][+-]?\d": "has a Fortran exponent; write e for d, as in 1e-6",
    _VALUE + r"(\.\d|\d+\.(?!\d))": "needs a digit on each side of the point, as in 0.001",
    _VALUE + r"0\d": "has a leading zero; leave it out",
    _VALUE + r"(?!true|false|inf)(?i:true|false|inf)\b": (
        "has capitals; write true, false and inf in lower case"
    ),
    r"(=\s*\[?|,)\s*(?!(true|false|inf)\b)[^\W\d][^\s=,]*\s*([,\]}]|$)": (
        "has text without quotes; put it in quotes"
    ),
    r"^[\w.-]+(:|\s+[^\s=][^=]*$)": "has no = after the name",
}
"""By what marks each in a line without its strings and its comment. The first one counts."""


def toml_hint(line: str) -> str:
    """The tail of a message about a line that TOML refuses."""
    line = line.strip(" \t")
    # A backslash is the one fault that can lie inside a string.
    bare = STRING_OR_COMMENT.sub(
        lambda part: "" if part["comment"] else "\\" if _escapes(part[0]) else '""', line[:1000]
    )
    cause = next((cause for mark, cause in _CAUSES.items() if re.search(mark, bare)), "")
    return f": {line[:80]!r} {cause}".rstrip() if line else ""


def stray_escape(text: str, free_text: Container[str]) -> str | None:
    r"""The fault of valid TOML with a string such as "models\new.nl", in which \n is a newline.

    A value in `free_text` may hold such a character, unless it looks like a file's name.
    """
    for part in STRING_OR_COMMENT.finditer(text):
        if letters := sorted(_escapes(part[0]) & _CHARACTERS.keys()):
            value = tomllib.loads(f"value = {part[0]}")["value"]
            if value not in free_text or _LIKE_A_FILE.search(value):
                number, (name, code) = text.count("\n", 0, part.start()), _CHARACTERS[letters[0]]
                line = text.split("\n")[number].strip()[:80]
                return f"line {number + 1}: {line!r} {_BACKSLASH}, or \\u{code:04X} for {name}"
    return None


def _escapes(part: str) -> set[str]:
    """The characters that follow a backslash, but for a second one."""
    return set(re.findall(r"\\(.)", part)) - {"\\"} if part.startswith('"') else set()
