"""Say why a line is not the TOML that its writer meant."""

import re

STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^\\]|\\[\s\S])*?"""|"(?:[^"\\\n]|\\.)*"'''
    r"""|'''[\s\S]*?'''|'[^'\n]*'|(?P<comment>#.*)"""
)
BACKSLASH = "has a backslash, which TOML reads as an escape; write / in paths"

_VALUE = r"[=\[,]\s*[+-]?"
_CAUSES = {
    r"[^\S \t]|[\u200b-\u200d\u2060\ufeff]": (
        "has a non-breaking or invisible space; type a plain one"
    ),
    r"[\u2018\u2019\u201c-\u201e]": 'has curly quotes; write "',
    r"[\u2010-\u2014\u2212]": "has a typographic dash; write -",
    r"\\": BACKSLASH,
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


def line_of_stray_escape(text: str) -> int | None:
    r"""Where valid TOML has a string such as "models\b.nl", in which \b is a control character."""
    for part in STRING_OR_COMMENT.finditer(text):
        if _escapes(part[0]) & set("btnfre"):
            return text.count("\n", 0, part.start()) + 1
    return None


def _escapes(part: str) -> set[str]:
    """The characters that follow a backslash, but for a second one."""
    return set(re.findall(r"\\(.)", part)) - {"\\"} if part.startswith('"') else set()
