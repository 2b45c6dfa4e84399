"""Expert controls: accepted everywhere, and shown and stored only where they are set."""

import json
import os
import tomllib

import duckdb
import pyarrow.parquet as pq
import pytest

import engine
import sweep
from engine import InputError
from engine.controls import CONTROLS, DEFAULTS, EXPERT_CONTROLS
from engine.controls.expert import EXPERT
from engine.controls.retired import RETIRED
from engine.controls.table import TABLE
from sweep.spec.reader import read_spec
from sweep.store.folder import Folder
from sweep.store.schema import RUN_COLUMNS, RUNS
from tests.engine.nl_writer import sample
from tests.mutants import mutated_engine
from tests.snapshots import commit_keys, manifest_of
from tests.support import ROOT, assert_same_results, command, dataset, write

RISE = DEFAULTS["penaltyrise"]
# From so low a penalty, how fast it rises decides the path.
SPEC = {"models": ["builtin:hs71"], "fixed": {"penalty": 1e-4}}
SWEPT = SPEC | {"grid": {"penaltyrise": [3, RISE]}}


def run(spec, out):
    return sweep.run(spec, out, workers=0)


def layouts(folder):
    return {tuple(pq.read_schema(part).names) for part in (folder / "runs").iterdir()}


def read_by_all(folder, *names):
    """Some columns of `runs`, on which Arrow, DuckDB and `sweep.load` must agree."""
    by_duckdb = duckdb.sql(f"select * from '{folder}/runs/*.parquet'").select(*names).fetchall()
    for table in (pq.read_table(folder / "runs"), sweep.load(folder).runs):
        rows = [tuple(row.values()) for row in table.select(names).to_pylist()]
        assert sorted(rows) == sorted(by_duckdb)
    return sorted(by_duckdb)


def test_the_tables_are_sound():
    assert tuple(each.name for each in (*EXPERT, *RETIRED)) == EXPERT_CONTROLS
    assert len(CONTROLS) == len(TABLE) + len(EXPERT) + len(RETIRED)
    assert not CONTROLS.keys() & {*RUN_COLUMNS, "preset", "n", "seed", "controls", "callback"}
    for each in (*EXPERT, *RETIRED):
        assert each.domain.parse(each.default) == each.default, each.name


def test_they_are_listed_only_on_request(cli):
    listed = cli("controls").out
    assert "penaltyrise" not in listed
    assert "controls --all" in listed
    assert "penaltyrise" in cli("controls", "--all").out


def test_json_shows_one_only_when_it_is_set(cli, tmp_path):
    def shown(*words):
        controls = json.loads(cli("solve", "builtin:hs71", "--json", *words).out)["controls"]
        return {name: controls[name] for name in EXPERT_CONTROLS if name in controls}

    assert shown() == {}
    assert shown("--set", f"penaltyrise={RISE}") == {"penaltyrise": RISE}
    assert shown("--controls", write(tmp_path / "c.toml", "PenaltyRise = 3")) == {"penaltyrise": 3}


def test_ampl_takes_one_and_checks_its_range(cli, tmp_path):
    stub = write(tmp_path / "stub.nl", sample().decode())
    assert cli(stub, "-AMPL", "penaltyrise=3").code == 0
    refused = cli(stub, "-AMPL", "penaltyrise=1")
    assert (refused.code, "penaltyrise: 1 is out of range" in refused.err) == (2, True)


@pytest.mark.parametrize(
    "part",
    [
        {"fixed": {"penaltyrise": 3}},
        {"grid": {"penaltyrise": {"log": [3, 30], "n": 2}}},
        {"sample": {"n": 2, "penaltyrise": {"linear": [2, 5]}}},
        {"setting": [{"penaltyrise": 3}, {"xcount": 3}]},
    ],
)
def test_a_spec_that_sets_one_gets_its_column_and_its_runs(part, tmp_path):
    results = run(SPEC | part | {"fixed": SPEC["fixed"] | part.get("fixed", {})}, tmp_path)
    assert layouts(tmp_path) == {(*RUNS.names, "penaltyrise")}
    for row in results.runs.to_pylist():
        controls = {name: row[name] for name in ("penalty", "penaltyrise", "xcount")}
        alone = engine.solve("builtin:hs71", controls)
        assert (row["lp_solves"], row["objective"]) == (alone.lp_solves, alone.objective)
    assert set(results.runs["lp_solves"].to_pylist()) - {
        engine.solve("builtin:hs71", SPEC["fixed"]).lp_solves
    }


def test_at_its_default_one_changes_no_id():
    unset, swept = read_spec(SPEC).settings, read_spec(SWEPT).settings
    assert not unset.columns.keys() & set(EXPERT_CONTROLS)
    assert (swept.keys == unset.keys).tolist() == [False, True]
    assert (swept.path_keys == unset.path_keys).tolist() == [False, True]


def test_a_folder_gains_a_column_in_every_part_and_keeps_it(tmp_path):
    out, plant = tmp_path / "out", write(tmp_path / "plant.py", "def build():\n    raise KeyError")
    run(SPEC | {"models": ["builtin:hs71", f"{plant}:build"]}, out)
    assert layouts(out) == {tuple(RUNS.names)}
    run(SWEPT, out)
    run({"models": ["builtin:hs6", f"{plant}:build"]}, out)
    assert layouts(out) == {(*RUNS.names, "penaltyrise")}
    assert read_by_all(out, "model", "penaltyrise") == [
        ("hs6", RISE),
        ("hs71", 3),
        ("hs71", RISE),
        ("plant:build", RISE),
        ("plant:build", RISE),
    ]


@pytest.mark.parametrize("rewritten", [0, 1, 2])
def test_an_interrupted_widening_reads_rightly_and_resumes(rewritten, tmp_path, monkeypatch, cli):
    out, models = tmp_path / "out", ["builtin:hs5", "builtin:hs6", "builtin:hs71"]
    for model in models:
        run(SPEC | {"models": model}, out)
    before, publish, parts = read_by_all(out, "model", "objective"), Folder.publish, []

    def interrupted(folder, staged, name):
        parts.extend([name] * name.startswith("runs/"))
        if len(parts) > rewritten:
            raise KeyboardInterrupt
        publish(folder, staged, name)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "publish", interrupted)
        run(SWEPT | {"models": models}, out)
    assert len(layouts(out)) == 1 + bool(rewritten)
    runs = sweep.load(out).runs
    assert [(run["model"], run["objective"]) for run in runs.to_pylist()] == before
    assert runs.column_names == RUNS.names
    assert {row.get("penaltyrise", RISE) for row in sweep.load(out).runs.to_pylist()} == {RISE}
    assert cli("report", out).code == 0

    run(SPEC, out)
    assert layouts(out) == {tuple(RUNS.names)} and read_by_all(out, "model", "objective") == before
    for folder in (out, tmp_path / "whole"):
        run(SWEPT | {"models": models}, folder)
    assert_same_results(out, tmp_path / "whole")


def test_a_second_one_joins_the_first_with_its_own_type_and_preset(tmp_path):
    line = (
        "from engine.controls.domains import Count\n"
        'EXPERT = (Control("extra", "path", Count(), 4, "Unused.", plain=0, expert=True),'
    )
    environment = mutated_engine(tmp_path, "controls/expert.py", "EXPERT = (", line)
    environment["PYTHONPATH"] += f"{os.pathsep}{ROOT}"
    out = tmp_path / "out"
    for setting in ("penaltyrise = 3", 'preset = "plain"', "extra = 7"):
        spec = write(tmp_path / "spec.toml", f'models = "builtin:hs71"\n[fixed]\n{setting}')
        assert command("run", spec, "--out", out, "--workers", 0, env=environment).returncode == 0
    assert len(layouts(out)) == 1
    assert read_by_all(out, "extra", "penaltyrise") == [(0, RISE), (4, 3), (7, RISE)]
    assert str(dataset(out, "runs")["extra"].type) == "int64"


def test_the_summary_explain_and_the_report_name_one(tmp_path, cli):
    text = 'models = "builtin:hs71"\n[fixed]\npenalty = 1e-4\n[grid]\n'
    spec = write(tmp_path / "spec.toml", f"{text}penaltyrise = [3, {RISE}]")
    out = tmp_path / "out"
    ran = cli("run", spec, "--out", out, "--workers", 0).out
    assert "penaltyrise=3" in ran
    assert "Changed some run: penaltyrise." in ran
    settings = dict(read_by_all(out, "penaltyrise", "setting"))
    explained = sweep.explain(out, "hs71", settings[3])
    assert "penaltyrise=3" in explained
    assert "Warning" not in explained
    assert cli("report", out).code == 0
    assert "penaltyrise=3" in (out / "report.html").read_text(encoding="utf-8")


def test_diff_takes_a_missing_column_for_the_default(tmp_path):
    run(SPEC, tmp_path / "unset")
    run(SWEPT, tmp_path / "swept")
    run(SPEC | {"fixed": SPEC["fixed"] | {"penaltyrise": 3}}, tmp_path / "fixed")
    for old, new in (("unset", "swept"), ("swept", "unset")):
        found = sweep.diff(tmp_path / old, tmp_path / new)
        assert (len(found.runs), found.changes, len(found.unmatched)) == (1, [], 1)
    found = sweep.diff(tmp_path / "unset", tmp_path / "fixed")
    assert found.notes == [f"Fixed controls differ: penaltyrise={RISE:g} -> penaltyrise=3."]
    assert [change.differences[0].half for change in found.changes] == ["path"]


def test_a_missing_column_means_the_default_of_its_time(tmp_path):
    for name in ("then", "now"):
        run(SPEC, tmp_path / name)
    defaults = manifest_of(tmp_path / "then")["defaults"]
    assert defaults["penaltyrise"] == RISE
    commit_keys(tmp_path / "then", defaults=defaults | {"penaltyrise": 3.0})
    assert "penaltyrise=3" in sweep.explain(tmp_path / "then", "hs71")
    assert "penaltyrise=3 -> " in sweep.diff(tmp_path / "then", tmp_path / "now").notes[0]


def test_check_tries_one_and_update_keeps_it(tmp_path):
    sweep.record(SPEC | {"grid": {"timelimit": ["inf", 100]}}, tmp_path, workers=0)
    found = sweep.check(tmp_path, {"penaltyrise": 3})
    assert [change.differences[0].half for change in found.changes] == ["path"] * 2
    assert layouts(tmp_path) == {tuple(RUNS.names)}
    sweep.check(tmp_path, {"penaltyrise": 3}, update=True)
    assert read_by_all(tmp_path, "penaltyrise") == [(3,), (3,)]
    assert sweep.check(tmp_path)
    assert not sweep.check(tmp_path, {"penaltyrise": RISE})
    with pytest.raises(InputError, match="penaltyrise: 0 is out of range"):
        sweep.check(tmp_path, {"penaltyrise": 0})


def test_a_calibration_tunes_one(tmp_path):
    spec = SPEC | {
        "models": ["builtin:hs71", "builtin:hs6", "builtin:hs7", "builtin:haverly1"],
        "grid": {"penaltyrise": [2, 1000]},
        "calibrate": {"work": "lp_solves", "budget": 1, "rounds": 1},
    }
    found = sweep.calibrate(spec, tmp_path, workers=0)
    assert found.tuned.changes == {"penaltyrise": 1000}
    assert tomllib.loads((tmp_path / "tuned.toml").read_text())["penaltyrise"] == 1000
    assert len(layouts(tmp_path)) == 1
    assert set(read_by_all(tmp_path, "penaltyrise")) == {(2,), (RISE,), (1000,)}
    sweep.report(tmp_path)
