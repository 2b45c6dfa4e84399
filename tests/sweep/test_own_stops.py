"""Labels of a solver whose path ends where it stops."""

from pathlib import Path

import pytest

import engine
import sweep
from tests.support import PUBLIC_MODELS, assert_same_results, needs_public_models, write

LOOSE = {"ipopt.tol": 1e3, "ipopt.dual_inf_tol": 1e3, "ipopt.compl_inf_tol": 1e3}
DESCENT = """
def iterate(problem, steps=3):
    x = problem.start
    for _ in range(steps):
        x = x - 0.25 * problem.derivatives(x)[0]
        yield x
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "descent.py", DESCENT)
    return tmp_path


def bowl(start=9):
    model = engine.Model()
    model.minimize((model.variable("x", start=start) - 1) ** 2 + 1)
    return model


def labelled(spec, order="setting"):
    runs = sweep.run(spec | {"labels": True}, "out", workers=0).runs
    return runs.sort_by(order).to_pylist()


@pytest.mark.parametrize("ownstop", [True, False])
def test_a_loosened_ipopt_is_judged_by_a_tight_run(ownstop):
    models = {"banana": engine.load("builtin:hs1")}  # without its reference
    (row,) = labelled({"models": models, "solver": "ipopt", "fixed": LOOSE | {"ownstop": ownstop}})
    assert row["reference"] is None and row["objective"] > 0.1
    assert (row["label"], row["path_best"]) == ("too_early", pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    ("evidence", "labels"),
    [
        ({}, ["too_early", "unjudged", "accurate"]),
        ({"reference": "known.solu"}, ["too_early", "accurate", "accurate"]),
        ({"tight": {"steps": 20}}, ["too_early", "accurate", "accurate"]),
        ({"tight": {"steps": 2}}, ["unjudged", "unjudged", "accurate"]),  # which is not tight
        ({"default": 60}, ["too_early", "accurate", "accurate"]),
    ],
)
def test_a_stop_is_accurate_only_on_evidence(project, evidence, labels):
    """After 12 steps the objective is accurate, and after 40 the point is stationary too. The
    generator's default of 3 shows only that 2 are too few."""
    evidence = dict(evidence)
    write(project / "known.solu", "=opt= bowl 1")
    write(project / "descent.py", DESCENT.replace("=3", f"={evidence.pop('default', 3)}"))
    table = {"generator": "descent.py:iterate", "tight": evidence.pop("tight", None)}
    spec = {"models": {"bowl": bowl()}, "solver": {"mine": table}, "fixed": {"ownstop": True}}
    rows = labelled(spec | evidence | {"grid": {"mine.steps": [2, 12, 40]}}, "mine.steps")
    assert [row["label"] for row in rows] == labels
    assert rows[0]["perfect_iterations"] is None


def test_a_calibration_gains_nothing_from_unjudged_stops_and_says_so(project, cli):
    models = {str(start): bowl(start) for start in range(3, 9)}
    spec = {"models": models, "solver": {"mine": "descent.py:iterate"}, "fixed": {"ownstop": True}}
    found = sweep.calibrate(spec | {"grid": {"mine.steps": [1, 40]}}, "out", workers=0)
    assert (found.tuned.changes, found.unjudged) == ({"mine.steps": 40}, 6)
    assert "Stops are unjudged on 6 of 6 models" in " ".join(found.finding)


@pytest.mark.parametrize("solver", ["slp", "ipopt"])
def test_no_run_on_an_unbounded_path_is_accurate(solver):
    model = engine.Model()
    x, y = model.variable("x", 1, start=2), model.variable("y", start=1)
    model.minimize(y**2 - x)
    spec = {"models": {"m": model}, "solver": solver, "grid": {"iterlimit": [2, 1000]}}
    early, last = labelled(spec, "iterlimit")
    assert (last["stop"], last["path_best"], last["perfect_iterations"]) == (
        "unbounded",
        None,
        None,
    )
    assert early["label"] == last["label"] == "not_converged"


@needs_public_models
def test_at_a_cusp_the_more_feasible_point_is_not_too_early():
    models = [PUBLIC_MODELS / "small" / "hs" / "hs013.nl"]
    by_rule, own = labelled(
        {"models": models, "solver": "ipopt", "grid": {"ownstop": [0, 1]}}, "ownstop"
    )
    assert (
        own["infeasibility"] < by_rule["infeasibility"] and by_rule["objective"] < own["objective"]
    )
    assert own["label"] == "accurate"


def test_labels_do_not_depend_on_how_far_other_settings_walk_the_path():
    def dawdler(_):
        yield from [[2.0]] * 60
        yield [1.0]

    write(Path("known.solu"), "=opt= bowl 1")
    spec = {"models": {"bowl": bowl()}, "reference": "known.solu", "labels": True}
    for share in (True, False):
        grid = {"grid": {"ownstop": [False, True]}}
        runs = sweep.run(spec | grid, str(share), solver=dawdler, workers=0, share=share).runs
    assert runs.sort_by("ownstop")["label"].to_pylist() == ["not_converged", "accurate"]
    assert_same_results("True", "False")
