"""The convergence rules on iterates that come from outside."""

import math
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import engine
from engine import InputError, Model, Monitor, Notice, Problem
from engine.controls import parse_controls, resolve
from engine.convergence.names import STATUSES
from engine.library import CATALOGUE
from engine.solving import solve_observed
from tests.support import write

NO_VETOES = {"convergenceops": 1023}


def own_iterates(problem, controls):
    """The engine's result, and for each iteration what a loop would pass on, and the verdict."""
    steps = []

    def observe(measured, verdict):
        assumed = steps[-1][0]["x"].copy() if steps else measured.actual.x.copy()
        assumed[problem.nonlinear] = measured.assumed
        costs = np.zeros(len(assumed))
        costs[problem.nonlinear] = measured.step_bound_multipliers
        point = measured.actual
        told = {"x": point.x, "duals": point.duals, "assumed": assumed, "active_step_bounds": costs}
        steps.append((told, verdict.codes[:, 0].tolist(), STATUSES[verdict.status[0]]))

    return solve_observed(problem, resolve(parse_controls(controls)), None, observe), steps


def assert_judged_alike(problem, controls):
    own, steps = own_iterates(problem, controls)
    monitor, results = Monitor(problem, controls), []
    for told, codes, status in steps:
        results.append(monitor.step(**told))
        assert (list(monitor.codes.values()), monitor.status) == (codes, status), len(results)
    *earlier, result = results
    assert not any(earlier)
    for name in ("stop", "status", "converged", "iterations", "returned_iteration", "codes"):
        assert getattr(result, name) == getattr(own, name), name
    assert (result.objective, result.x.tolist()) == (own.objective, own.x.tolist())
    return result


@pytest.mark.parametrize("more", [{}, NO_VETOES], ids=["vetoes", "no vetoes"])
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_engines_textbook_iterates_are_judged_as_the_engine_judges_them(name, more):
    assert_judged_alike(Problem(engine.load(f"builtin:{name}")), {"preset": "textbook"} | more)


def test_a_restored_point_is_returned():
    controls = {"preset": "textbook", "wcount": 2, "convergenceops": ["mtol", "wtol"]}
    result = assert_judged_alike(Problem(engine.load("builtin:hs5")), controls)
    assert result.stop == "wtol"
    assert result.returned_iteration == result.iterations - 2


def circle(maximize=False):
    """The optimum is (1, 1), where the row's dual is ∓1/2."""
    model = Model()
    x, y = model.variable("x", start=0.5), model.variable("y", upper=5, start=0.25)
    model.constrain(x**2 + y**2 <= 2, name="disc")
    model.maximize(x + y) if maximize else model.minimize(-x - y)
    return model


@pytest.mark.parametrize("maximize", [False, True])
def test_duals_are_estimated_or_taken_in_the_models_sense(maximize):
    dual = 0.5 if maximize else -0.5
    for duals in (None, [dual], {"disc": dual}):
        monitor = Monitor(circle(maximize), start=[1, 1])
        result = monitor.step([1, 1], duals=duals)
        assert (result.stop, result.converged, result.kkt) == ("strict", True, 0)
        assert (result.objective, result.duals_by_name) == (4 * dual, {"disc": dual})
    misled = Monitor(circle(maximize))
    misled.step([1, 1], duals=[-dual])
    assert misled.finish().stop == "stalled"


def test_scipys_trust_constr_is_stopped_at_the_solution_before_it_would_stop():
    monitor = Monitor("builtin:hs71")
    problem, results = monitor.problem, []

    def solve(callback):
        rows = NonlinearConstraint(
            lambda x: problem.values(x)[1],
            problem.row_lower,
            problem.row_upper,
            jac=lambda x: problem.derivatives(x)[1],
        )
        return minimize(
            lambda x: problem.values(x)[0],
            problem.start,
            method="trust-constr",
            jac=lambda x: problem.derivatives(x)[0],
            bounds=Bounds(problem.lower, problem.upper),
            constraints=rows,
            callback=callback,
            options={"gtol": 1e-13},
        )

    def callback(x, _):
        results.append(monitor.step(x))
        return results[-1] is not None

    assert solve(callback).nit < solve(None).nit
    assert results[-1].converged
    assert results[-1].objective == pytest.approx(CATALOGUE["hs71"].optimum, rel=2e-5)


def test_standing_still_away_from_a_solution_is_no_convergence():
    monitor = Monitor(circle(), validationcount=5)
    while (result := monitor.step([0.5, 0.25])) is None:
        assert monitor.status == "a"
    assert (result.stop, result.converged, result.optimal) == ("no_progress", False, False)
    assert monitor.step([1, 1]) is monitor.finish() is result


def test_a_step_bound_makes_status_c_by_flag_or_by_reduced_cost():
    def status(active):
        monitor = Monitor(circle(), mtol_a=1, djtol=0.1, start=[0, 0])
        monitor.step([0.1, 0.1], active_step_bounds=active)
        return monitor.status

    assert [status(each) for each in (None, [False, False], [0.0, 0.05], [0, 0])] == ["b"] * 4
    assert [status(each) for each in ([False, True], [0.0, -0.2])] == ["c"] * 2


def test_a_point_outside_its_bounds_or_the_models_domain_is_never_a_solution():
    model = Model()
    x = model.variable("x", upper=3, start=-1)
    model.minimize((engine.log(x) - math.log(4)) ** 2)
    for point in (4, -1, 0):
        monitor = Monitor(model, iterlimit=3, start=[point], **NO_VETOES)
        while (result := monitor.step([point])) is None:
            pass
        assert not result.converged
        assert not Monitor(model, ownstop=True, start=[point]).finish().converged
    monitor = Monitor(model)
    assert [monitor.step([point]) for point in (-1, -2, 3)] == [None] * 3
    assert monitor.step([3]).converged


def test_finish_claims_the_last_point_unless_that_is_vetoed():
    def finished(*points, **controls):
        monitor = Monitor(circle(), controls)
        assert not any(map(monitor.step, points))
        result = monitor.finish()
        return result.stop, result.converged, result.returned_iteration

    assert finished([0, 0], [1, 1]) == ("solver", True, 2)
    assert finished([0.9, 0.9], [0, 0]) == ("stalled", False, 1)
    assert finished([0.9, 0.9], [0, 0], [0, 0], ownstop=True) == ("solver", True, 3)
    assert finished() == ("stalled", False, 0)
    assert Monitor(circle(), start=[1, 1]).finish().converged


def test_a_pyomo_model_is_stepped_by_name_under_a_file_of_controls(tmp_path):
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(["linear", "curved", "unused"], bounds=(0, 5), initialize=2)
    model.cost = pyo.Objective(expr=model.flow["linear"] + (model.flow["curved"] - 1) ** 2)
    tuned = write(tmp_path / "tuned.toml", "iterlimit = 2\npenalty = 3\nconvergenceops = 0")
    with pytest.warns(Notice, match="tuned.toml: these path controls do not apply .*: penalty"):
        monitor = Monitor(model, tuned)
    assert monitor.problem.variable_names == ("flow[curved]", "flow[linear]")
    model.flow["linear"].value, model.flow["curved"].value = 0, 1
    variables = list(model.component_data_objects(pyo.Var))
    assert monitor.step({each.name: each.value for each in variables}) is None
    result = monitor.step(pyo.ComponentMap((each, each.value) for each in variables))
    assert (result.stop, result.objective, result[model.flow["curved"]]) == (
        "iteration_limit",
        0,
        1,
    )


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"x": [1, 2, 3]}, "x has length 3, but the model needs length 2"),
        ({"x": [[1, 2], [3, 4]]}, r"x has the shape \(2, 2\)"),
        ({"x": [1, math.nan]}, "x has nan for y"),
        ({"x": [None, 1]}, "x has nan for x"),
        ({"x": {"x": 1}}, "x has no value for y"),
        ({"x": ["1", "1"]}, "x must be a vector of real numbers"),
        ({"x": [1j, 1]}, "x must be a vector of real numbers"),
        ({"x": [1, [1, 2]]}, "x must be a vector of real numbers"),
        ({"x": None}, "x must be a vector of real numbers, not this NoneType"),
        ({"duals": []}, "duals has length 0"),
        ({"assumed": [math.inf, 0]}, "assumed has inf for x"),
        ({"active_step_bounds": [0, 1]}, "active_step_bounds takes True or False"),
    ],
)
def test_a_bad_vector_is_refused_and_changes_nothing(told, message):
    monitor = Monitor(circle(), start=[1, 1])
    with pytest.raises(InputError, match=f"^iteration 1: {message}"):
        monitor.step(**{"x": [0, 0]} | told)
    assert monitor.step(np.ones((2, 1))).iterations == 1


def test_the_engines_own_path_controls_are_refused_by_name():
    with pytest.raises(InputError, match="penalty, damp do not apply to another solver"):
        Monitor(circle(), {"penalty": 3, "xcount": 2}, damp=0.5)
    assert (Monitor(circle(), startseed=1).problem.start != [0.5, 0.25]).all()


def test_arrays_are_never_shared_with_the_loop():
    problem = Problem(circle())
    monitor = Monitor(problem, iterlimit=2)
    monitor.problem.upper[:] = monitor.problem.start[:] = -1
    x = np.array([0.9, 0.9])
    monitor.step(x)
    x[:] = 7
    assert monitor.step(x).x.tolist() == [0.9, 0.9]
    assert problem.bounds.upper.tolist() == [math.inf, 5]


def test_the_loops_time_counts_against_the_limit():
    monitor = Monitor(circle(), timelimit=0.01)
    time.sleep(0.02)
    result = monitor.step([1, 1])
    assert (result.stop, result.iterations, result.x.tolist()) == ("time_limit", 0, [0.5, 0.25])


def test_a_monitor_whose_callback_raised_says_that_it_cannot_go_on():
    monitor = Monitor(circle(), callback=lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        monitor.step([1, 1])
    with pytest.raises(InputError, match="cannot go on"):
        monitor.step([1, 1])
