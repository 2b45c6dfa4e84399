"""The executable, as AMPL, JuMP and Pyomo call it."""

import os
import sys
from pathlib import Path

import pyomo.environ as pyomo
import pytest

import engine
from engine.controls import ORDINARY_CONTROLS
from tests.engine.nl_writer import nl, sample
from tests.support import write


@pytest.fixture
def solve(cli, tmp_path, monkeypatch):
    """Solves stub.nl, and gives what was printed and the text of stub.sol."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "stub.nl", sample().decode())
    for name in ("my tuned.toml", "o'brien.toml", "o'brien's tuned.toml"):
        write(tmp_path / name, "iterlimit = 1")

    def solve(*words, environment=""):
        monkeypatch.setenv("slp_sweep_options", environment)
        finished = cli("stub", "-AMPL", *words)
        assert finished.code == 0, finished.err
        return finished.out, Path("stub.sol").read_text()

    return solve


def test_the_solution_has_duals_the_point_and_the_code(solve):
    out, solution = solve("iterlimit=50", environment="wantsol=1 controls='my tuned.toml' xcount 2")
    message, body = solution.split("\n\nOptions\n")
    result = engine.solve("stub.nl")
    assert (message.startswith("slp-sweep "), out) == (True, message + "\n")
    numbers = map(repr, [*result.duals.tolist(), *result.x.tolist()])
    assert body.partition("suffix")[0].split() == [*"31101122", *numbers, "objno", "0", "0"]


@pytest.mark.parametrize(
    "words",
    [
        ['iterlimit="1"', 'preset="classic"'],
        ["iterlimit", "=", "1"],
        ["iterlimit=9", "XSLP_ITERLIMIT=1"],
        ["damp=0.5 iterlimit = 1"],
        ["iterlimit 1"],
        ["controls=my tuned.toml"],
        ['controls="my tuned.toml"'],
        ["controls", "my tuned.toml"],
        ["controls=o'brien's tuned.toml"],
        ["convergenceops=atol mtol", "version", "iterlimit=1"],
    ],
)
def test_options_on_the_command_line(solve, words):
    assert "\n1 iteration," in solve(*words, environment="iterlimit=9")[0]


@pytest.mark.parametrize(
    "text",
    [
        "controls=o'brien.toml",
        "controls=o'brien.toml controls=o'brien.toml",
        "controls = 'o''brien''s tuned.toml'",
        "controls=\"o'brien's tuned.toml\"\n\tdamp 1",
        "'controls=my tuned.toml'",
        r"controls=my\ tuned.toml",
        "iterlimit=9 version iterlimit= 1",
    ],
)
def test_options_in_the_environment(solve, text):
    assert "\n1 iteration," in solve(environment=text)[0]


def test_a_control_wins_over_a_file_beside_it(solve):
    assert "\n2 iterations" in solve("damp=0.5", "iterlimit=2", "controls=my tuned.toml")[0]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("iterlimit", "'iterlimit' has no value"),
        ("outlev=loud", "outlev: 'loud' is not a number"),
        ("objno=2", "stub.nl: objno is 2, but the model has 1 objective"),
        ("preset='classic", "is not one of default"),
    ],
)
def test_a_bad_option_is_exit_code_2(solve, cli, word, message):
    finished = cli("stub", "-AMPL", word)
    assert (finished.code, message in finished.err, Path("stub.sol").exists()) == (2, True, False)


def test_outlev_and_version_print_more(solve):
    assert solve("outlev=1", "damp=0.5", "iterlimit=3")[0].count("    (") == 3
    assert solve("version")[0].count("slp-sweep ") == 2
    assert solve("version=0", "outlev=0", environment="version outlev=1")[0].count("\n") == 2


@pytest.mark.parametrize(("number", "objective"), [(0, 0), (1, 1), (2, 7)])
def test_objno_chooses_the_objective_with_its_sense(solve, number, objective):
    text = nl(["o0 n1 o77 v0", "o1 n7 o77 v1"]).decode().replace("O1 0", "O1 1")
    write(Path("stub.nl"), text)
    out, solution = solve(f"objno={number}")
    assert float(out.split()[-1]) == pytest.approx(objective)
    assert f"objno {number - 1} 0\n" in solution


def test_a_doubtful_point_has_a_code_that_no_client_reads_as_solved(solve):
    write(Path("stub.nl"), nl("o5 o1 v0 n3 n4").decode())
    out, solution = solve("atol_a=10", "convergenceops=atol")
    assert ": strict (" in out and "objno 0 410\n" in solution


def test_the_flags_of_ampl_solvers(solve, cli):
    assert cli("-s", "stub.nl", "iterlimit=1").code == 0
    assert "objno 0 400\n" in Path("stub.sol").read_text()
    listed = {line.split()[0] for line in cli("-=").out.splitlines()}
    assert listed >= {"outlev", "objno", "preset", *ORDINARY_CONTROLS}
    assert cli("-s").code == 2


@pytest.mark.parametrize(
    ("first_line", "block"),
    [("g", ""), ("g0", ""), ("g2 1 1", ""), ("g3 1 3 0 1e-5", "Options 5 1 3 0 1 1 2 2 1e-5")],
)
def test_options_are_echoed_only_as_the_ampl_solver_library_reads_them(solve, first_line, block):
    write(Path("stub.nl"), sample().decode().replace("g3 1 1 0", first_line))
    words = solve()[1].split("\n\n")[1].partition("objno")[0].split()
    assert (words[:-3], len(words)) == (block.split(), len(block.split()) + 3)


@pytest.mark.parametrize("sense", [1, -1])
def test_bounds_have_their_duals_where_jump_and_pyomo_look(solve, monkeypatch, sense):
    text = nl(f"o2 n{sense} o0 o77 v0 o77 v1").decode().replace("b\n3\n3", "b\n2 1\n1 -2")
    write(Path("stub.nl"), text.replace("O0 0", f"O0 {int(sense < 0)}"))
    lower, upper = f"0 {2.0 * sense}\n", f"1 {-4.0 * sense}\n"
    assert solve()[1].endswith(
        f"objno 0 0\nsuffix 4 2 3 0 0\nrc\n{lower}{upper}"
        f"suffix 4 2 13 0 0\nipopt_zL_out\n{lower}1 0.0\n"
        f"suffix 4 2 13 0 0\nipopt_zU_out\n0 0.0\n{upper}"
    )
    monkeypatch.setenv("version", "AMPL Version 20240531 (Linux)")
    assert solve()[1].endswith("objno 0 0\n")


def test_pyomo_calls_the_executable(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    model = pyomo.ConcreteModel()
    model.x, model.y = pyomo.Var(bounds=(0, 2)), pyomo.Var(bounds=(0, 10))
    model.fence = pyomo.Constraint(expr=model.x + 2 * model.y <= 8)
    model.area = pyomo.Objective(expr=model.x * model.y, sense=pyomo.maximize)
    model.dual, model.rc = (pyomo.Suffix(direction=pyomo.Suffix.IMPORT) for _ in range(2))
    options = {"controls": write(tmp_path / "o'brien's tuned.toml", ""), "preset": "default"}
    results = pyomo.SolverFactory("asl:slp-sweep").solve(model, options=options)
    assert pyomo.check_optimal_termination(results)
    found = [model.x(), model.y(), model.dual[model.fence], model.rc[model.x], model.rc[model.y]]
    assert found == pytest.approx([2, 3, 1, 2, 0], abs=1e-5)
