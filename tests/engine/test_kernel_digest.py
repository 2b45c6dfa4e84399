"""What has a kernel compiled anew. Helpers stand in for kernels, since they compile nothing yet."""

import importlib
import sys
from pathlib import Path

import pytest

from engine.support.kernel_digest import digest
from tests.support import write

SOURCES = {
    "toy_constants": "BASE = 2\nLIMIT = BASE * 1.0\nOTHER = 5\nUNUSED = 7\nPAIR = (1, 0.0)\n",
    "toy_parts": '''
from typing import NamedTuple
import numpy as np
from engine.support.kernel import helper, lean
from toy_constants import LIMIT

TABLE = np.arange(2000)

class Span(NamedTuple):
    """From and to."""
    low: float
    high: float

class Given(NamedTuple):
    span: Span

class Made(NamedTuple):
    first: float
    second: float = 8.5

@helper
def capped(x: float, slack: float = 0.25) -> float:
    return min(x, LIMIT) + slack + TABLE[1000] + Made(x).second
''',
    "toy_main": '''
from math import floor as rounded
import toy_constants, toy_parts
from engine.support.kernel import helper
from toy_constants import PAIR
from toy_parts import Given

@helper
def main(given: Given) -> float:
    """It adds."""
    x = given.span.low  # a remark
    if x > 0:
        x = toy_parts.capped(x) if x > 1 else x
    return rounded(x) + toy_constants.OTHER + sum([PAIR[1] for _ in range(3)])

def plain():
    return 10
''',
}


@pytest.fixture
def imported(tmp_path_factory, monkeypatch):
    def load(old="", new=""):
        assert not old or "".join(SOURCES.values()).count(old) == 1
        folder = tmp_path_factory.mktemp("toy")
        for name, source in SOURCES.items():
            write(folder / f"{name}.py", source.replace(old, new))
        monkeypatch.syspath_prepend(folder)
        try:
            return importlib.import_module("toy_main")
        finally:
            for name in SOURCES:
                del sys.modules[name]

    return load


def digest_of(module):
    return digest(module.main.dispatcher)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("  # a remark", "\n\n    # another\n"),
        ("It adds.", "It sums\n    up."),
        ('    """It adds."""\n', ""),
        ("From and to.", "An interval."),
        ("capped(x) if x > 1 else x", "capped(\n x,\n) if (x\n> 1) else (\nx)"),
        ("return 10", "return 11"),
        ("UNUSED = 7", "UNUSED = 8"),
    ],
)
def test_what_cannot_change_a_kernel_does_not_count(imported, old, new):
    assert digest_of(imported(old, new)) == digest_of(imported())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x > 0", "x >= 0"),
        ("min(x,", "max(x,"),
        ("BASE = 2", "BASE = 3"),
        ("BASE * 1.0", "BASE * 1"),
        ("OTHER = 5", "OTHER = 6"),
        ("(1, 0.0)", "(1, -0.0)"),
        ("arange(2000)", "arange(2000); TABLE[1000] = 0"),
        ("floor as", "ceil as"),
        ("from math import floor", "from numpy import floor"),
        ("= 0.25", "= 0.5"),
        ("= 8.5", "= 9.5"),
        ("low: float\n    high: float", "high: float\n    low: float"),
        ("low: float", "low: int"),
        ("@helper\ndef capped", "@lean\ndef capped"),
    ],
)
def test_what_can_does(imported, old, new):
    assert digest_of(imported(old, new)) != digest_of(imported())


def test_code_that_is_running_is_not_taken_for_that_in_its_edited_file(imported):
    module = imported()
    write(Path(module.__file__), SOURCES["toy_main"].replace("x > 0", "x > 9"))
    assert digest_of(module) != digest_of(imported("x > 0", "x > 9"))


@pytest.mark.parametrize("use", ["plain()", "(toy_parts if x else toy_constants).LIMIT"])
def test_a_value_whose_changes_could_be_missed_is_refused(imported, use):
    with pytest.raises(TypeError, match="a kernel cannot use"):
        digest_of(imported("rounded(x)", use))
