"""What the commands print: within a screen, and ending with the finding and the next step."""

import os
import pty
import re
import shlex
import subprocess
import textwrap
from pathlib import Path

import pytest

import sweep
from tests.support import COMMAND, write

COLUMNS, LINES = 100, 30
LOCAL = "--workers", 0
SPEC = """
models = ["builtin:hs*", "builtin:haverly*"]
labels = true
fixed = { preset = "textbook", iterlimit = 30, convergenceops = ["atol", "mtol", "itol"] }
grid.atol_a = { log = [1e-8, 1], n = 9 }
grid.mtol_r = { log = [1e-8, 1], n = 9 }
calibrate = { budget = 0.3, rounds = 1 }
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def height(ending):
    lines = (ending.err + ending.out).replace(os.getcwd(), "/project").splitlines()
    return sum(len(textwrap.wrap(line, COLUMNS)) or 1 for line in lines)


def follow(cli, ending):
    """Run the command that is suggested."""
    (step,) = re.findall(r"(?m)^Next: .*?`slp-sweep (.*?)`", ending.err)
    words = shlex.split(step)
    return cli(*words, *LOCAL * (words[0] in ("run", "check")))


def test_a_sweep_is_brief_and_verbose_has_the_rest(cli, tmp_path):
    words = "run", write(tmp_path / "spec.toml", SPEC), "--out", "my results", *LOCAL
    brief, verbose = cli(*words), cli(*words, "--verbose")
    assert height(brief) <= LINES < height(verbose)
    assert "The best of 81 settings" in brief.out and "Ranked by" in verbose.out
    assert brief.out.endswith("\n1,620 runs are in my results.\n")

    report = follow(cli, brief)
    assert report.out == "my results/report.html\n"
    assert report.err.startswith("The best of 81 settings") and "Next: open" in report.err
    assert follow(cli, cli("status", "my results")) == report


def test_a_calibration_is_brief_and_says_when_the_vetoes_are_off(cli, tmp_path):
    words = "calibrate", write(tmp_path / "spec.toml", SPEC), "--out", "tuning", *LOCAL
    brief, verbose = cli(*words), cli(*words, "--verbose")
    assert height(brief) <= LINES < height(verbose)
    assert set(brief.out.splitlines()) < set(verbose.out.splitlines())
    assert re.search(r"False stops of the defaults on all 20 models, by label: \d", brief.out)
    assert "Both vetoes are off" in brief.out and "The Pareto front" in verbose.out
    assert brief.out.endswith("\ntuning/tuned.toml\n")
    assert follow(cli, brief).out == "tuning/report.html\n"

    found = sweep.Calibration.model_validate_json(
        (tmp_path / "tuning/calibration.json").read_text()
    )
    for name in ("tuned", "defaults"):
        said = cli("explain", "tuning", "--model", "hs71", "--setting", name).out
        assert said.startswith(f"hs71, setting {found.contender(name).setting}")


def test_a_check_that_fails_is_brief_and_leads_to_a_brief_explanation(cli, tmp_path):
    spec = write(tmp_path / "spec.toml", 'models = ["builtin:*"]')
    passed = follow(cli, cli("record", spec, "--out", "baseline", *LOCAL))
    assert passed.out.endswith("All 32 runs agree.\n") and passed.err.endswith("\nPassed.\n")

    words = "check", "baseline", "--set", "preset=plain", "--set", "iterlimit=2", *LOCAL
    brief, verbose = cli(*words, "--junit", "tests.xml"), cli(*words, "--verbose")
    assert (brief.code, height(brief) <= LINES < height(verbose)) == (1, True)
    assert "Wrote tests.xml.\nFailed.\n" in brief.err and "--update" not in brief.err
    assert brief.out.splitlines()[-1] == verbose.out.splitlines()[-1]
    explained = follow(cli, brief)
    assert (explained.code, height(explained) <= LINES) == (0, True)
    assert "Next" not in cli(*words, "--json").err


def test_many_failures_do_not_push_the_finding_off_the_screen(cli, tmp_path):
    write(tmp_path / "bad.py", "def build(n):\n    raise KeyError(n)")
    family = f'[[family]]\nmodel = "bad.py:build"\narguments.n = {list(range(40))}'
    spec = write(tmp_path / "spec.toml", f'models = ["builtin:hs5"]\n{family}')
    ending = cli("run", spec, "--out", "out", *LOCAL)
    assert (ending.code, height(ending) <= LINES) == (1, True)
    assert ending.out.endswith("41 runs are in out, of which 40 failed.\n")
    assert height(cli("status", "out")) <= LINES
    assert cli("status", "out", "--verbose").out.count("KeyError") == 40


def test_a_solve_ends_with_its_verdict(cli):
    brief, verbose = (cli("solve", "builtin:plant-3-0-0", *more) for more in ([], ["--verbose"]))
    assert "and 101 more" in brief.out and "Next: " in brief.err
    assert len(verbose.out.splitlines()) == len(brief.out.splitlines()) + 100
    assert brief.out.splitlines()[-5].startswith("Converged (strict)")
    assert cli("solve", "builtin:plant-3-0-0", "--json").err == ""


def test_one_of_everything_is_spoken_of_in_the_singular(cli, tmp_path):
    code = "import engine\nmodel = engine.Model()\nx = model.variable(start=1)\n"
    write(tmp_path / "one.py", code + "model.constrain(x <= 2)\nmodel.minimize((x - 1) ** 2)")
    spec = write(tmp_path / "spec.toml", 'models = ["one.py:model"]')
    endings = [
        cli("solve", "one.py:model"),
        cli("solve", "one.py:model", "--starts", 1),
        cli("run", spec, "--out", "out", "--dry-run"),
        *(cli("run", spec, "--out", "out", *LOCAL) for _ in range(2)),
        cli("status", "out"),
        cli("report", "out"),
        cli("explain", "out", "--model", "one:model"),
        cli("record", spec, "--out", "baseline", *LOCAL),
        cli("check", "baseline", *LOCAL),
        cli("check", "baseline", "--set", "startseed=1", *LOCAL),
        cli("check", "baseline", "--set", "startseed=1", "--outcomes-only", *LOCAL),
    ]
    said = "".join(each.out + each.err for each in endings)
    assert "1 run to do on 1 path" in said and "1 variable (1 nonlinear), 1 row" in said
    words = set(re.findall(r"(?<![\w.,=-])(?<!iteration )1 ([a-zA-Z]+s|were|are)\b", said))
    assert words <= {"is", "was", "has", "reaches", "differs"}


def test_in_a_terminal_sentences_wrap_between_words(tmp_path):
    ours, theirs = pty.openpty()
    spec = write(tmp_path / "spec.toml", 'models = ["builtin:hs5"]')
    words = [*COMMAND, "run", spec, "--out", "out", "--workers", "0"]
    subprocess.run(words, stdout=theirs, env=os.environ | {"COLUMNS": "40"}, check=True)
    shown = os.read(ours, 65536).decode()
    os.close(ours), os.close(theirs)
    assert "The one setting converges on 1 of 1\r\nmodel, in" in shown


PRICED = """
import engine

def build(price=1.0, least=0):
    model = engine.Model()
    x = model.variable("x", 0, 10)
    model.constrain(x >= least, "contract")
    model.maximize(max(price, 0) * x - x**2 + min(price, 0) * 1e-13)
    return model
"""


def test_cases_that_earn_nothing_share_a_rank_whatever_their_rounding(tmp_path):
    model = f"{write(tmp_path / 'priced.py', PRICED)}:build"
    family = {"model": model, "arguments": {"price": [8, -1, -2, -3]}, "base": {"price": 8}}
    cases = sweep.run({"family": [family]}, "out", workers=0).cases()
    assert len(set(cases["objective"].to_pylist())) == 4
    assert cases["rank"].to_pylist() == [1, 2, 2, 2]
    assert (
        "e-13"
        not in Path(sweep.report("out"))
        .read_text()
        .partition('id="cases"')[2]
        .partition("</section>")[0]
    )


def test_solve_passes_arguments_as_an_instance_is_named(cli, tmp_path):
    write(tmp_path / "priced.py", PRICED)
    assert "objective      16," in cli("solve", "priced.py:build(least=0,price=8)").out
    for call in ("(8)", "(price=8, price=9)", "(price=a/b.csv)", "(price=1)(price=2)", "(**{})"):
        ending = cli("solve", f"priced.py:build{call}")
        assert (ending.code, "write each argument once" in ending.err) == (2, True)
    assert "prize" in cli("solve", "priced.py:build(prize=8)").err
    spec = write(tmp_path / "spec.toml", 'models = ["priced.py:build(price=8)"]')
    assert "[[family]]" in cli("run", spec, "--out", "out").err


def test_a_sweep_names_the_models_that_fall_short_and_leads_to_the_cause(cli, tmp_path):
    write(tmp_path / "priced.py", PRICED)
    family = 'model = "priced.py:build", arguments.least = [0, 1, 20], base.least = 0'
    spec = write(tmp_path / "spec.toml", f"family = [{{ {family} }}]")
    ending = cli("run", spec, "--out", "out", *LOCAL)
    assert "It falls short on priced:build(least=20) (infeasible)." in ending.out
    assert "compares the cases with their base" in ending.err
    (step,) = re.findall("`slp-sweep (explain .*?)`", ending.err)
    assert "contract >= 20" in cli(*shlex.split(step)).out


def test_the_best_setting_is_shown_to_be_one_of_many(cli, tmp_path):
    text = 'models = ["builtin:hs71"]\npreset = "plain"\ngrid.iterlimit = [1, 500, 600, 700]'
    out = cli("run", write(tmp_path / "spec.toml", text), "--out", "out", *LOCAL).out
    assert "2 other settings do just as the best does, with iterlimit from 500 to 700." in out


def test_explain_tells_a_false_stop_in_the_solvers_own_terms(cli, tmp_path):
    code = "def iterate(problem):\n    x = problem.start\n    while True:\n"
    code += "        slope = problem.derivatives(x)[0]\n        x = x + 0.25 * slope\n"
    write(
        tmp_path / "mine.py",
        code + "        yield {'x': x, 'measures': {'slope': abs(slope).max()}}",
    )
    write(tmp_path / "priced.py", PRICED)
    solver = {"mine": {"generator": "mine.py:iterate", "tolerances": {"gtol": "slope"}}}
    spec = {"models": ["priced.py:build"], "solver": solver, "labels": True}
    sweep.run(spec | {"fixed": {"mine.gtol": 1}}, "out", workers=0)
    said = cli("explain", "out", "--model", "build").out
    assert "Its label is too_early: the best objective on its path is 0.25." in said
    assert re.search(r"slope +[\d.]+ meets mine.gtol = 1\n", said) and "atol" not in said
