"""Refuse dotted keys before tomllib sees them, since its memory grows as the square of a key's
parts, and by a kilobyte for each."""

import re

from engine.support.errors import InputError

_PARTS_OF_A_KEY, _PARTS_IN_ALL = 16, 100_000

# A string that is never closed matches too, so that no text is searched twice.
_PART = re.compile(r"""[A-Za-z0-9_-]++|"(?:[^"\\\n]++|\\.?)*+"?+|'[^'\n]*+'?+""")
_NEXT = rf"[ \t]*+\.[ \t]*+(?:{_PART.pattern})"
_TOKEN = re.compile(
    r"#.*"
    r'|"""(?:[^"\\]++|\\[\s\S]?|"{1,2}+(?=[^"]))*+"{0,5}'
    r"|'''[\s\S]*?(?:'{3,5}|\Z)"
    # A number or a time has one dot at most, so only a key has a third part.
    rf"|(?:{_PART.pattern})(?:{_NEXT}(?P<deep>(?:{_NEXT}){{1,{_PARTS_OF_A_KEY - 1}}})?)?"
)


def check_keys(text: str) -> None:
    total = 0
    for token in _TOKEN.finditer(text):
        if not token["deep"]:
            continue
        parts = len(_PART.findall(token[0]))
        total += parts
        if parts > _PARTS_OF_A_KEY:
            cause = f"has more than {_PARTS_OF_A_KEY} dotted parts"
        elif total > _PARTS_IN_ALL:
            cause = f"takes the keys of three or more parts past {_PARTS_IN_ALL:,} parts in all"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise InputError(f"line {line}: the key that begins {token[0][:30]!r} {cause}")
