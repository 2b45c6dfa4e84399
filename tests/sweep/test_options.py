"""Other solvers' options as axes, their files, and their own tolerances."""

import json
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest

import engine
import sweep
from engine import InputError, Notice
from engine.path.foreign.ipopt import ipopt_on
from sweep.spec.reader import read_spec
from tests.support import ROOT, assert_same_results, write

PAGE = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
ADMM, RESIDUALS = (re.search(rf"(?s)# admm\.{end}\n(.*?)```", PAGE)[1] for end in ("py", "toml"))
SPY = """
import json

def iterate(problem, step=0.25, count: int = 30, style="plain", eager=False, free=None):
    with open("calls", "a") as file:
        print(json.dumps([problem.name, step, count, style, eager, free]), file=file)
    x = problem.start
    for _ in range(count):
        x = x - (0.45 if style == "bold" else step) * problem.derivatives(x)[0]
        yield x
"""
BOWL = """
import engine

def build(start=9):
    model = engine.Model()
    model.minimize((model.variable("x", start=start) - 1) ** 2 + 1)
    return model
"""
BOWLS = {"model": "bowl.py:build", "arguments": {"start": list(range(3, 15))}}
SPIED = {"models": ["bowl.py:build"], "solver": {"spy": "spy.py:iterate"}}
IPOPT = {"models": ["builtin:hs71"], "solver": "ipopt"}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"admm": ADMM, "spy": SPY, "bowl": BOWL}.items():
        write(tmp_path / f"{name}.py", text)
    return tmp_path


def run(spec, out="out", **more):
    keywords = {key: more.pop(key) for key in ("refresh", "share") if key in more}
    return sweep.run(spec | more, out, workers=0, **keywords).runs


def calls(project):
    return sorted((project / "calls").read_text().splitlines())


def test_ipopt_gets_its_options_and_each_is_a_column():
    grid = {"ipopt": {"mu_strategy": ["monotone", "Adaptive"], "max_soc": [0, 4]}}
    fixed = {"ownstop": True, "ipopt.mu_init": 3, "IPOPT.accept_every_trial_step": False}
    runs = run(IPOPT, grid=grid, fixed=fixed)
    assert len(set(runs["path"].to_pylist())) == 4
    problem = engine.Problem(engine.load("builtin:hs71"))
    for row in runs.to_pylist():
        given = {name[6:]: value for name, value in row.items() if name.startswith("ipopt.")}
        assert list(map(type, given.values())) == [str, int, float, str]
        alone = ipopt_on(problem, problem.start, given | {"bound_relax_factor": 0})
        assert sweep.load("out").point("hs71", row["setting"]).tolist() == alone()["x"].nonzeros()
        assert row["iterations"] == alone.func.stats()["iter_count"]
    assert len(set(runs["objective"].to_pylist())) > 1


def test_every_way_of_writing_an_option_gives_one_id(project):
    write(project / "tuned.toml", '"ipopt.mu_init" = 0.5')
    forms = [
        "[fixed]\nipopt.mu_init = 0.5",
        '[fixed]\n"ipopt.mu_init" = "0.5"',
        "[grid.ipopt]\nmu_init = [0.5]",
        "[grid]\nipopt.mu_init = { log = [0.5, 0.5], n = 1 }",
        "[sample]\nn = 1\nipopt.mu_init = [0.5]",
        "[[setting]]\nipopt.mu_init = 5e-1",
        'controls = "tuned.toml"',
    ]
    head = 'models = "builtin:hs71"\nsolver = "ipopt"\n'
    keys = {read_spec(write(project / "s.toml", head + each)).settings.keys[0] for each in forms}
    assert len(keys) == 1 and read_spec(IPOPT).settings.keys[0] not in keys


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (IPOPT | {"fixed": {"ipopt.mu_inti": 1}}, r"\[fixed\]: ipopt.mu_inti: .*mean 'mu_init'"),
        (
            IPOPT | {"grid": {"ipopt.mu_init": [1, 0]}},
            r"\[grid\]: ipopt.mu_init: 0 is out of range",
        ),
        (IPOPT | {"grid": {"ipopt.tau_min": {"linear": [0.5, 1], "n": 2}}}, "1 is out of range"),
        (IPOPT | {"setting": [{}, {"ipopt.max_soc": 1.5}]}, "number 2: .*not a whole number"),
        (IPOPT | {"fixed": {"ipopt.mu_strategy": "adaptiv"}}, "did you mean 'adaptive'"),
        (IPOPT | {"fixed": {"ipopt.tol": True}}, "True is not a number"),
        (IPOPT | {"fixed": {"ipopt.tol": [1, 2]}}, "takes a number, true, false or text"),
        (IPOPT | {"fixed": {"ipopt.linear_solver": "ma27"}}, "lacks the library for 'ma27'"),
        (IPOPT | {"fixed": {"ipopt.max_wall_time": 3}}, "use timelimit"),
        (IPOPT | {"fixed": {"ipopt.option_file_name": "a"}}, "cannot be set"),
        (IPOPT | {"grid": {"ipopt.mu_strategy": {"log": [1, 2], "n": 2}}}, "not a range"),
        (IPOPT | {"fixed": {"ipopt.tol": 1, "ipopt": {"tol": 1}}}, "ipopt.tol is given twice"),
        (IPOPT | {"fixed": {"ipopt.tol": 1}, "grid": {"ipopt.tol": [2]}}, "given twice, in"),
        (IPOPT | {"fixed": {"scip": {"gap": 1}}}, "those with options are 'ipopt'"),
        (IPOPT | {"solver": "slp", "fixed": {"ipopt.tol": 1}}, "names no solver of the spec"),
        (SPIED | {"fixed": {"spy.stepp": 1}}, "no such keyword; did you mean 'step'"),
        (SPIED | {"fixed": {"spy.problem": 1}}, "no such keyword.*solver's `tolerances`"),
        (SPIED | {"fixed": {"spy.count": 2.5}}, "not a whole number"),
        (SPIED | {"fixed": {"spy.step": float("inf")}}, "out of range"),
        (SPIED | {"fixed": {"spy.free": 2**60}}, "too large"),
        (SPIED | {"grid": {"spy.free": [1, "1"]}}, "'1' is text that reads as something else"),
        (IPOPT | {"fixed": {"tol": 1}}, r"for an option, write ipopt\.tol"),
        (SPIED | {"fixed": {"spy.style": "a\nb"}}, "line break"),
        (SPIED | {"solver": {"a": {"generator": "spy.py:iterate", "files": "b"}}}, "b: cannot be"),
        (SPIED | {"solver": {"a": {"generator": "spy.py:iterate", "tight": {"z": 1}}}}, "tight: z"),
        (SPIED | {"solver": {"a": {"generatr": "spy.py:iterate"}}}, "did you mean 'generator'"),
        (SPIED | {"solver": {"a": {}}}, "a: needs either ampl"),
        (SPIED | {"calibrate": {"work": "nodes"}}, "'nodes' is not one of iterations"),
    ],
)
def test_a_bad_option_is_refused_before_any_solve(spec, message):
    with pytest.raises(InputError, match=message):
        read_spec(spec)


def test_a_generator_gets_its_keywords_in_the_types_that_it_expects_and_the_models_name(project):
    fixed = {"spy": {"step": 1, "count": 2.0, "style": 'a, "b"', "eager": True}}
    models = {"one": "bowl.py:build", "twin": "bowl.py:build"}
    runs = run(SPIED, models=models, fixed=fixed, grid={"spy.free": ["auto", 3, 0.5, False]})
    assert calls(project) == sorted(
        json.dumps([name, 1.0, 2, 'a, "b"', True, free])
        for name in models
        for free in ("auto", 3, 0.5, False)
    )
    assert set(runs["spy.free"].to_pylist()) == {"auto", "3", "0.5", "false"}


def test_an_untyped_range_is_whole_if_its_ends_are_and_may_be_negative():
    def values(ends):
        spec = read_spec(SPIED | {"grid": {"spy.free": {"linear": ends, "n": 5}}})
        return spec.settings.values("spy.free").tolist()

    assert values([-3, 3.0]) == [-3, -1.5, 0, 1.5, 3]
    assert values([-3, 3]) == [-3, -2, 0, 2, 3]
    with pytest.warns(Notice, match="takes whole numbers; for any, write 1.0"):
        assert values([0, 1]) == [0, 1]


def test_an_option_belongs_to_its_solver_and_a_new_one_widens_the_folder(project, cli):
    spec = SPIED | {"solver": {"slp": "slp", "ipopt": "ipopt", "spy": "spy.py:iterate"}}
    before = run(spec)
    grid = {"spy.style": ["plain", "bold"], "ipopt.tol": [1e-3, 1e-6, 1e-9]}
    after = run(spec, grid=grid, setting=[{}])
    assert len(calls(project)) == 3
    query = 'select solver, count(*), count("spy.style"), count("ipopt.tol") from "out/runs/*"'
    found = duckdb.sql(query.replace('"out/runs/*"', "'out/runs/*.parquet'") + " group by 1")
    assert sorted(found.fetchall()) == [("ipopt", 4, 0, 3), ("slp", 1, 0, 0), ("spy", 3, 2, 0)]
    old = [
        row for row in after.select(before.column_names).to_pylist() if row in before.to_pylist()
    ]
    assert len(old) == 3
    assert run(spec).num_rows == 8  # a spec without them keeps their columns
    run(spec, grid=grid, setting=[{}])
    assert "solver=spy spy.style=bold" in Path(sweep.report("out")).read_text(encoding="utf-8")
    assert "complete" in cli("status", "out", "--watch").out


def test_an_option_that_changes_its_type_needs_a_refresh(project):
    run(SPIED, grid={"spy.free": [1, 2]})
    with pytest.raises(InputError, match=r"the type of the values of spy\.free has changed"):
        run(SPIED, grid={"spy.free": [1.0, 2.5]})
    runs = run(SPIED, grid={"spy.free": [1.0, 2.5]}, refresh=True)
    assert sorted(runs["spy.free"].to_pylist()) == [1, 2.5] and len(calls(project)) == 4


def test_check_diff_and_explain_know_the_options(project, cli):
    spec = IPOPT | {
        "fixed": {"ownstop": True},
        "grid": {"ipopt.mu_strategy": ["monotone", "adaptive"]},
    }
    runs = sweep.record(spec, "baseline", workers=0).runs
    assert sweep.check("baseline").passed
    check = ["check", "baseline", "--workers", 0, "--set"]
    assert cli(*check, "ipopt.max_soc=4").code == 0
    assert "0 of 2 runs" not in (moved := cli(*check, "ipopt.mu_init=10")).out and moved.code == 1
    assert "did you mean 'mu_init'" in cli(*check, "ipopt.mu_ini=10").err
    assert len(sweep.check("baseline", {"ipopt.mu_strategy": "adaptive"}).changes) == 1
    assert "do nothing: ipopt.tol" in cli(*check, "ipopt.tol=1", "--judge-only").out

    run(spec, fixed={"ownstop": True, "ipopt.tol": 0.1})
    found = sweep.diff("baseline", "out")
    assert "Fixed controls differ: ipopt.tol=unset -> ipopt.tol=0.1." in found.notes
    assert (len(found.runs), len(found.changes)) == (2, 2)
    for row in sweep.load("out").runs.to_pylist():
        told = sweep.explain("out", "hs71", row["setting"])
        assert f"ipopt.mu_strategy={row['ipopt.mu_strategy']} ipopt.tol=0.1" in told
        assert "Warning" not in told
    assert cli(*check, "ipopt.tol=0.1", "--update").code == 0
    assert sweep.check("baseline").passed and sweep.diff("baseline", "out").passed
    assert runs["path"] != sweep.load("baseline").runs["path"]


def test_a_word_after_set_takes_the_type_of_its_option(project, cli):
    sweep.record(SPIED | {"fixed": {"spy.style": "plain"}}, "baseline", workers=0)
    (project / "calls").unlink()
    words = "spy.style=1e3", "spy.free=007", "spy.eager=true", "spy.step=1"
    cli("check", "baseline", "--workers", 0, *(f"--set={word}" for word in words))
    assert calls(project) == [json.dumps(["bowl:build", 1.0, 30, "1e3", True, 7])]


@pytest.mark.parametrize("key", ["solver", "callback"])
def test_files_travel_and_an_edit_needs_a_refresh(project, key):
    text = """
from pathlib import Path
VALUE = float(Path(__file__).parent.parent.joinpath("data", "value.txt").read_text())
def solver(problem):
    yield [VALUE]
def callback(state):
    return -1 if state.iteration < 2 * VALUE else 0
"""
    write(project / "code" / "mine.py", text)
    table = {"files": ["data/value.txt"]}
    table["generator" if key == "solver" else "function"] = f"code/mine.py:{key}"
    spec = {"models": "bowl.py:build", key: {"mine": table} if key == "solver" else table}
    column, scale = ("objective", 1) if key == "solver" else ("iterations", 2)
    write(project / "data" / "value.txt", "2")
    assert run(spec)[column].to_pylist() == [2 * scale]
    write(project / "data" / "value.txt", "1")
    with pytest.raises(InputError, match=f"the {key} .*has changed"):
        run(spec)
    assert run(spec, refresh=True)[column].to_pylist() == [scale]
    shutil.rmtree(project / "data")
    assert "Warning" not in sweep.explain("out", "bowl:build")


def test_a_generator_gets_an_nl_file_of_any_model_in_its_own_order():
    def iterate(problem):
        yield engine.solve(problem.file).x

    models = ["builtin:haverly1", "builtin:hs71", ROOT / "tests/stored/format-1/sample.nl"]
    runs = sweep.run({"models": models}, "out", solver=iterate, workers=0).runs
    assert runs["converged"].to_pylist() == [True] * 3


def test_a_race_of_options_finds_a_text_one_and_writes_it_for_the_solver(project, cli):
    axes = {"n": 24, "spy.step": {"log": [0.01, 0.1]}, "spy.style": ["plain", "bold"]}
    spec = SPIED | {"models": [], "family": BOWLS, "sample": axes, "fixed": {"spy.count": 900}}
    found = sweep.calibrate(spec | {"calibrate": {"race_budget": 30}}, "out", workers=0)
    assert found.race.paths > 5 and found.race.passes <= 30
    assert (found.tuned.changes, found.meets_budget) == ({"spy.style": "bold"}, True)
    assert found.contender("tuned").versus_defaults.value < 0.6
    assert {each.control for each in found.influences if each.matters} == {"spy.step", "spy.style"}
    assert (project / "out" / "options.txt").read_text() == "count=900\nstyle=bold\n"
    again = read_spec(SPIED | {"controls": "out/tuned.toml"}).settings
    assert f"{again.keys[0]:016x}" == found.tuned.setting
    assert sweep.Calibration.model_validate_json(found.model_dump_json()).controls == found.controls
    assert cli("report", "out").code == 0


def test_ipopts_result_is_a_file_that_ipopt_reads_and_time_is_called_unrepeatable(project):
    spec = IPOPT | {"models": "builtin:hs[3-7]?", "fixed": {"ownstop": True}}
    spec["grid"] = {"ipopt.mu_strategy": ["adaptive"], "ipopt.tol": [1e-6]}
    found = sweep.calibrate(spec | {"calibrate": {"allowance": 1}}, "out", workers=0)
    assert found.tuned.changes and "repeatable" not in " ".join(found.finding)
    row = sweep.load("out").read("runs", model="hs71", setting=found.tuned.setting).to_pylist()[0]
    problem = engine.Problem(engine.load("builtin:hs71"))
    alone = ipopt_on(problem, problem.start, {"option_file_name": "out/ipopt.opt"})
    assert float(alone()["f"]) == row["objective"]

    timed = sweep.calibrate(spec | {"calibrate": {"work": "seconds"}}, "out", workers=0)
    assert "this choice is not repeatable" in (project / "out" / "tuned.toml").read_text()
    seconds = sweep.load("out").read("runs", model=timed.held_out, setting=timed.tuned.setting)
    mean = np.exp(np.log(1000 * seconds["seconds"].to_numpy() + 10).mean()) - 10
    assert (timed.unit, timed.tuned.held_out_work) == ("milliseconds", pytest.approx(mean))


def residuals(grid):
    spec = tomllib.loads(RESIDUALS)
    spec["family"][0]["arguments"]["seed"] = [0, 1]
    return spec | {"grid": grid, "labels": True}


def test_one_solve_answers_every_tolerance_as_the_solvers_own_loop_would(project):
    values = [1e-7, 1e-4, 1e-2, 0.3]
    spec = residuals({"admm": {"eps_primal": values, "rho": [1, 4]}, "eps_dual": values})
    runs = run(spec, "shared")
    assert (runs.num_rows, len(set(runs["path"].to_pylist()))) == (64, 2)
    run(spec, "alone", share=False)
    assert_same_results("shared", "alone")

    code, results = runpy.run_path("admm.py"), sweep.load("shared")
    for row in runs.to_pylist():
        problem, seen = engine.Monitor(code["fit"](int(row["model"][-2]))).problem, []
        for told in code["iterate"](problem, row["admm.rho"]):
            seen.append(tuple(told["measures"].values()))
            if seen[-1][0] <= row["admm.eps_primal"] and seen[-1][1] <= row["admm.eps_dual"]:
                break
        assert (row["stop"], row["iterations"]) == ("solver", len(seen))
        assert results.point(row["model"], row["setting"]).tolist() == told["x"].tolist()
        trace = results.read("traces", model=row["model"], setting=row["setting"]).to_pydict()
        assert list(zip(trace["admm.primal"], trace["admm.dual"], strict=True)) == seen
    assert set(runs["label"].to_pylist()) == {"accurate", "too_early"}


def test_the_residuals_in_the_docs_are_calibrated_from_one_solve_per_model(project):
    counted = "rho=1.0):\n    open('calls', 'a').write('.')"
    write(project / "admm.py", ADMM.replace("rho=1.0):", counted))
    found = sweep.calibrate(write(project / "admm.toml", RESIDUALS), "out", workers=0)
    assert (project / "calls").read_text() == "." * 20
    assert found.contender("tuned").versus_defaults.value < 0.6
    assert (found.unjudged, found.failed_runs) == (0, 0)
    assert found.contender("tight").versus_defaults.value > 1
    lines = (project / "out" / "options.txt").read_text().split()
    assert [line.partition("=")[0] for line in lines] == ["eps_dual", "eps_primal"]


def test_tolerances_are_judged_again_explained_and_added_to_a_folder(project):
    spec = residuals({"admm.eps_primal": [1e-2, 1e-5], "ownstop": [True, False]})
    runs = sweep.record(spec, "baseline", workers=0).runs.to_pylist()
    assert {row["stop"] == "solver" for row in runs if not row["ownstop"]} == {False}
    assert {row["admm.eps_dual"] for row in runs} == {1e-6}
    assert sweep.check("baseline").passed
    changes = sweep.check("baseline", {"admm.eps_dual": 1}, judge_only=True).changes
    assert {each.differences[0].half for each in changes} == {"judge"}
    row = next(row for row in runs if row["ownstop"])
    told = sweep.explain("baseline", row["model"], row["setting"], iteration=2)
    assert "misses admm.eps_dual = 1e-06" in told
    write(project / "admm.py", ADMM.replace('"dual": rho', '"dual": 2 * rho'))
    first = sweep.check("baseline").changes[0].differences[0]
    assert (first.iteration, first.field, first.name) == (1, "measures", "admm.eps_dual")

    engines = run(spec | {"solver": "slp", "grid": {}})
    run(spec)
    traces = pq.read_table("out/traces")
    assert traces["admm.dual"].null_count == sum(engines["iterations"].to_pylist())


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("x", "it yielded no measure 'primal', which `tolerances` names"),
        ("{'x': x, 'measures': {'primal': 1, 'duall': 1}}", "did you mean 'duall'"),
        ("{'x': x, 'measures': [1, 2]}", "measures takes a dictionary"),
        ("{'x': x, 'measures': {'primal': x, 'dual': 1}}", "'primal' is a ndarray, not a number"),
    ],
)
def test_a_bad_measure_fails_its_path_by_name(project, text, error):
    write(project / "bad.py", f"def iterate(problem):\n    x = problem.start\n    yield {text}")
    spec = residuals({})
    spec["solver"]["admm"]["generator"] = "bad.py:iterate"
    assert error in run(spec)["error"][0].as_py()


@pytest.mark.slow
def test_on_ray_options_and_tolerances_give_the_same():
    spec = residuals({"admm.eps_primal": [1e-2, 1e-5], "ipopt.mu_strategy": ["adaptive"]})
    spec["solver"]["ipopt"] = "ipopt"
    sweep.run(spec, "here", workers=0)
    sweep.run(spec, "there", workers=2)
    assert_same_results("here", "there")
