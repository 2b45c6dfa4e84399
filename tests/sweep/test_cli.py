import json
import subprocess
import sys

import pytest

import engine
from engine.controls import CONTROLS, ORDINARY_CONTROLS
from engine.library import CATALOGUE
from tests.engine.nl_writer import nl
from tests.support import command, write


def test_solve_prints_a_log_or_one_strict_json_object(cli, tmp_path):
    log = cli("solve", "builtin:hs71", "--set", "preset=classic", "--set", "iterlimit=3")
    assert (log.code, log.out.count("    (")) == (0, 3)
    assert "Not converged (iteration_limit): iterlimit was reached; raise it" in log.out

    undefined = write(tmp_path / "undefined.nl", nl("o43 o1 n-1 o77 v0").decode())
    result = json.loads(cli("solve", undefined, "--json").out, parse_constant=pytest.fail)
    assert (result["stop"], result["objective"], result["converged"], len(result["x"])) == (
        "evaluation_error",
        None,
        False,
        2,
    )


def test_what_a_users_code_prints_stays_out_of_the_json(cli, tmp_path):
    code = (
        "import engine\nprint('hello')\ndef build():\n    return engine.load('builtin:hs6')\n"
        "def test(state):\n    print(state)\n    return 77"
    )
    file = write(tmp_path / "noisy.py", code)
    result = cli("solve", f"{file}:build", "--callback", f"{file}:test", "--json")
    assert json.loads(result.out)["codes"] == {"x1": 77}


def test_set_wins_over_a_controls_file(cli, tmp_path):
    (tmp_path / "c.toml").write_text("IterLimit = 2.0\r\nxcount = '7'\r\n", encoding="utf-16")
    out = cli(
        "solve", "builtin:hs1", "--controls", tmp_path / "c.toml", "--set", "ITERLIMIT=4", "--json"
    ).out
    assert (json.loads(out)["iterations"], json.loads(out)["controls"]["xcount"]) == (4, 7)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "missing.nl"], "missing.nl: cannot be read"),
        (["solve", "builtin:hs1", "--set", "itrlimit=3"], "did you mean 'iterlimit'"),
        (["solve", "builtin:hs1", "--callback", "test"], "FILE.py:FUNCTION"),
        (["status", "missing"], "missing: not a sweep's results"),
        (["report", "."], "it has no manifest.json"),
        (["missing", "-AMPL"], "missing.nl: cannot be read"),
        (["run"], "Missing argument"),
    ],
)
def test_bad_input_is_exit_code_2(cli, words, message):
    result = cli(*words)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_controls_and_models_list_everything_as_plain_text(cli):
    for words, names in (
        (["controls"], ORDINARY_CONTROLS),
        (["controls", "--all"], [name for name, each in CONTROLS.items() if not each.retired]),
        (["models"], [f"builtin:{name}" for name in CATALOGUE]),
    ):
        out = cli(*words).out
        assert [line.split()[0] for line in out.split("\n")[1 : len(names) + 1]] == list(names)
        assert "\x1b" not in out


def test_init_writes_a_spec_that_runs_and_never_overwrites(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init").code == 0
    assert cli("run", "sweep.toml", "--out", "results", "--workers", 0).code == 0
    assert cli("init").code == 2


@pytest.mark.parametrize(
    ("words", "absent"),
    [
        (["--help"], {"numpy", "ray", "casadi"}),
        (["--version"], {"numpy", "ray", "casadi"}),
        (["solve", "builtin:hs6"], {"ray", "vl_convert", "pyarrow"}),
    ],
)
def test_commands_import_only_what_they_need(words, absent):
    result = command(*words, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.split("\n")}
    assert (result.returncode, "typer" in imported, imported & absent) == (0, True, set())


PYOMO_MODEL = """
import pyomo.environ as pyomo

def build():
    model = pyomo.ConcreteModel()
    model.x = pyomo.Var(["a", "b"], bounds=(0, 10), initialize=1)
    model.area = pyomo.Expression(expr=model.x["a"] * model.x["b"])
    model.fence = pyomo.Constraint(expr=model.x["a"] + 2 * model.x["b"] <= 8)
    model.enough = pyomo.Constraint(expr=model.area >= 1)
    model.profit = pyomo.Objective(expr=model.area, sense=pyomo.maximize)
    model.dual = pyomo.Suffix(direction=pyomo.Suffix.IMPORT)
    model.initialstepbound = pyomo.Suffix(direction=pyomo.Suffix.EXPORT)
    model.initialstepbound[model.x["a"]] = 0.25
    return model
"""


def test_a_function_may_return_a_pyomo_model(tmp_path):
    model = engine.load(f"{write(tmp_path / 'field.py', PYOMO_MODEL)}:build")
    assert {each.name: each.step_bound for each in model.variables} == {"x[a]": 0.25, "x[b]": None}
    assert engine.solve(model)["x[a]"] == pytest.approx(4, abs=1e-5)
    write(tmp_path / "field.py", PYOMO_MODEL.replace("bounds=", "within=pyomo.Integers, bounds="))
    with pytest.raises(engine.InputError, match=r"field\.py:build: .*integer variables"):
        engine.load(f"{tmp_path}/field.py:build")


def test_a_closed_pipe_is_no_error_message():
    result = subprocess.run(
        f"{sys.executable} -m sweep controls | true", shell=True, capture_output=True, check=True
    )
    assert result.stderr == b""


def test_the_log_says_so_when_a_model_must_go_without_newton_steps(cli, tmp_path):
    source = write(
        tmp_path / "dense.py",
        "import math, engine\n"
        "def build():\n"
        "    model = engine.Model()\n"
        "    model.minimize(math.prod(model.variable(None, 1, 2) for _ in range(1500)))\n"
        "    return model\n",
    )
    warning = "too many second derivatives for Newton steps"
    assert warning in cli("solve", f"{source}:build", "--set", "iterlimit=1").out
    assert warning not in cli("solve", "builtin:hs71").out
