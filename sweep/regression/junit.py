"""Write JUnit XML a test case at a time."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_ESCAPES = {
    "&": "&amp;",
    "<": "&lt;",
    ">": "&gt;",
    '"': "&quot;",
    "\r": "&#13;",
    "\n": "&#10;",
    "\t": "&#09;",
}
_FORBIDDEN = r"\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"
"""All that XML 1.0 leaves out of its production `Char`. Not even a reference may stand for one."""
_SPECIAL_IN_TEXT = re.compile(rf"[&<>\r{_FORBIDDEN}]")
_SPECIAL_IN_ATTRIBUTES = re.compile(rf'[&<>"\r\n\t{_FORBIDDEN}]')


class JunitFailure(NamedTuple):
    message: str
    kind: str
    text: str = ""


JunitCase = tuple[str, str, JunitFailure | None]
"""A test case's class name, its own name, and its failure if it has one."""


def write_suite(
    path: str | os.PathLike[str], tests: int, failures: int, cases: Iterable[JunitCase], output: str
) -> None:
    """Write a file with one suite of these cases. `tests` and `failures` are their counts."""
    target = Path(os.path.expanduser(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("w", encoding="utf-8") as file:
        file.write(
            "<?xml version='1.0' encoding='utf-8'?>\n<testsuites>"
            f'<testsuite tests="{tests}" failures="{failures}" errors="0" name="slp-sweep">'
        )
        file.writelines(_case(*each) for each in cases)
        file.write(f"<system-out>{_text(output)}</system-out></testsuite></testsuites>")


def _case(group: str, name: str, failure: JunitFailure | None) -> str:
    start = f'<testcase classname="{_attribute(group)}" name="{_attribute(name)}"'
    if failure is None:
        return f"{start} />"
    end = f">{_text(failure.text)}</failure>" if failure.text else " />"
    attributes = f'message="{_attribute(failure.message)}" type="{_attribute(failure.kind)}"'
    return f"{start}><failure {attributes}{end}</testcase>"


def _text(text: str) -> str:
    return _SPECIAL_IN_TEXT.sub(_escaped, text)


def _attribute(text: str) -> str:
    return _SPECIAL_IN_ATTRIBUTES.sub(_escaped, text)


def _escaped(match: re.Match[str]) -> str:
    """The reference for a special character, or "?" for a forbidden one."""
    return _ESCAPES.get(match[0], "?")
