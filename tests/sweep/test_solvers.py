"""Sweeps, calibrations and baselines of solvers other than the engine."""

import functools
import itertools
import pickle
import re
import runpy
import shutil
import threading
import tomllib

import pyarrow.compute as pc
import pytest

import engine
import sweep
from engine import InputError, Notice
from engine.controls import DEFAULTS
from engine.path import ForeignPath, generator_solver
from sweep.execution.replay import Replay
from sweep.spec.reader import read_spec
from sweep.store.folder import Folder
from tests.support import ROOT, assert_same_results, command, wait_until, write

PAGE = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
SLP, SEARCH = (re.search(rf"(?s)# mine\.{end}\n(.*?)```", PAGE)[1] for end in ("py", "toml"))
BOWL = """
import engine

def build(maximize=False):
    model = engine.Model()
    x = model.variable("x", start=9)
    model.maximize(-((x - 1) ** 2) - 1) if maximize else model.minimize((x - 1) ** 2 + 1)
    return model
"""
DESCENT = """
def iterate(problem):
    x = problem.start
    for k in range(1, 60):
        x -= 0.25 * problem.sense * problem.derivatives(x)[0]
        yield {"x": x, "stop": k == 5}
"""
GRID = {"validationtarget_k": [1e-9, 1e-5, 1e-2], "atol_a": [1e-7, 1e-2], "ownstop": [0, 1]}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"mine": SLP, "bowl": BOWL, "descent": DESCENT}.items():
        write(tmp_path / f"{name}.py", text)
    return tmp_path


def run(solver, out="out", models=("builtin:hs71",), refresh=False, **spec):
    spec |= {"models": list(models), "solver": solver}
    return sweep.run(spec, out, workers=0, refresh=refresh).runs


def test_the_slp_in_the_docs_is_calibrated_and_a_monitor_stops_it_where_the_calibration_did(
    project,
):
    assert len(SLP.splitlines()) <= 40
    found = sweep.calibrate(write(project / "mine.toml", SEARCH), "tuning", workers=0)
    tuned, own = found.contender("tuned"), found.contender("own stop")
    assert (found.solver, found.meets_budget, found.failed_runs) == ("mine:iterate", True, 0)
    assert tuned.versus_own_stop.value == pytest.approx(tuned.work.value / own.work.value)
    assert tuned.versus_own_stop.value < 0.8
    assert "Left to its own stop, mine:iterate stops falsely on 0 of" in " ".join(found.finding)

    iterate = runpy.run_path("mine.py")["iterate"]
    for row in sweep.load("tuning").read("runs", setting=tuned.setting).to_pylist():
        monitor = engine.Monitor(f"builtin:{row['model']}", "tuning/tuned.toml")
        results = (monitor.step(**told) for told in iterate(monitor.problem))
        result = next(filter(None, results), None) or monitor.finish()
        for name in ("stop", "iterations", "objective", "kkt"):
            assert getattr(result, name) == row[name], (row["model"], name)


def test_one_run_of_each_solver_answers_every_setting_as_its_own_run_would(project):
    counted = "def iterate(problem):\n    open('calls', 'a').write('.')"
    write(project / "mine.py", SLP.replace("def iterate(problem):", counted))
    spec = {"models": ["builtin:hs71", "builtin:haverly1"], "grid": GRID, "labels": True}
    solvers = ["slp", "ipopt", "mine.py:iterate"]
    runs = sweep.run(spec, "shared", solver=solvers, workers=0).runs
    assert (project / "calls").read_text() == ".."
    counts = {row["values"]: row["counts"] for row in runs["solver"].value_counts().to_pylist()}
    assert counts == {"slp": 12, "ipopt": 24, "mine:iterate": 24}
    sweep.run(spec, "alone", solver=solvers, workers=0, share=False)
    assert_same_results("shared", "alone")

    plain = sweep.run(spec, "plain", workers=0).runs.drop_columns("seconds")
    assert runs.filter(pc.field("solver") == "slp").drop_columns("seconds") == plain


def test_a_marked_stop_is_a_rival_that_labels_can_find_too_early():
    family = {"model": "bowl.py:build", "arguments": {"maximize": [False, True]}}
    runs = run(
        "descent.py:iterate", models=(), family=family, labels=True, grid={"ownstop": [0, 1]}
    )
    rows = {(r["ownstop"], r["stop"], r["iterations"], r["label"]) for r in runs.to_pylist()}
    assert rows == {(True, "solver", 5, "too_early"), (False, "extended", 21, "accurate")}


def test_ipopts_stops_are_labelled_against_its_own_end_however_late_that_comes():
    runs = run("ipopt", models=["builtin:bental5"], labels=True, grid={"ownstop": [0, 1]})
    by_rule, own = runs.sort_by("ownstop").to_pylist()
    assert (by_rule["stop"], own["stop"]) == ("no_progress", "solver")
    assert by_rule["path_best"] == pytest.approx(own["objective"], rel=1e-7)
    assert by_rule["perfect_iterations"] > by_rule["iterations"]


def test_a_calibration_says_where_the_own_stop_does_better_than_labels_could_see():
    def dawdler(_):
        yield from [[2.0]] * 60
        yield [1.0]

    models = dict.fromkeys("abc", "bowl.py:build")
    found = sweep.calibrate({"grid": GRID}, "out", models=models, solver=dawdler, workers=0)
    assert found.contender("defaults").worse_than_own_stop == len(found.held_out)


def test_a_solver_without_a_stop_has_no_such_rival_and_presets_give_only_their_tolerances():
    def forever(problem):
        x = problem.start
        for _ in range(500):
            x = x - 0.25 * problem.derivatives(x)[0]
            yield x
        raise AssertionError("no run needs so many")

    models = dict.fromkeys("abcd", "bowl.py:build")
    spec = {
        "preset": "textbook",
        "grid": {"validationtarget_k": [1e-3], "startseed": list(range(14))},
    }
    found = sweep.calibrate(spec, "out", models=models, solver=forever, workers=0)
    assert (found.solver, found.failed_runs, found.race) == ("forever", 0, None)
    assert "own stop" not in found.rivals
    assert not sweep.load("out").runs["error"].drop_null()
    assert found.controls == tomllib.loads(found.as_toml())
    assert engine.Monitor("bowl.py:build", found.controls)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("yield x[:-1]", "x has length 3, but the model needs length 4"),
        ("yield x * float('nan')", "x has nan for x"),
        ("yield {'x': x, 'dual': 0}", "unknown key 'dual'; did you mean 'duals'?"),
        ("yield {'duals': [0, 0]}", "a dictionary without 'x'"),
        ("yield {'x': x, 'stop': 'no'}", "stop takes True or False"),
        ("1 / 0", "bad.py: line 5: ZeroDivisionError"),
        ("problem.values([1])", "bad.py: line 5: x has length 1"),
        ("exit(3)", "bad.py: line 5: SystemExit: 3"),
        ("return x", "it returned ndarray; return nothing on success"),
        ("return 'optimal'", "it returned 'optimal'"),
        ("while True: pass", "it hung: no iterate for 0.5 s"),
        ("exec('while True:\\n try: x @ x\\n except: pass')", "it hung"),
    ],
)
def test_a_fault_costs_only_its_path_and_names_the_solver(project, capsys, line, error):
    text = "def iterate(problem):\n    print('chatter')\n    yield (x := problem.start)\n"
    write(project / "bad.py", f"{text}    if len(x) == 4:\n        {line}\n")
    threads, models = threading.active_count(), ["builtin:hs71", "builtin:hs5"]
    rows = run(["slp", "bad.py:iterate"], models=models, watchdog=0.5).to_pylist()
    (failed,) = (row for row in rows if row["stop"] == "failed")
    assert (len(rows), failed["model"], failed["solver"]) == (4, "hs71", "bad:iterate")
    assert failed["error"].startswith("solver bad:iterate, iteration 2: ")
    assert error in failed["error"]
    assert capsys.readouterr().out == ""
    wait_until(lambda: threading.active_count() <= threads, seconds=10)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("def iterate(problem): return problem.start", "must yield its iterates"),
        ("def iterate(): yield", "TypeError: iterate() takes 0 positional arguments"),
        ("import absent_module\ndef iterate(problem): yield", "line 1: ModuleNotFoundError"),
        ("iterate = 3", "not a function"),
    ],
)
def test_what_is_no_generator_fails_by_name(project, text, error):
    write(project / "bad.py", text)
    (message,) = run("bad.py:iterate")["error"].to_pylist()
    assert message.startswith("solver bad:iterate") and error in message


@pytest.mark.slow
def test_a_solver_that_sleeps_is_ended_by_timelimit_and_does_not_hold_the_command_up(project):
    text = "import time\ndef iterate(problem):\n    yield problem.start\n    time.sleep(1e4)"
    write(project / "slow.py", text)
    spec = 'models = "builtin:hs71"\nsolver = "slow.py:iterate"\nfixed = { timelimit = 1 }'
    assert (
        command("run", write(project / "s.toml", spec), "--out=out", "--workers=0").returncode == 0
    )
    assert sweep.load("out").runs.select(["stop", "iterations"]).to_pylist() == [
        {"stop": "time_limit", "iterations": 1}
    ]


@pytest.mark.parametrize(
    ("point", "word", "stop"),
    [
        (0, "infeasible", "infeasible"),
        (5, "infeasible", "stalled"),
        (1e16, "unbounded", "unbounded"),
        (5, "unbounded", "stalled"),
        (-1e16, "unbounded", "stalled"),
        (0, "unbounded", "stalled"),
        (0, "evaluation_error", "evaluation_error"),
    ],
)
def test_a_generator_may_give_up_but_not_against_the_evidence(point, word, stop):
    model = engine.Model()
    x = model.variable("x", start=0)
    model.constrain(x**2 >= 4)
    model.minimize(-x)

    def iterate(_):
        yield [point]
        return word

    runs = sweep.run({}, "out", models={"m": model}, solver=iterate, workers=0).runs
    assert runs["stop"].to_pylist() == [stop]


def test_a_solver_that_does_not_repeat_itself_is_caught_when_its_path_is_solved_again():
    problem, points = engine.Problem(engine.load("bowl.py:build")), iter([1, 2, 1, 3])
    solver = generator_solver("fickle", lambda: (lambda _: ([x] for x in points), ""))

    def begin():
        return ForeignPath(problem, DEFAULTS, solver)

    replay = Replay(begin, memory=1e9, beat=lambda: None)
    assert len(list(itertools.islice(replay, 2))) == 2
    shelved = pickle.loads(pickle.dumps(replay))
    shelved.attach(begin, lambda: None)
    with pytest.raises(InputError, match="does not repeat itself: iteration 2 differs"):
        list(shelved)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"fixed": {"penalty": 3}}, "penalty does not apply to ipopt"),
        ({"grid": {"damp": [1], "sbstart": [2]}}, "damp, sbstart do not apply to ipopt"),
        ({"setting": [{"interiorsteps": 0}]}, "interiorsteps does not apply to ipopt"),
        ({"solver": "ipotp"}, "solver: 'ipotp' is not slp, ipopt or .*did you mean 'ipopt'"),
        ({"solver": "mine.py"}, "name a function in the file"),
        ({"solver": "mine.py:iterat"}, "no function 'iterat'; did you mean 'iterate'"),
        ({"solver": "absent.py:iterate"}, "solver: absent.py"),
        ({"solver": []}, "solver: the list is empty"),
        ({"solver": 3}, "expected a name or a generator function, not int"),
        ({"solver": ["ipopt", "IPOPT"]}, "two solvers are named 'ipopt'"),
        ({"solver": {"slp": "mine.py:iterate"}}, "slp, and no other, is named 'slp'"),
        ({"grid": {"solver": ["slp"]}}, r"solver stands under \[grid\]"),
    ],
)
def test_a_bad_spec_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        read_spec({"models": "builtin:hs71", "solver": "ipopt"} | spec)


def test_path_controls_from_a_file_or_beside_the_engine_are_left_to_the_engine(project):
    write(project / "tuned.toml", "penalty = 3\nxcount = 4")
    with pytest.warns(
        Notice, match="tuned.toml: these path controls do not apply to ipopt: penalty"
    ):
        (row,) = run("ipopt", controls="tuned.toml").to_pylist()
    assert (row["penalty"], row["xcount"]) == (10, 4)
    with pytest.warns(Notice, match="apply to slp, and not to ipopt: penalty"):
        runs = run(["slp", "ipopt"], "both", grid={"penalty": [1, 3]}, preset="textbook")
    rows = sorted((row["solver"], row["penalty"], row["sbstart"]) for row in runs.to_pylist())
    assert rows == [("ipopt", 10, 0), ("slp", 1, 8), ("slp", 3, 8)]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"solver": ["slp", "ipopt"]}, "a calibration is for one solver"),
        ({"solver": "ipopt", "calibrate": {"work": "ticks"}}, "only iterations are counted"),
    ],
)
def test_a_calibration_refuses_what_it_cannot_count(spec, message):
    with pytest.raises(InputError, match=message):
        sweep.calibrate(spec | {"models": "builtin:hs?", "grid": GRID}, "out", workers=0)


def test_an_edited_solver_needs_a_refresh_unless_it_had_only_failed(project):
    both = functools.partial(run, ["slp", "descent.py:iterate"], models=["bowl.py:build"])
    write(project / "descent.py", DESCENT.replace("0.25", "None"))
    assert "failed" in both()["stop"].to_pylist()
    write(project / "descent.py", DESCENT)
    assert max(both()["iterations"].to_pylist()) == 21
    write(project / "descent.py", DESCENT.replace("0.25", "0.5"))
    with pytest.raises(InputError, match="the solver descent:iterate has changed"):
        both()
    assert max(both(refresh=True)["iterations"].to_pylist()) < 5


@pytest.mark.parametrize("interrupted_at", [None, "points", "traces", "runs"])
def test_a_refresh_replaces_that_solvers_rows_alone(project, monkeypatch, cli, interrupted_at):
    mine = functools.partial(run, "descent.py:iterate", models=["bowl.py:build"])
    others = run(["slp", "ipopt"], models=["bowl.py:build"])
    mine()
    write(project / "descent.py", DESCENT.replace("0.25", "0.3"))
    if interrupted_at:
        publish = Folder.publish

        def interrupted(folder, staged, name):
            if name.startswith(interrupted_at):
                raise KeyboardInterrupt
            publish(folder, staged, name)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Folder, "publish", interrupted)
            mine(refresh=True)
        write(project / "descent.py", DESCENT)  # what is left must not pass for whole
    runs = mine(refresh=not interrupted_at)
    assert runs.filter(pc.field("solver") != "descent:iterate") == others
    run(["slp", "ipopt", "descent.py:iterate"], "fresh", models=["bowl.py:build"])
    assert_same_results("out", "fresh")
    assert sweep.load("out").read("points") == sweep.load("fresh").read("points")


@pytest.mark.filterwarnings("ignore:.*(is damaged|moved to)")
def test_the_points_of_a_solvers_lost_runs_do_not_pass_for_its_successors(project):
    short = functools.partial(run, models=["bowl.py:build"], fixed={"iterlimit": 2})
    short("slp")
    engines = set(project.glob("out/runs/*"))
    short("descent.py:iterate")
    for file in set(project.glob("out/runs/*")) - engines:
        file.unlink()
    write(project / "descent.py", DESCENT.replace("0.25", "0.3"))
    mine = short("descent.py:iterate").filter(pc.field("solver") != "slp")
    point = sweep.load("out").point("bowl", mine["setting"][0].as_py())
    assert point == pytest.approx([1 + 8 * 0.4**2])
    assert sweep.load("out").read("points").num_rows == 2


@pytest.mark.parametrize(
    "line", ["import helper", "from . import helper", "from own import helper"]
)
def test_an_import_inside_a_function_finds_the_module_beside_it(project, monkeypatch, line):
    monkeypatch.syspath_prepend(project)
    write(project / "helper.py", "raise ImportError('the wrong one')")
    write(project / "own" / "deeper.py", "X = 1.0")
    write(project / "own" / "helper.py", "def best():\n    import deeper\n    return deeper.X")
    text = f"def iterate(problem):\n    {line}\n    yield [helper.best()]\n"
    write(project / "own" / "late.py", f"{text}def test(state):\n    {line}\n    return 42")
    spec = {"models": ["bowl.py:build"], "callback": "own/late.py:test"}
    (row,) = run("own/late.py:iterate", **spec).to_pylist()
    assert (row["error"], row["objective"], row["stop"]) == (None, 1, "strict")
    shutil.rmtree(project / "own")
    assert "Warning" not in sweep.explain("out", "bowl:build")


def test_a_claim_of_the_start_is_measured():
    def models(start):
        model = engine.Model()
        x = model.variable("x", start=start)
        model.minimize(x - engine.log(x))
        return model

    spec = {"models": {str(x): models(x) for x in (-3, 1, 2)}, "labels": True}
    runs = sweep.run(spec | {"fixed": {"ownstop": 1}}, "out", solver=lambda _: iter(()), workers=0)
    rows = [(row["converged"], row["optimal"], row["label"]) for row in runs.runs.to_pylist()]
    assert rows[:2] == [(False, False, "infeasible_claim"), (True, True, "accurate")]
    assert rows[2][:2] == (True, False)


def test_side_by_side_a_solver_enters_with_the_setting_that_solves_most(project, cli):
    spec = """
    models = ["bowl.py:build"]
    solver = ["slp", "descent.py:iterate"]
    grid = { validationtarget_k = [1e-2, 1e-5] }
    """
    result = cli("run", write(project / "s.toml", spec), "--out", "out", "--workers", 0)
    assert re.search(r"(?m)^descent:iterate +1 +1 +1 +0 ", result.out)
    assert "(descent:iterate), " in cli("explain", "out", "--model", "bowl:build").err


def test_recording_a_function_says_that_check_cannot_follow_it():
    with pytest.warns(Notice, match="`check` will not see changes to <lambda>"):
        sweep.record({"models": "bowl.py:build"}, "out", solver=lambda _: iter(()), workers=0)


def test_a_baseline_tests_the_users_solver_as_it_is_today(project, cli):
    spec = {"models": ["bowl.py:build"], "grid": {"ownstop": [0, 1]}}
    sweep.record(spec, "baseline", solver=["slp", "ipopt", "descent.py:iterate"], workers=0)
    checked = sweep.check("baseline")
    assert (checked.passed, len(checked.runs), checked.notes) == (True, 5, [])

    write(project / "descent.py", DESCENT.replace("k == 5", "k == 6"))
    assert sweep.check("baseline", judge_only=True).passed
    changes = sweep.check("baseline").changes
    assert {(each.differences[0].iteration, each.differences[0].field) for each in changes} == {
        (5, "claimed")
    }
    assert len(changes) == 2
    sweep.check("baseline", update=True)
    assert sweep.check("baseline").passed

    write(project / "descent.py", "def iterate(:")
    assert cli("check", "baseline", "--workers", 0).code == 1
    (project / "descent.py").unlink()
    checked = sweep.check("baseline")
    assert checked.passed
    assert "Only the stored copy could be checked of the solver descent:iterate" in checked.notes[0]


def test_check_refuses_a_path_control_that_no_solver_has():
    sweep.record({"models": "builtin:hs71"}, "baseline", solver="ipopt", workers=0)
    with pytest.raises(InputError, match="penalty does not apply to ipopt"):
        sweep.check("baseline", {"penalty": 3})
    assert not sweep.check("baseline", {"validationtarget_k": 1e-12}).passed


def test_diff_pairs_runs_by_solver_unless_each_side_has_just_one():
    for out, solver in {
        "a": ["slp", "ipopt"],
        "b": ["ipopt", "slp"],
        "c": "slp",
        "d": "ipopt",
    }.items():
        run(solver, out, grid={"xcount": [2, 3]})
    same, different = sweep.diff("a", "b"), sweep.diff("c", "d")
    assert (len(same.runs), same.changes) == (4, [])
    assert (len(sweep.diff("d", "a").runs), sweep.diff("d", "a").changes) == (2, [])
    assert len(different.changes) == 2
    assert "The solvers differ: slp -> ipopt." in different.notes


def test_explain_runs_the_stored_solver(project):
    rows = run("mine.py:iterate", grid={"ownstop": [0, 1]}).sort_by("ownstop").to_pylist()
    (project / "mine.py").unlink()
    by_rule, own = (sweep.explain("out", "hs71", row["setting"]) for row in rows)
    assert by_rule.startswith("hs71 by mine:iterate, setting")
    assert "xtol proposes a stop" in by_rule
    assert "a solver other than the engine stopped by its own rule" in own
    assert "Warning" not in by_rule + own


def test_side_by_side_a_claim_counts_for_nothing(project, cli):
    write(project / "boast.py", "def iterate(problem):\n    yield problem.start")
    spec = """
    models = ["builtin:hs5", "builtin:hs71"]
    solver = { slp = "slp", ipopt = "ipopt", boast = "boast.py:iterate" }
    preset = "classic"
    fixed = { ownstop = true }
    """
    result = cli("run", write(project / "s.toml", spec), "--out", "out", "--workers", 0)
    assert re.search(r"(?m)^ipopt, own stop +2 +2 +2 +0 ", result.out)
    assert re.search(r"(?m)^boast, own stop +2 +0 +1 +0 ", result.out)
    assert re.search(r"solver=slp .*sbstart=8|solver=slp preset=classic", result.out)
    assert not re.search(r"solver=ipopt.*(sbstart|preset)", result.out)
    assert "Never varied alone" not in result.out


@pytest.mark.slow
def test_on_ray_the_results_are_the_same_and_a_crash_costs_only_the_solvers_paths(project):
    spec = {"models": ["builtin:hs71", "builtin:haverly1"], "grid": GRID}
    solvers = ["slp", "ipopt", "mine.py:iterate"]
    sweep.run(spec, "here", solver=solvers, workers=0)
    sweep.run(spec, "there", solver=solvers, workers=2)
    assert_same_results("here", "there")

    write(project / "crash.py", "import os\ndef iterate(problem):\n    yield os._exit(1)")
    spec = {"models": "builtin:hs71", "grid": {"startseed": [0, 1]}}
    runs = sweep.run(spec, "out", solver=["crash.py:iterate", "slp"], workers=2).runs.to_pylist()
    assert {(row["solver"], row["converged"]) for row in runs} == {
        ("slp", True),
        ("crash:iterate", False),
    }
    assert all(row["error"].startswith("solver crash:iterate: ") for row in runs if row["error"])
