"""The recipes in docs/architecture.md, followed on a copy of the engine."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import engine
import sweep
from tests.engine.nl_writer import sample
from tests.mutants import mutated_engine
from tests.support import ROOT, command, dataset, write

CONTROL = 'Control("latecount", "stop", Count(), 0, meaning="Iteration that is late enough."),'
FUNCTION = """
def late(now):
    return now.iteration >= now.controls["latecount"]
"""
LINE = 'StopTest(name="late", statuses=ANY, holds=late, needs="latecount", meaning="it is late"),'
SPEC = """
models = ["builtin:hs1"]
labels = true
[fixed]
validationtarget_k = 1e9
[grid]
latecount = [0, 3, 5]
"""


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The environment of an engine with one more control and, ahead of the others, one more stop
    test. Neither file has a kernel, so nothing is compiled."""
    folder = tmp_path_factory.mktemp("extended")
    environment = mutated_engine(folder, "controls/table.py", "TABLE = (", f"TABLE = ({CONTROL}")
    stops = folder / "engine" / "convergence" / "stops.py"
    text = stops.read_text(encoding="utf-8")
    write(stops, text.replace("STOP_TESTS = (", f"{FUNCTION}\nSTOP_TESTS = ({LINE}"))
    return environment | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


def output(environment, *words):
    result = command(*words, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def results(extended, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    spec = write(folder / "spec.toml", SPEC)
    output(extended, "run", spec, "--out", folder / "out", "--workers", 0)
    return folder / "out"


@pytest.fixture
def runs(results):
    return {run["latecount"]: run for run in dataset(results, "runs").to_pylist()}


def test_a_new_control_reaches_help_and_docs(extended):
    assert "Iteration that is late enough." in output(extended, "controls")
    script = "from tests.generated_docs import TABLES; print(TABLES['stop controls']())"
    docs = subprocess.check_output([sys.executable, "-c", script], env=os.environ | extended)
    assert b"| `latecount` | 0 |" in docs


def test_a_new_control_changes_no_id_while_it_is_at_its_default(extended, results, runs, tmp_path):
    spec = write(tmp_path / "spec.toml", SPEC.partition("[grid]")[0])
    (before,) = sweep.run(spec, tmp_path / "before", workers=0).runs.to_pylist()
    assert (runs[0]["setting"], runs[0]["path"]) == (before["setting"], before["path"])
    assert len({run["setting"] for run in runs.values()}) == 3
    compared = command("diff", tmp_path / "before", results, env=extended)
    assert "The one run agrees. 2 more are only in" in compared.stdout


def test_folders_from_before_a_new_control_still_open(extended, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "stored")
    results, baseline = stored / "results", stored / "baseline"
    setting = dataset(results, "runs")["setting"][0].as_py()
    output(extended, "report", results)
    output(extended, "explain", results, "--model", "haverly1", "--setting", setting)
    assert "All 9 runs agree." in output(extended, "diff", results, baseline)
    assert "All 9 runs agree." in output(extended, "check", baseline, "--judge-only")


def test_a_new_stop_test_fires_where_it_holds_and_is_on(runs):
    for count in (3, 5):
        run = runs[count]
        assert (run["stop"], run["iterations"], run["converged"]) == ("late", count, True)
        assert run["label"] == "too_early"
    without = engine.solve("builtin:hs1", validationtarget_k=1e9)
    assert (runs[0]["stop"], runs[0]["iterations"]) == (without.stop, without.iterations)


def test_a_new_stop_test_is_vetoed_like_any_other(extended):
    solved = json.loads(output(extended, "solve", "builtin:hs1", "--set", "latecount=3", "--json"))
    assert (solved["stop"], solved["optimal"]) == ("late", True)
    assert solved["iterations"] > 3


def test_a_new_stop_test_is_explained_and_reported(extended, results, runs):
    words = "explain", results, "--model", "hs1", "--setting", runs[3]["setting"]
    explained = output(extended, *words)
    assert "Stopped by late after 3 iterations: it is late." in explained
    assert "late proposes a stop" in explained
    output(extended, "report", results)
    assert '[3,"late",1]' in (results / "report.html").read_text(encoding="utf-8")


def test_ampl_hears_that_a_new_stop_test_solved_the_model(extended, tmp_path):
    stub = write(tmp_path / "stub.nl", sample().decode())
    assert ": late (it is late)" in output(extended, stub, "-AMPL", "latecount=1")
    assert "\nobjno 0 0\n" in (tmp_path / "stub.sol").read_text()


def test_an_engine_without_the_test_still_reads_its_stops(results, runs, cli):
    assert "Stops: late 2, " in cli("status", results).out
    assert "Stopped by late after 3" in sweep.explain(results, "hs1", runs[3]["setting"])
    sweep.report(results)
    assert '[3,"late",1]' in (results / "report.html").read_text(encoding="utf-8")
