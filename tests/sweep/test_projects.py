"""Models that code builds from data: what is stored is the model, so nothing is ever stale."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import duckdb
import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

import sweep
from engine import InputError, Notice
from sweep.spec.reader import read_spec
from sweep.store.folder import Folder
from tests.support import COMMAND, ROOT, assert_same_results, dataset, wait_until, write

PLANT = """
from pathlib import Path
import engine
from .prices import FACTOR

def build(site, periods=1):
    model = engine.Model()
    level = model.variable("level", start=0)
    model.constrain(level >= FACTOR * periods * float(Path(site).read_text()), "least")
    model.minimize(level**2)
    return model
"""
SPEC = """
[[family]]
model = "plant/model.py:build"
arguments = { site = "data/*.csv", periods = [1, 2] }
[grid]
xcount = [2, 3]
"""
NORTH, SOUTH = (f"model:build(periods=1,site=data/{site}.csv)" for site in ("north", "south"))


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    write(folder / "plant" / "model.py", PLANT)
    write(folder / "plant" / "prices.py", "FACTOR = 1")
    write(folder / "data" / "north.csv", "3")
    write(folder / "data" / "south.csv", "5")
    write(folder / "spec.toml", SPEC)
    return folder


def run(project, out="out", **options):
    return sweep.run(project / "spec.toml", project / out, workers=0, **options)


def objectives(results):
    return sorted({round(value) for value in results.runs["objective"].to_pylist()})


def test_an_edited_data_file_is_refused_and_then_refreshed_alone(project, cli):
    before = run(project).runs.to_pylist()
    write(project / "data" / "north.csv", "4")
    write(project / "spec.toml", SPEC.replace("[2, 3]", "[2, 3, 4]"))
    words = "run", project / "spec.toml", "--out", project / "out", "--workers", 0
    refused = cli(*words)
    assert (refused.code, NORTH in refused.err, SOUTH in refused.err) == (2, True, False)
    assert "--refresh" in refused.err
    assert "To do: 8 runs on 4 paths" in cli(*words, "--refresh", "--dry-run").out
    assert sweep.load(project / "out").runs.to_pylist() == before

    assert "8 runs to do on 4 paths (4 were done before)" in cli(*words, "--refresh").err
    after = sweep.load(project / "out")
    assert objectives(after) == [16, 25, 64, 100]
    assert all(each in after.runs.to_pylist() for each in before if "south" in each["model"])
    run(project, "whole")
    assert_same_results(project / "out", project / "whole")
    assert len(os.listdir(project / "out" / "models")) == 4
    assert sorted(pq.read_table(project / "out" / "points")["x"].to_pylist())[0] == [4]
    assert after.point(NORTH, after.runs["setting"][0].as_py(), by_name=True) == {"level": 4}


def test_a_baseline_holds_its_data_and_check_says_when_the_source_has_changed(project, cli):
    sweep.record(project / "spec.toml", project / "baseline", workers=0)
    project = project.rename(project.with_name("moved"))
    baseline = project / "baseline"
    write(project / "plant" / "model.py", PLANT + "# a comment changes no model")
    assert cli("check", baseline, "--workers", 0).out.endswith(".\nAll 8 runs agree.\n")

    write(project / "data" / "south.csv", "6")
    checked = cli("check", baseline, "--workers", 0, "--junit", project / "junit.xml")
    assert (checked.code, SOUTH in checked.out, NORTH in checked.out) == (1, True, False)
    assert "now builds something else" in checked.out
    assert "agree" not in checked.out
    assert len(list(ElementTree.parse(project / "junit.xml").iter("failure"))) == 2
    assert len(sweep.check(baseline, update=True).edited) == 2
    assert objectives(sweep.load(baseline)) == [9, 36, 144]

    write(project / "plant" / "prices.py", "FACTOR = 2")
    assert len(sweep.check(baseline).edited) == 4
    shutil.rmtree(project / "data")
    assert (checked := sweep.check(baseline, update=True))
    assert "Only the stored copy" in checked.notes[0]
    assert objectives(sweep.load(baseline)) == [9, 36, 144]


def test_check_says_when_an_nl_file_has_changed(tmp_path):
    stored = ROOT / "tests" / "stored" / "format-1" / "sample.nl"
    file = shutil.copy(stored, tmp_path / "m.nl")
    sweep.record({"models": {"mine": file}}, tmp_path / "baseline", workers=0)
    assert sweep.check(tmp_path / "baseline")
    write(
        tmp_path / "m.col",
        "\n".join(map(str, range(int(file.read_text().split("\n")[1].split()[0])))),
    )
    assert sweep.check(tmp_path / "baseline", update=True).edited == ["mine"]
    assert sweep.check(tmp_path / "baseline")


def test_a_module_that_a_notebook_has_imported_is_built_as_it_is_now(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    prices = project / "plant" / "prices.py"
    importlib.import_module("plant.model")
    try:
        times = prices.stat()
        write(prices, "FACTOR = 2")
        os.utime(prices, ns=(times.st_atime_ns, times.st_mtime_ns))
        assert objectives(run(project)) == [36, 100, 144, 400]
    finally:
        for name in ("plant", "plant.model", "plant.prices"):
            del sys.modules[name]


@pytest.mark.parametrize("afterwards", ["edited", "restored"])
@pytest.mark.slow
def test_a_refresh_may_be_interrupted_between_any_two_files(project, monkeypatch, afterwards):
    """The models are built once here, to save a process each time."""
    from sweep.execution.observer import Observer
    from sweep.execution.runner import run_spec

    def sweep_into(out, spec):
        run_spec(spec, project / out, 0, None, True, Observer(), refresh=True)
        return sweep.load(project / out)

    specs = {"restored": read_spec(project / "spec.toml")}
    write(project / "data" / "north.csv", "4")
    specs["edited"] = read_spec(project / "spec.toml")
    before = sweep_into("old", specs["restored"]).runs.to_pylist()
    kept = [row for row in before if "south" in row["model"]]
    sweep_into("whole", specs[afterwards])
    publish = Folder.publish
    for files in range(100):
        out, left = shutil.copytree(project / "old", project / f"cut{files}"), [None] * files

        def interrupted(*arguments, left=left):
            if not left:
                raise KeyboardInterrupt
            left.pop()
            publish(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(Folder, "publish", interrupted)
            try:
                sweep_into(out, specs["edited"])
                break
            except KeyboardInterrupt:
                pass
        cut = sweep.load(out)
        assert [row for row in cut.runs.to_pylist() if "south" in row["model"]] == kept
        assert cut.traces.num_rows == sum(cut.runs["iterations"].to_pylist())
        sweep_into(out, specs[afterwards])
        assert_same_results(out, project / "whole")
    assert 8 < files < 99


def test_a_changed_reference_is_stale_too(tmp_path):
    spec = {"models": "builtin:hs6", "reference": write(tmp_path / "best.solu", "=opt= hs6 1")}
    sweep.run(spec, tmp_path / "out", workers=0)
    write(tmp_path / "best.solu", "=opt= hs6 2")
    with pytest.raises(InputError, match="the reference of model hs6 has changed"):
        sweep.run(spec, tmp_path / "out", workers=0)
    refreshed = sweep.run(spec, tmp_path / "out", workers=0, refresh=True)
    assert refreshed.runs["reference"].to_pylist() == [2]


def test_what_has_left_the_spec_stays_stored_but_out_of_rankings_and_reports(tmp_path, cli):
    def sweep_of(models, grid):
        spec = write(tmp_path / "spec.toml", f"models = {models}\n[grid]\n{grid}")
        return cli("run", spec, "--out", tmp_path / "out", "--workers", 0)

    first = ["builtin:hs1", "builtin:hs5", "builtin:hs71"], "xcount = [2, 3]\ndamp = [0.9]"
    assert "Left out" not in sweep_of(*first).err
    second = sweep_of(["builtin:hs1", "builtin:hs5"], "xcount = [3]\ndamp = [0.9, 1]")
    notice = "Left out of rankings and reports: 4 stored runs, of 1 model and 1 setting no longer"
    assert notice in second.err
    ranked = [line.split() for line in second.out.split("\n") if "  damp=" in line]
    assert [(row[2], row[-1]) for row in ranked] == [("2", "damp=1"), ("2", "damp=0.9")]
    assert "xcount" not in second.out
    assert sweep.load(tmp_path / "out").runs.num_rows == 8
    assert notice in cli("status", tmp_path / "out").out
    sweep.report(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert notice in page
    assert "of 2 models and 2 settings, 4 runs" in page
    assert '"hs71"' not in page
    assert "0 runs to do" in sweep_of(*first).err


def test_arguments_can_be_queried_beside_runs(project):
    instances = run(project).instances.to_pylist()
    assert instances[0] == {
        "model": NORTH,
        "family": "model:build",
        "periods": 1,
        "site": "data/north.csv",
    }
    assert duckdb.sql(
        f"""select periods, site, round(max(objective)) from '{project}/out/runs/*.parquet'
        join '{project}/out/instances.parquet' using (model) group by all order by all"""
    ).fetchall() == [
        (1, "data/north.csv", 9),
        (1, "data/south.csv", 25),
        (2, "data/north.csv", 36),
        (2, "data/south.csv", 100),
    ]


BUILDERS = """
import ctypes, os, pathlib, sys, time
import engine

level = engine.load("builtin:hs6")
globals()["made" + "_late"] = lambda: engine.load("builtin:hs5")

def several():
    return {"a": level, ("b", 2): lambda: level, "c": None}

def unordered():
    model = engine.Model()
    model.minimize(sum(model.variable(name) ** 2 for name in set("abcdefghijklmnop")))
    return model

def moody(mood):
    print("building")
    if mood == "raises":
        raise KeyError("no data")
    if mood == "exits":
        sys.exit(3)
    if mood == "crashes":
        ctypes.string_at(0)
    if mood == "hangs":
        ctypes.PyDLL(None).sleep(1000)
    if mood == "waits":
        pathlib.Path("pid").write_text(str(os.getpid()))
        time.sleep(1000)
    return level
"""


def test_a_builder_that_raises_crashes_or_hangs_costs_only_its_model(tmp_path, capfd):
    file = write(tmp_path / "b.py", BUILDERS)
    moods = ["crashes", "calm", "hangs", "raises", "exits", "glad"]
    spec = {
        "models": [f"{file}:{name}" for name in ("level", "made_late", "several")],
        "family": [{"model": f"{file}:moody", "arguments": {"mood": moods}}],
        "watchdog": 2,
    }
    runs = sweep.run(spec, tmp_path / "out", workers=0).runs.to_pylist()
    assert [run["model"] for run in runs if run["converged"]] == [
        "b:level",
        "b:made_late",
        "b:moody(mood=calm)",
        "b:moody(mood=glad)",
        "b:several/a",
        "b:several/b,2",
    ]
    errors = {run["model"]: run["error"] for run in runs if run["stop"] == "failed"}
    causes = {
        "b:moody(mood=crashes)": "crashed its process (Segmentation fault)",
        "b:moody(mood=exits)": "line 21: SystemExit: 3",
        "b:moody(mood=hangs)": "hung: no model after 2 s",
        "b:moody(mood=raises)": "b.py: line 19: KeyError: 'no data'",
        "b:several/c": "not NoneType",
    }
    assert errors.keys() == causes.keys()
    assert [name for name in causes if causes[name] not in errors[name]] == []
    assert capfd.readouterr().out == ""


def test_a_file_that_crashes_when_it_is_run_costs_only_its_family(tmp_path):
    file = write(tmp_path / "b.py", "import os\nos._exit(7)")
    other = write(tmp_path / "c.py", BUILDERS)
    families = [{"model": f"{file}:f", "arguments": {"n": range(50)}}, {"model": f"{other}:level"}]
    *lost, last = read_spec({"family": families}).models
    assert {each.error for each in lost} == {f"{file}:f: it crashed its process (exit code 7)"}
    assert (len(lost), last.error) == (50, None)


def test_a_builder_that_walks_a_set_builds_the_same_model_each_time(tmp_path):
    spec = {"models": f"{write(tmp_path / 'b.py', BUILDERS)}:unordered"}
    assert read_spec(spec).models[0].digest == read_spec(spec, refresh=True).models[0].digest


def test_results_outlive_a_builder_that_fails_later(project, cli):
    before = run(project).runs
    (project / "plant" / "prices.py").unlink()
    with pytest.warns(Notice, match="stored runs of .* may be stale: .*No module named"):
        assert run(project, refresh=True).runs == before
    assert cli("run", project / "spec.toml", "--out", project / "out").code == 1
    assert "may be stale: the last build failed" in cli("status", project / "out").out
    assert "Stopped by" in sweep.explain(project / "out", NORTH, before["setting"][0].as_py())


def test_a_killed_driver_takes_its_builder_along(tmp_path):
    write(tmp_path / "b.py", BUILDERS)
    write(tmp_path / "spec.toml", '[[family]]\nmodel = "b.py:moody"\narguments.mood = "waits"')
    with subprocess.Popen([*COMMAND, "run", "spec.toml", "--out", "out"], cwd=tmp_path) as driver:
        pid = tmp_path / "pid"
        builder = psutil.Process(int(wait_until(lambda: pid.exists() and pid.read_text())))
        driver.kill()
    wait_until(lambda: not builder.is_running() or builder.status() == psutil.STATUS_ZOMBIE, 30)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*.csv", "*.tsv", "argument site: 'data/*.tsv' matches no file"),
        ("periods", "period", "model.py:build: cannot be called with period, site: got an unex"),
        ("[1, 2]", "[]", "argument periods: the list of values is empty"),
        ("[1, 2]", '[1, "1"]', "1 and '1' would give the same name"),
        ("[1, 2]", "2026-01-01", "datetime.date(2026, 1, 1) cannot be stored"),
        ("plant/model.py:build", "builtin:hs1", "number 1: its model must be a function"),
        ("arguments", "argument", "did you mean 'arguments'"),
        ("xcount = [2, 3]", "labels = true", "labels stands under [grid], so it counts as part"),
        ("xcount = [2, 3]", 'models = ["a.nl"]', "move it to the top"),
    ],
)
def test_a_family_that_makes_no_sense_is_refused(project, cli, old, new, message):
    spec = write(project / "spec.toml", SPEC.replace(old, new))
    result = cli("run", spec, "--out", project / "out")
    assert (result.code, result.err.count("\n"), (project / "out").exists()) == (2, 1, False)
    assert f"{spec}: " in result.err
    assert message in result.err


def test_text_with_a_star_stays_text_unless_it_looks_like_a_file():
    passed = []
    formulas = ["a*b", "2.5*x", "why?", "(a*b)/c"]
    read_spec(
        {"family": {"model": lambda rule: passed.append(rule), "arguments": {"rule": formulas}}}
    )
    assert passed == formulas


@pytest.mark.slow
def test_the_example_project_is_calibrated_and_checked_without_its_code_data_or_pyomo(
    tmp_path, cli
):
    project = shutil.copytree(ROOT / "experiments" / "blending", tmp_path / "project")
    spec, baseline = project / "sweep.toml", tmp_path / "baseline"
    assert cli("calibrate", spec, "--out", tmp_path / "tuning", "--workers", 0).code == 0
    found = json.loads((tmp_path / "tuning" / "calibration.json").read_text())
    markets = {
        row["model"]: row["market"] for row in sweep.load(tmp_path / "tuning").instances.to_pylist()
    }
    training, held_out = (
        {markets[name] for name in found[part]} for part in ("training", "held_out")
    )
    assert (len(training | held_out), training & held_out, found["failed"]) == (4, set(), [])
    assert cli("report", tmp_path / "tuning").code == 0

    write(spec, 'controls = "../tuning/tuned.toml"\n' + spec.read_text())
    assert cli("record", spec, "--out", baseline, "--workers", 0).code == 0
    runs = dataset(baseline, "runs")
    assert all(runs["converged"].to_pylist())
    assert min(runs["objective"].to_pylist()) > 100
    shutil.rmtree(project)
    script = "import sys, sweep; sys.modules['pyomo'] = None; print(sweep.check('baseline'))"
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said.startswith("Only the stored copy could be checked of blend(market=")
    assert said.endswith("All 96 runs agree.\n")


@pytest.mark.parametrize("values", [[np.ones(2)], np.ones((2, 2)), [(1, 2)], [{"a": {1: 2}}]])
def test_a_value_that_would_reach_the_builder_as_something_else_is_refused(values):
    with pytest.raises(InputError, match=r"argument v: (?s:.*) cannot be stored"):
        read_spec({"family": {"model": lambda v: None, "arguments": {"v": values}}})


def test_long_values_get_short_names_that_differ():
    family = {"model": lambda v: None, "name": "f", "arguments": {"v": [[0] * 900, [0] * 901]}}
    assert [len(each.name) for each in read_spec({"family": family}).models] == [36, 36]


def test_no_instance_leaves_anything_to_the_next(project):
    growing = "from . import prices\n" + PLANT.replace(
        "    model = e", "    prices.FACTOR *= 2\n    model = e"
    )
    write(project / "plant" / "model.py", growing.replace(">= FACTOR", ">= prices.FACTOR"))
    assert objectives(run(project)) == [36, 100, 144, 400]


def test_check_fails_where_a_source_is_there_but_no_longer_builds(project):
    sweep.record(project / "spec.toml", project / "baseline", workers=0)
    for broken in (PLANT.replace("periods", "months"), PLANT.replace("level**2", "1 / 0"), "def"):
        write(project / "plant" / "model.py", broken)
        checked = sweep.check(project / "baseline")
        assert not checked
        assert f"The source of {NORTH}" in checked.summary
        assert "no longer builds: " in checked.summary


def test_an_updated_model_does_not_keep_the_old_ones_reference(project):
    write(project / "best.solu", f"=opt= {NORTH} 9\n=opt= {SOUTH} 25")
    write(project / "spec.toml", 'reference = "best.solu"' + SPEC)
    sweep.record(project / "spec.toml", project / "baseline", workers=0)
    write(project / "data" / "north.csv", "4")
    assert "reference" in sweep.check(project / "baseline", update=True).notes[0]
    assert set(sweep.load(project / "baseline").runs["reference"].to_pylist()) == {None, 25}
