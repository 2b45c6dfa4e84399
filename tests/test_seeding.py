"""Which tests share a process differs from run to run, and must not change their examples."""

import importlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import write


@pytest.mark.skipif(not settings.default.derandomize, reason="examples are drawn anew")
def test_examples_do_not_depend_on_what_has_been_imported(tmp_path, monkeypatch):
    seen = []

    @settings(max_examples=300)
    @given(st.integers(10**6, 10**7))
    def draw(number):
        seen[-1].append(number)

    monkeypatch.syspath_prepend(write(tmp_path / "latecomer.py", "NUMBER = 7654321").parent)
    for module in ("engine", "latecomer"):
        importlib.import_module(module)
        seen.append([])
        draw()
    assert seen[0] == seen[1]
