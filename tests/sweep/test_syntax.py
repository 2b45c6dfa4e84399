"""Private names do not count in a fingerprint, but what each one stands for does."""

import ast
import re

import pytest

from sweep.syntax import SyntaxSummary

FIRST = """
import numpy as _np
_LOW, _HIGH, _late = 1, 2, 3

def _gap(left, right, slack=0):
    return left - right + slack

def _passed(one, two):
    return one - two

def _spread(near, far):
    return near - far

def public(lower, upper, /, width, height):
    total, count = lower - upper, width - height
    squares = [item * total for item in range(count) if (last := item)]
    def inner(step):
        nonlocal total
        total += step
    try:
        inner(last)
    except ValueError as error:
        return error, _np.sum(squares)._asdict(), map(_passed, squares), _spread(**squares)
    return _gap(_LOW, _HIGH, slack=count), max(total, count)

class _Box:
    _late = _late

    def __init__(self):
        self._size, self._mass, self._named, self._seen = 1, 2, 3, 4

    def _density(self):
        return self._mass / self._size, getattr(self, "_named")

class Base:
    def _hook(self): return 1
    def _other(self): return 2
    def run(self): return self._hook()
"""
SECOND = """
from first import _HIGH, Base
_LOW = 5

class Child(Base):
    def _hook(self): return 3

class Stranger:
    def __init__(self, box):
        self._size = box._seen + _LOW + _HIGH
"""


def text(*modules):
    summary = SyntaxSummary()
    for number, source in enumerate(modules):
        summary.add(str(number), ast.parse(source))
    return summary.text()


def renamed(source, names):
    assert all(re.search(rf"\b{name}\b", FIRST) for name in names)
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), source)


@pytest.mark.parametrize(
    "name",
    [
        *("_np", "_LOW", "_HIGH", "_gap", "_Box", "_size", "_seen", "_density", "_hook", "_late"),
        *("left", "lower", "total", "item", "last", "inner", "step", "error"),
    ],
)
def test_a_consistent_renaming_changes_nothing(name):
    names = {name: f"{name}2"}
    assert text(renamed(FIRST, names), renamed(SECOND, names)) == text(FIRST, SECOND)


@pytest.mark.parametrize("name", ["_LOW", "_size"])
def test_nor_does_it_where_another_module_keeps_its_own_of_that_name(name):
    assert text(renamed(FIRST, {name: "_new"}), SECOND) == text(FIRST, SECOND)


@pytest.mark.parametrize(
    "names",
    [
        {"public": "other"},
        {"run": "walk"},
        {"__init__": "__call__"},
        {"_asdict": "_replace"},
        {"max": "min"},
        {"count": "range"},  # which hides the built-in
        {"count": "total"},
        {"_mass": "_size"},
        # Callers may name these.
        {"width": "height", "height": "width"},
        {"one": "two", "two": "one"},
        {"near": "far", "far": "near"},
        # The second module uses these.
        {"_LOW": "_HIGH", "_HIGH": "_LOW"},
        {"_hook": "_other", "_other": "_hook"},
        {"_seen": "_mass", "_mass": "_seen"},
    ],
    ids=str,
)
def test_a_renaming_that_can_change_the_meaning_shows(names):
    assert text(renamed(FIRST, names), SECOND) != text(FIRST, SECOND)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("left - right", "right - left"),
        ("_gap(left, right,", "_gap(right, left,"),
        ("right, slack=0):\n    return left - right + slack", "slack, x=0):\n return left-slack+x"),
        ("_LOW, _HIGH, _late =", "_HIGH, _LOW, _late ="),
        ("_LOW, _HIGH, _late =", "_LOW, _HIGH, _early ="),
        ("_gap(_LOW, _HIGH", "_gap(_HIGH, _LOW"),
        ("total, count =", "count, total ="),
        ("item * total", "item * count"),
        ("nonlocal total", "global total"),
        ("self._mass / self._size", "self._size / self._mass"),
        ("self._named, self._seen", "self._other, self._seen"),
        ("upper, /, width", "upper, width"),
    ],
)
def test_another_name_in_one_place_shows(old, new):
    assert FIRST.count(old) == 1
    assert text(FIRST.replace(old, new), SECOND) != text(FIRST, SECOND)


def test_patterns_that_are_false_in_different_ways_differ():
    assert text("match x:\n case None: pass") != text("match x:\n case False: pass")
