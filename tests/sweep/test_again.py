"""A results folder in place of a spec."""

import json
import math
import shutil
import warnings
from collections import Counter

import pytest

import engine
import sweep
from engine import InputError
from engine.model.nl.writer import nl_text
from sweep.analysis.current import Current
from tests.snapshots import commit_keys
from tests.support import ROOT, write
from tests.sweep.planted import halving

SPEC = """
models = ["mine.nl", "parts.py:model"]
reference = "best.solu"
callback = "parts.py:test"
solver = ["slp", "ipopt"]
controls = "tuned.toml"
labels = true
[grid]
ipopt.mu_strategy = ["monotone", "adaptive"]
[sample]
n = 2
atol_a = { log = [1e-8, 1] }
[[setting]]
timelimit = inf
"""
PARTS = """
import engine
def model():
    return engine.load("builtin:hs5")
def test(state):
    return 0
"""


def as_of_an_earlier_format(folder):
    commit_keys(folder, spec_table="{}")


def test_a_folder_is_run_again_when_its_project_is_gone(tmp_path, cli):
    project = tmp_path / "project"
    write(project / "mine.nl", nl_text(engine.load("builtin:hs71"), [1, 5, 5, 1]))
    write(project / "parts.py", PARTS)
    write(project / "best.solu", "=opt= mine 17.014")
    write(project / "tuned.toml", 'validationtarget_k = 1e-3\n"ipopt.mu_init" = 0.5')
    sweep.run(write(project / "spec.toml", SPEC), project / "out", workers=0)
    first = shutil.move(project / "out", tmp_path / "first")
    shutil.rmtree(project)

    ending = cli("run", first, "--out", tmp_path / "second", "--workers", 0)
    assert (ending.code, "Notice" in ending.err) == (0, False)
    runs = sweep.run(tmp_path / "second", tmp_path / "third", workers=0).runs
    same = sweep.diff(first, tmp_path / "third")
    assert same and not same.notes and len(same.runs) == runs.num_rows > 10
    assert set(runs["validationtarget_k"].to_pylist()) == {1e-3}
    assert set(runs["reference"].to_pylist()) == {17.014, None}
    assert json.loads((tmp_path / "third" / "manifest.json").read_text())["callback"]

    as_of_an_earlier_format(first)
    with pytest.raises(InputError, match=r"first: .* kept no copy of tuned.toml; run the spec's"):
        sweep.run(first, tmp_path / "fourth", workers=0)
    assert not (tmp_path / "fourth").exists()


def test_only_the_last_spec_is_repeated(tmp_path):
    for model, count in (("hs5", 2), ("hs6", 3)):
        spec = {"models": f"builtin:{model}", "fixed": {"xcount": count, "timelimit": math.inf}}
        sweep.run(spec, tmp_path / "a", workers=0)
    for name in ("new", "old"):
        with pytest.warns(match="a: it also holds runs of earlier specs"):
            runs = sweep.run(tmp_path / "a", tmp_path / name, workers=0).runs
        assert runs.select(["model", "xcount"]).to_pylist() == [{"model": "hs6", "xcount": 3}]
        as_of_an_earlier_format(tmp_path / "a")


def test_a_calibration_is_repeated_with_the_budget_that_the_command_gave(tmp_path, cli):
    sweep.calibrate(halving(6, calibrate={"points": 4}), tmp_path / "a", workers=0)
    here = ("--workers", 0)
    assert cli("calibrate", tmp_path / "a", "--out", tmp_path / "b", "--budget", 1, *here).code == 0
    expected = (tmp_path / "b" / "calibration.json").read_text()
    assert expected != (tmp_path / "a" / "calibration.json").read_text()
    for name in ("new", "old"):
        sweep.calibrate(tmp_path / "b", tmp_path / name, workers=0)
        assert (tmp_path / name / "calibration.json").read_text() == expected
        as_of_an_earlier_format(tmp_path / "b")


def test_a_baseline_is_repeated_with_what_was_accepted_since(tmp_path):
    sweep.record({"models": "builtin:hs5", "grid": {"xcount": [2, 3]}}, tmp_path / "a", workers=0)
    for controls in ({"newtondamping": 1}, {"preset": "plain"}):
        sweep.check(tmp_path / "a", controls, update=True)
    sweep.run(tmp_path / "a", tmp_path / "b", workers=0)
    sweep.record(tmp_path / "b", tmp_path / "c", workers=0)
    same = sweep.diff(tmp_path / "a", tmp_path / "c")
    assert same and not same.notes

    as_of_an_earlier_format(tmp_path / "a")
    with pytest.warns(match="2 of 2 settings are not as stored"):
        sweep.run(tmp_path / "a", tmp_path / "d", workers=0)


@pytest.mark.parametrize("number", range(2, 8))
def test_a_folder_of_an_earlier_format_is_run_again(tmp_path, number):
    """That of format 1 names a file of controls, which it does not hold."""
    stored = ROOT / "tests" / "stored" / f"format-{number}" / "results"
    with warnings.catch_warnings(record=True, action="always") as said:
        sweep.run(stored, tmp_path, workers=0)
    notices = " ".join(str(each.message) for each in said)
    assert number == 7 or "made by other versions, so the results may" in notices
    assert ("backtrack no longer has any effect" in notices) == (number == 2)
    then, now = (
        Counter(m for rows in Current(each).batches("runs", ["model"]) for m in rows[0].to_pylist())
        for each in (stored, tmp_path)
    )
    assert now == then and then


def test_what_is_no_results_folder_is_refused(tmp_path, cli):
    (tmp_path / "empty").mkdir()
    ending = cli("run", tmp_path / "empty", "--out", tmp_path / "out")
    assert ending.code == 2 and "empty: " in ending.err
    sweep.run({"models": "builtin:hs5"}, tmp_path / "a", workers=0)
    with pytest.raises(
        InputError, match="a: a folder is run again as it is, so leave `models` out"
    ):
        sweep.run(tmp_path / "a", tmp_path / "out", models="builtin:hs6")
