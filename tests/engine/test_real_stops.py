"""Every code, status and stop, reached by solving a model."""

import pytest

import engine
from engine import Model, Problem, solve
from engine.controls import TOLERANCE_SET, parse_controls, resolve
from engine.convergence.names import STATUSES
from engine.convergence.stops import STOPS
from engine.solving import solve_observed
from tests.engine.large_models import too_steep_for_highs

PLAIN = {"preset": "plain"}
ONE_STEP = {"newtonsteps": 1}
"""Newton steps in a row arrive too quickly for the lesser statuses to be seen."""


def slack_row():
    """min −x − y on a box, with a nonlinear row that never binds."""
    model = Model()
    x, y = (model.variable(name, 0, 5, start=1) for name in "xy")
    model.constrain(x * y <= 100)
    model.minimize(-x - y)
    return model


def single(objective, *rows, start=1.0):
    model = Model()
    x = model.variable(start=start)
    for row in rows:
        model.constrain(row(x))
    model.minimize(objective(x))
    return model


@pytest.mark.parametrize(("code", "name"), list(enumerate(TOLERANCE_SET, start=1)))
def test_each_test_gives_its_code(code, name):
    none = dict.fromkeys(TOLERANCE_SET, 0) | {"initialstepbound": 0.5, "iterlimit": 1}
    assert solve(slack_row(), none | {name: 1}).codes == {"x": code, "y": code}
    assert solve(slack_row(), none).codes == {"x": 0, "y": 0}


def test_the_quality_of_an_empty_pool_is_fx():
    assert solve("builtin:adhya1", interiorsteps=0).codes["quality[p1,0]"] == 10


def test_a_tolerance_set_belongs_to_its_variable():
    model = Model()
    x, y = model.variable("x", start=1, tolerances={"ATOL_A": 10}), model.variable("y", start=1)
    model.minimize(x**4 + y**4)
    assert solve(model, iterlimit=1).codes == {"x": 2, "y": 0}


@pytest.mark.parametrize(
    ("answer", "code", "status"), [(-1, 0, "d"), (2, 2, "a"), (5, 5, "c"), (42, 42, "a")]
)
def test_the_callback_has_the_last_word(answer, code, status):
    result = solve(slack_row(), callback=lambda _: answer, iterlimit=1, atol_a=10 * (answer < 0))
    assert (result.codes["x"], result.status) == (code, status)


def test_the_callback_is_asked_once_per_variable_and_iteration_unless_switched_off():
    asked = []
    result = solve(
        slack_row(), callback=lambda state: asked.append((state.iteration, state.name)) or 0
    )
    assert asked == [(k, name) for k in range(1, result.iterations + 1) for name in "xy"]
    assert solve(slack_row(), callback=lambda _: 1 / 0, convergenceops=["atol"]).converged


def test_one_path_passes_through_every_status():
    seen = set()
    for model in (engine.load("builtin:hs71"), engine.load("builtin:cattle_feed"), slack_row()):
        controls = resolve(parse_controls(ONE_STEP))
        solve_observed(
            Problem(model), controls, None, lambda _, verdict: seen.add(STATUSES[verdict.status[0]])
        )
    assert seen == set("abcde")


CASES = {
    "strict": ("builtin:haverly1", {}),
    "extended": ("builtin:hs5", {"convergenceops": ["mtol", "feasibility", "kkt"]}),
    "xlimit": ("builtin:hs5", PLAIN | {"xlimit": 3, "validationtarget_k": 1}),
    "xtol": ("builtin:hs5", PLAIN | {"validationtarget_k": 1e-2, "xtol_r": 1e-3}),
    "otol": ("builtin:hs5", PLAIN | {"validationtarget_k": 1e-2, "otol_r": 1e-3, "xcount": 0}),
    "vtol": ("builtin:hs71", ONE_STEP | {"vcount": 2, "vtol_r": 0.01}),
    "wtol": ("builtin:hs5", PLAIN | {"wcount": 2, "convergenceops": ["mtol", "wtol"]}),
    "iteration_limit": ("builtin:hs1", {"iterlimit": 2}),
    "time_limit": ("builtin:hs1", {"timelimit": 1e-9}),
    "infeasible": (single(lambda x: x, lambda x: x**2 <= -1), {}),
    "unbounded": (single(lambda x: -(x**2)), {}),
    "stalled": ("builtin:haverly1", {"convergenceops": 0}),
    "lp_failure": (too_steep_for_highs(), PLAIN),
    "no_progress": ("builtin:hs5", PLAIN | {"validationtarget_k": 1e-30, "validationcount": 5}),
    "evaluation_error": (single(lambda x: engine.log(-1 - x**2)), {}),
}


@pytest.mark.parametrize("stop", [stop for stop in STOPS if stop != "solver"])
def test_each_stop_of_the_engine(stop):
    result = solve(*CASES[stop])
    assert result.stop == stop
    assert result.converged == (STOPS.index(stop) < 7 and result.feasible)


def test_a_limit_returns_the_best_feasible_iterate():
    objectives = []
    controls = resolve(parse_controls(PLAIN | {"iterlimit": 6}))
    problem = Problem(engine.load("builtin:hs1"))
    result = solve_observed(
        problem, controls, None, lambda m, _: objectives.append(m.actual.objective)
    )
    assert result.objective == min(objectives) < objectives[-1]


def test_targets_are_reported_where_their_veto_is_off():
    result = solve("builtin:hs71", atol_a=10, convergenceops=["atol"])
    assert (result.stop, result.iterations) == ("strict", 1)
    assert (result.converged, result.feasible, result.optimal) == (False, False, False)
    vetoed = solve("builtin:hs71", atol_a=10)
    assert (vetoed.stop, vetoed.converged, vetoed.optimal) == ("strict", True, True)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dual_is_the_objectives_change_per_unit_of_the_bound(sign):
    model = Model()
    x = model.variable(start=1)
    model.constrain(x**2 <= 4)
    (model.maximize if sign > 0 else model.minimize)(sign * x)
    assert solve(model).duals == pytest.approx([sign * 0.25])
