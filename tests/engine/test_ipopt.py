"""Ipopt's iterates as a path."""

import os
import subprocess
import sys
import threading

import pytest

import engine
from engine import Model, Problem
from engine.controls import resolve
from engine.library import CATALOGUE
from engine.path import IPOPT, ForeignPath
from engine.path.foreign.ipopt import ipopt_on
from engine.solving import solve_observed
from tests.support import PUBLIC_MODELS, ROOT, needs_public_models, write


def solved(model, **controls):
    problem = Problem(engine.load(model))
    return solve_observed(problem, resolve(controls, is_engine=False), solver=IPOPT)


@pytest.mark.parametrize("name", ["hs1", "hs71", "haverly1", "alkylation"])
def test_listening_changes_nothing_and_the_duals_are_the_engines(name):
    problem, result = Problem(engine.load(f"builtin:{name}")), solved(f"builtin:{name}", ownstop=1)
    start = ForeignPath(problem, resolve({}), IPOPT).start.x
    alone = ipopt_on(problem, start, {"bound_relax_factor": 0})
    assert result.x.tolist() == alone()["x"].full().ravel().tolist()
    assert result.iterations == alone.func.stats()["iter_count"]
    assert (result.stop, result.converged, result.optimal) == ("solver", True, True)
    assert result.objective == pytest.approx(CATALOGUE[name].optimum, rel=1e-6, abs=1e-9)
    if name in ("hs71", "alkylation"):  # where they are unique
        assert result.duals == pytest.approx(engine.solve(problem).duals, rel=1e-3, abs=1e-4)


def single(objective, row=None, **bounds):
    model = Model()
    x = model.variable("x", **bounds)
    model.minimize(objective(x))
    if row:
        model.constrain(row(x), name="rule")
    return model


@pytest.mark.parametrize(
    ("model", "stop", "cause"),
    [
        (single(lambda x: x, lambda x: x**2 <= -1), "infeasible", "Detected; missed most: rule"),
        (single(lambda x: -(x**2), start=1), "unbounded", "Diverging_Iterates"),
        (single(lambda x: engine.log(-1 - x**2)), "evaluation_error", "Invalid_Number"),
        (single(lambda x: x**2, lower=2, upper=1), "infeasible", "x has the bounds [2, 1]"),
        (single(lambda x: x**2, lower=2, upper=2), "strict", ""),
        (single(lambda x: (x - 1) ** 2, start=3), "solver", "Solve_Succeeded"),
    ],
)
def test_each_way_in_which_it_ends(model, stop, cause, capfd):
    result = solved(model)
    assert (result.stop, result.converged) == (stop, stop in ("strict", "solver"))
    assert cause in result.cause
    assert capfd.readouterr() == ("", "")


def test_an_options_file_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "ipopt.opt", "tol 10\nprint_level 5\nmu_init 100")
    assert solved("builtin:hs71", ownstop=1).iterations == 8


def test_paths_can_be_paused_side_by_side_and_leave_no_thread():
    threads = threading.active_count()
    problems = [Problem(engine.load(f"builtin:{name}")) for name in ("hs71", "hs100")]

    def paths():
        return [iter(ForeignPath(each, resolve({}), IPOPT)) for each in problems]

    alone = [[each.actual.objective for each in path][:5] for path in paths()]
    together = paths()
    in_turns = [[next(path).actual.objective for path in together] for _ in range(5)]
    assert list(map(list, zip(*in_turns, strict=True))) == alone
    del together
    assert threading.active_count() == threads


@pytest.mark.slow
def test_the_iterates_do_not_depend_on_the_threads_that_blas_is_offered():
    script = (
        "import engine; from tests.engine.test_ipopt import solved\n"
        "print(solved(engine.random_pooling(20, 10, 15, 12, 0), iterlimit=6).x.tobytes().hex())"
    )
    points = {
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=ROOT, env=os.environ | {"OPENBLAS_NUM_THREADS": n}
        )
        for n in "12"
    }
    assert len(points) == 1


@needs_public_models
@pytest.mark.parametrize("name", ["pooling_foulds2pq", "waterund11"])
def test_a_degenerate_solution_is_not_held_to_multipliers_that_have_diverged(name):
    assert solved(next(PUBLIC_MODELS.rglob(f"{name}.nl")), ownstop=1).optimal


def stuck():
    """Ipopt drops the fixed variable, and then takes null steps for ever."""
    model = Model()
    x, z = model.variable("x", start=1), model.variable("z", 1, 1)
    model.minimize(x * x)
    model.constrain(z * z == 1.00001)
    return model


def test_null_steps_end_a_run():
    result = solved(stuck(), ownstop=1)
    assert (result.stop, result.iterations, result.converged) == ("stalled", 1, False)
    assert "has not moved in 3,000 iterations" in result.cause


def test_the_time_limit_ends_null_steps(monkeypatch):
    monkeypatch.setattr("engine.path.foreign.ipopt._MOST_NULL_STEPS", 2**62)
    assert solved(stuck(), ownstop=1, timelimit=0.5).stop == "time_limit"


def test_the_environment_does_not_choose_the_linear_solver():
    script = "from tests.engine.test_ipopt import solved; print(solved('builtin:hs71').x.tolist())"
    environment = os.environ | {"IPOPT_DEFAULT_LINEAR_SOLVER": "ma27"}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    assert found.decode().strip() == str(solved("builtin:hs71").x.tolist())
