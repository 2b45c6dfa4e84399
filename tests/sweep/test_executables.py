"""AMPL executables in sweeps: Ipopt, SCIP, slp-sweep itself, and scripts that misbehave."""

import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import engine
import sweep
from engine import InputError, Notice
from sweep.spec.reader import read_spec
from tests.support import (
    COMMAND,
    PUBLIC_MODELS,
    SEARCH_PATH,
    dataset,
    needs_public_models,
    needs_solver,
    wait_until,
    write,
)

ITERATIONS = r"Number of Iterations\.*: (\d+)"
REAL = {
    "ipopt": (
        {"counts": {"iterations": ITERATIONS}, "tight": {"tol": 1e-10}},
        {"tol": [1e-8, 1e-5]},
        "iterations",
    ),
    "scip": (
        {"options_file": "scip.set", "counts": {"nodes": r"Solving Nodes *: (\d+)"}},
        {"limits/gap": [1e-7, 2.0]},
        "nodes",
    ),
    "slp-sweep": (
        {"counts": {"iterations": r"(\d+) iteration"}},
        {"newtonsteps": [1, 10]},
        "iterations",
    ),
}
MODELS = ["builtin:hs5", "builtin:haverly1"]
SCRIPT = f"""#!{sys.executable} -S
import os, subprocess, sys, time
given = dict(word.split("=", 1) for word in sys.argv[3:])
def answer(x="1.0", code=0):
    lines = "said", "", "Options", *"31100011", x, f"objno 0 {{code}}"
    print(*lines, sep="\\n", file=open("problem.sol", "w"))
def family():
    script = "import os, sys, time; os.fork() and sys.exit(); os.setsid(); " + \\
        "open(sys.argv[1], 'a').write(f'{{os.getpid()}} '); time.sleep(600)"
    subprocess.run([sys.executable, "-S", "-c", script, given["pids"]])
    open(given["pids"], "a").write(f"{{os.getpid()}} ")
    while len(open(given["pids"]).read().split()) < 2:
        time.sleep(0.01)
print("a line of its log", flush=True)
"""


def real(*names):
    return [pytest.param(name, marks=needs_solver(name)) for name in names]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", SEARCH_PATH)
    return tmp_path


def bowl():
    model = engine.Model()
    model.minimize((model.variable("x", start=3) - 1) ** 2 + 1)
    return model


def script(body, name="solver", **table):
    write(Path(name), SCRIPT + body).chmod(0o755)
    return {"models": {"bowl": bowl()}, "solver": {"mine": {"ampl": f"./{name}", **table}}}


def run(spec, out="out", refresh=False, **more):
    return sweep.run(spec | more, out, workers=0, refresh=refresh).runs.to_pylist()


def spec_of(name):
    table, grid, work = REAL[name]
    solver = {name: {"ampl": name, **table}}
    spec = {"models": MODELS, "solver": solver, "grid": {name: grid}, "labels": True}
    spec["fixed"] = {"ipopt.bound_relax_factor": 0} if name == "ipopt" else {}
    return spec | {"calibrate": {"work": work, "folds": 0, "allowance": 1}}


def assert_same(first, second):
    for name in ("runs", "traces"):
        ours, theirs = dataset(first, name), dataset(second, name)
        names = [each for each in ours.column_names if each not in ("log", "message")]
        assert ours.select(names) == theirs.select(names)


def every_command(name, cli, **where):
    spec, (option,), work = spec_of(name), *REAL[name][1:]
    first = sweep.run(spec | {"models": MODELS[:1]}, "out", **where).runs
    runs = sweep.run(spec, "out", **where).runs
    assert sweep.load("out").read("runs", model="hs5") == first  # with their times: it resumed
    rows, count = runs.to_pylist(), work if work == "iterations" else f"{name}.{work}"
    tightest = [row for row in rows if row[f"{name}.{option}"] == REAL[name][1][option][0]]
    assert [(row["claim"], row["label"]) for row in tightest] == [("solved", "accurate")] * 2
    assert all(row["feasible"] and abs(row["reference_gap"]) < 1e-5 for row in tightest)
    assert len({(row["model"], row[count], row["objective"]) for row in rows}) > 2
    told = sweep.explain("out", tightest[0]["model"], tightest[0]["setting"])
    assert "It claims solved (code 0)" in told and told.endswith(tightest[0]["log"].rstrip())

    sweep.record(spec, "baseline", **where)
    checked = sweep.check("baseline", **where)
    assert (checked.passed, len(checked.runs), checked.notes) == (True, 4, [])
    assert sweep.diff("baseline", "out").passed
    assert sweep.check("baseline", {f"{name}.{option}": REAL[name][1][option][1]}).changes

    found = sweep.calibrate(spec, "tuning", **where)
    assert (found.solver, found.unit, found.failed_runs, found.failed) == (name, work, 0, [])
    assert Path("tuning", "ipopt.opt" if name == "ipopt" else "options.txt").exists()
    assert [cli("report", each).code for each in ("out", "tuning")] == [0, 0]


@pytest.mark.parametrize("name", real("ipopt", "scip"))
def test_every_command_works_with_a_real_solver(name, cli):
    every_command(name, cli, workers=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", real(*REAL))
def test_every_command_works_on_ray_and_gives_the_same(name, cli):
    from sweep.execution.cluster import connect

    with connect(None, 1, lambda _: None):  # one Ray for all the commands
        every_command(name, cli, workers=1)
    sweep.run(spec_of(name), "here", workers=0)
    assert_same("here", "out")


@needs_solver("ipopt")
@needs_public_models
@pytest.mark.parametrize(("name", "form"), [("hs071", b"g"), ("process", b"b")])
def test_an_nl_file_gets_the_answer_that_the_solver_gives_by_hand(name, form):
    shutil.copy(next(PUBLIC_MODELS.rglob(f"{name}.nl")), "m.nl")
    assert Path("m.nl").read_bytes().startswith(form)
    said = subprocess.check_output(["ipopt", "m", "-AMPL", "tol=1e-3"], text=True)
    solver = [{"ampl": "ipopt", "counts": {"iterations": ITERATIONS}}]
    (row,) = run({"models": "m.nl", "solver": solver, "fixed": {"ipopt.tol": 1e-3}})
    assert row["iterations"] == int(re.search(ITERATIONS, said)[1])
    assert row["objective"] == pytest.approx(
        float(re.search(r"Objective\.+: +\S+ +(\S+)", said)[1])
    )
    message = re.search(rb"Ipopt 3\S+: [A-Za-z ]+", Path("m.sol").read_bytes())[0].decode()
    assert (row["claim_code"], row["message"]) == (0, message)


@needs_solver("ipopt")
@pytest.mark.parametrize(
    "way", [{}, {"options_variable": "ipopt_options"}, {"options_file": "ipopt.opt"}]
)
def test_each_way_of_passing_options_is_heard_and_the_environment_is_not(project, monkeypatch, way):
    monkeypatch.setenv("ipopt_options", "max_iter=1")
    write(
        project / "conf" / "ipopt.opt",
        "print_level 5\r\n" + "max_iter 2\r\n" * ("options_file" in way),
    )
    table = {"ampl": "ipopt", "files": ["conf/ipopt.opt"], "counts": {"iterations": ITERATIONS}}
    spec = {"models": "builtin:hs1", "solver": {"exe": table | way}}
    rows = run(spec, setting=[{"exe.max_iter": 3}, {"exe.max_iter": 4}, {"exe.tol": 1e-9}])
    found = sorted((row["iterations"], row["claim"], row["converged"]) for row in rows)
    assert found[-1][1:] == (("limit", False) if "options_file" in way else ("solved", True))
    assert {(3, "limit", False), (4, "limit", False)} < set(found)


@needs_solver("ipopt")
def test_a_written_model_has_the_sense_and_the_duals_of_the_engine():
    sweep.run({"models": "builtin:alkylation", "solver": [{"ampl": "ipopt"}]}, "out", workers=0)
    results, ours = sweep.load("out"), engine.solve("builtin:alkylation")
    assert results.runs["objective"][0].as_py() == pytest.approx(ours.objective, rel=1e-6)
    assert results.duals("alkylation") == pytest.approx(ours.duals, rel=1e-3, abs=1e-4)


@needs_solver("ipopt")
def test_a_loose_option_that_tight_ones_do_not_undo_is_still_too_early():
    loose = {"acceptable_tol": 1e3, "acceptable_iter": 1, "acceptable_compl_inf_tol": 1e3}
    spec = {"models": {"banana": engine.load("builtin:hs1")}, "labels": True}
    (row,) = run(spec, solver={"e": {"ampl": "ipopt", "tight": {"tol": 1e-10}}}, fixed={"e": loose})
    assert (row["claim"], row["label"]) == ("solved", "too_early")


@needs_solver("ipopt")
def test_the_tuned_options_file_keeps_the_lines_that_every_run_had(project):
    write(project / "ipopt.opt", "bound_relax_factor 0\n")
    spec = spec_of("ipopt") | {"fixed": {"ipopt.bound_push": 0.02}}
    spec["solver"]["ipopt"]["files"] = ["ipopt.opt"]
    sweep.calibrate(spec, "out", workers=0)
    assert (
        (project / "out/ipopt.opt")
        .read_text()
        .startswith("bound_relax_factor 0\nbound_push 0.02\n")
    )


def test_iterlimit_does_not_reach_it():
    with pytest.warns(Notice, match="iterlimit does not reach mine"):
        assert run(script("answer()"), fixed={"iterlimit": 1})[0]["stop"] == "solver"


@needs_solver("scip")
def test_scip_is_known_to_pass_over_options_in_silence():
    spec = {"models": "builtin:hs5", "fixed": {"scip.limits/gapp": 1}}
    with pytest.warns(Notice, match='add options_file = "scip.set"'):
        read_spec(spec | {"solver": [{"ampl": "scip"}]})
    table = {"ampl": "scip", "options_file": "scip.set", "fails_on": "unknown parameter"}
    (row,) = run(spec, solver=[table])
    assert "fails_on matches 'WARNING: unknown parameter <limits/gapp>'" in row["error"]


def test_it_gets_its_words_without_a_shell_in_a_folder_of_its_own(project):
    spec = script("print(sys.argv[1:], sorted(os.listdir()), os.getcwd()); answer()")
    fixed = {"mine": {"a": "$(touch made); b", "n": 3.0, "on": True, "x": {"y": 1e-9}}}
    (row,) = run(spec, fixed=fixed)
    words = ["problem", "-AMPL", 'a="$(touch made); b"', "n=3", "on=true", "x.y=1e-09"]
    assert f"{words} ['problem.nl']" in row["log"]
    assert not Path(row["log"].split()[-1]).exists()


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("answer()", ("solved", "solver", True, 1, "accurate")),
        ("answer(7)", ("solved", "stalled", False, 37, "unjudged")),
        ("answer(7, 200)", ("infeasible", "stalled", False, 37, "not_converged")),
        ("answer('nan', 500)", ("failure", "stalled", False, 5, "not_converged")),
        ("answer(1, 400); sys.exit(3)", ("limit", "stalled", False, 1, "accurate")),
    ],
)
def test_its_claim_is_kept_apart_from_what_we_find(answer, expected, cli):
    (row,) = run(script(answer), labels=True)
    assert tuple(row[n] for n in ("claim", "stop", "converged", "objective", "label")) == expected
    assert (row["message"], row["iterations"]) == ("said", None)
    assert cli("report", "out").code == 0 and sweep.diff("out", "out").passed


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ("os.abort()", "it crashed (Aborted)"),
        ("answer(); os.kill(os.getpid(), 9)", "it crashed (Killed)"),
        ("sys.exit(4)", "it exited with code 4 and wrote no .sol file"),
        ("open('problem.sol', 'w').write('said')", "its .sol file is broken: it ends early"),
        ("answer('abc')", "its .sol file is broken"),
        ("answer('nan')", "the solution has nan for x"),
    ],
)
def test_a_fault_costs_that_run_alone_and_shows_the_log(fault, error, cli):
    spec = script(f"if given['bad'] == '1':\n    {fault}\nelse:\n    answer()")
    good, bad = sorted(run(spec, grid={"mine.bad": [0, 1]}), key=lambda row: row["mine.bad"])
    assert (good["stop"], bad["stop"]) == ("solver", "failed")
    assert bad["error"].startswith("solver mine: ") and error in bad["error"]
    assert bad["error"].endswith("its log ends: a line of its log")
    told = cli("explain", "out", "--model", "bowl", "--setting", bad["setting"]).err
    assert "Its log:\na line of its log" in told


def test_a_change_in_its_claim_or_in_a_count_alone_is_found():
    body = "print('took', given['n']); answer(1, int(given['code']))"
    spec = script(body, counts={"steps": r"took (\d+)"}) | {"fixed": {"mine": {"n": 3, "code": 0}}}
    sweep.record(spec, "baseline", workers=0)
    for option, value, field in (("n", 4, "steps"), ("code", 1, "claim_code")):
        (change,) = sweep.check("baseline", {f"mine.{option}": value}).changes
        assert (change.differences[0].field, change.differences[0].new) == (field, value)
    run(spec, fixed={"mine": {"n": 3, "code": 100}})
    assert [each.differences[0].field for each in sweep.diff("baseline", "out").changes] == [
        "claim"
    ]


def test_what_is_no_program_fails_by_name():
    spec = script("")
    Path("solver").write_bytes(b"\0\1")
    assert "it cannot be run (Exec format error)" in run(spec)[0]["error"]


def test_a_long_log_is_cut_in_the_middle_but_searched_whole():
    spec = script(
        "print('x' * 40000, 'took 7 steps', 'y' * 40000); answer()", counts={"n": r"(\d+) st"}
    )
    (row,) = run(spec)
    assert (row["mine.n"], "took" in row["log"]) == (7, False)
    assert row["log"].startswith("a line") and "bytes are left out" in row["log"]


def are_gone(file):
    def is_alive(number):
        try:
            return psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    numbers = file.read_text().split()
    assert len(numbers) == 2
    return not any(map(is_alive, numbers))


@pytest.mark.parametrize(
    ("last", "limits", "stop"),
    [
        ("time.sleep(600)", {"fixed": {"timelimit": 3}}, "time_limit"),
        ("time.sleep(600)", {"watchdog": 3}, "failed"),
        ("answer()", {}, "solver"),
    ],
)
def test_however_it_ends_its_whole_process_tree_does(project, last, limits, stop):
    spec = script(f"family(); {last}") | {"grid": {"mine.pids": [str(project / "pids")]}}
    (row,) = run(spec | limits, labels=True)
    assert (row["stop"], row["log"]) == (stop, "a line of its log\n")
    assert are_gone(project / "pids")
    assert stop != "failed" or "no answer for 3 s (the watchdog)" in row["error"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("workers", [["--workers=0"], [], ["--workers=1"]])
def test_the_tree_ends_with_the_driver(project, monkeypatch, number, workers):
    # After the pause, a private Ray's janitor knows the supervisor, but not yet the family.
    script("time.sleep(2); family(); time.sleep(600)")
    text = f"""models = "builtin:hs5"
    solver.mine.ampl = "./solver"
    fixed.mine.pids = "{project}/pids"
    """
    pids = write(project / "pids", "")
    with tempfile.TemporaryDirectory() as scratch:  # a short path, for Ray's sockets
        monkeypatch.setenv("TMPDIR", scratch)
        words = [*COMMAND, "run", write(project / "s.toml", text), "--out=out", *workers]
        with subprocess.Popen(words) as driver:
            wait_until(lambda: len(pids.read_text().split()) == 2 or driver.poll() is not None)
            driver.send_signal(number)
        wait_until(lambda: are_gone(pids) and not list(Path(scratch).glob("*/run")), seconds=120)


@pytest.mark.parametrize("edited", ["solver", "extra.txt", "table"])
def test_a_changed_program_file_or_table_needs_a_refresh_and_check_runs_it_as_it_is(
    project, edited
):
    write(project / "extra.txt", "1")
    spec = script("answer(float(open('extra.txt').read()) + 0)", files=["extra.txt"])
    run(spec)
    sweep.record(spec, "baseline", workers=0)
    if edited == "table":
        spec["solver"]["mine"]["counts"] = {"lines": r"(\d)"}
    else:
        write(
            project / edited,
            (project / edited).read_text().replace("+ 0", "+ 1") if edited == "solver" else "2",
        )
    with pytest.raises(InputError, match="the solver mine has changed"):
        run(spec)
    assert run(spec, refresh=True)[0]["objective"] == (1 if edited == "table" else 2)
    checked = sweep.check("baseline")
    assert checked.passed == (edited == "table") == (not checked.notes)
    (project / "solver").unlink()
    assert sweep.check("baseline", judge_only=True).passed
    with pytest.raises(InputError, match=r"solver mine: .*there is no such file"):
        sweep.check("baseline")


def test_a_program_among_its_files_travels_and_the_project_can_move(project):
    spec = script("print(sys.argv[0]); answer()", "a/solver", files=["a/solver"])
    assert str(project) not in sweep.record(spec, "a/baseline", workers=0).runs["log"][0].as_py()
    shutil.copytree(project, project.with_name(f"{project.name}-moved"), symlinks=True)
    shutil.rmtree(project / "a")
    assert sweep.check(project.with_name(f"{project.name}-moved") / "a/baseline").passed


@pytest.mark.parametrize(
    ("table", "more", "message"),
    [
        ({"ampl": "absent-solver"}, {}, "mine: no executable 'absent-solver' is on the PATH"),
        ({"ampl": "solver"}, {}, r"write '\./solver'"),
        ({"ampl": "./a.opt"}, {}, "not an executable file"),
        ({"counts": {"n": r"\d+"}}, {}, "counts: n: needs one group"),
        ({"fails_on": "("}, {}, "not a regular expression"),
        ({"options_file": "problem.nl"}, {}, "names of the model and its answer"),
        ({"options_file": "../a"}, {}, "without a folder"),
        ({"options_file": "a", "options_variable": "b"}, {}, "and not both"),
        ({"tolerances": {"a": "b"}}, {}, "tolerances need iterates"),
        ({"files": ["a.opt", "b/a.opt"]}, {}, "two are named 'a.opt'"),
        ({"files": ["a.opt"]}, {"fixed": {"mine.tol": 1}}, "a.opt sets it too"),
        ({}, {"fixed": {"mine.-x": 1}}, "cannot begin with -"),
        ({}, {"fixed": {"mine.a=b": 1}}, "cannot begin with -"),
        ({"counts": {"n": "(1)"}}, {"fixed": {"mine.n": 1}}, "a count has this name too"),
        ({}, {"grid": {"mine.a": [1, 2]}}, "iterations are unknown"),
    ],
)
def test_a_bad_table_is_refused_before_anything_runs(project, table, more, message):
    write(project / "a.opt", "tol 3")
    write(project / "b" / "a.opt", "")
    spec = script("")
    spec["solver"]["mine"] |= table
    with pytest.raises(InputError, match=message):
        sweep.calibrate(spec | more, "out", workers=0)
    assert not (project / "out").exists()
