"""`converged` means solved, `infeasible` means infeasible, and a stop says what happened."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import engine
from engine import Model, Problem, exp, log, solve, sqrt
from engine.controls import DEFAULTS, PRESETS, parse_controls, resolve
from engine.path import Path
from engine.solving import solve_observed
from tests.engine.hard_models import FREE, POSITIVE, SOLVABLE, Case, decay, peak, rosenbrock, zero
from tests.engine.large_models import too_steep_for_highs
from tests.support import PUBLIC_MODELS, needs_public_models


def observed(model, **controls):
    seen = []
    result = solve_observed(
        Problem(model), resolve(parse_controls(controls)), None, lambda each, _: seen.append(each)
    )
    return result, seen


def public(name):
    return engine.load(next((PUBLIC_MODELS / "small").rglob(f"{name}.nl")))


# fmt: off
STEEP = {
    "discs far from zero": Case(
        lambda x, y: y**2, (8e6 + 1, 1),
        lambda x, y: [(x - 8e6) ** 2 + y**2 <= 4, (x - 8e6 - 5) ** 2 + y**2 <= 4]),
    "a root far from zero": Case(
        lambda p: p, (4e5,), lambda p: [sqrt(p - 3e5) <= -2], ((3e5, 6e5),)),
    "large terms that cancel": Case(
        lambda p, r, q: -p, (7e6, 7e6, 1), lambda p, r, q: [p**2 - r**2 == 1e7 * q**2, r >= p],
        ((0, 7e6), (0, 7e6), (1, None))),
}
AS_WRITTEN = {
    "a tiny product": Case(
        zero, (0.5, 0.5), lambda a, b: [a * b == 4e-12, a == 4 * b], POSITIVE, optimum=0,
        point=(4e-6, 1e-6), accuracy=1e-5),
    "a tiny row": Case(
        lambda x, y: x - y, (1, 0.5), lambda x, y: [1e-12 * (x**2 + y**2) <= 8e-12], ((-9, 9),),
        optimum=-4),
    "a fast decay": Case(
        lambda a, tau: decay(a, tau, unit=1e-7), (1, 1e-7), optimum=0, point=(5, 3e-7),
        accuracy=1e-5),
    "a peak far from zero": Case(
        lambda *x: peak(*x, origin=2e5), (1, 2e5 + 0.4, 0.3), optimum=0, point=(3, 2e5 + 0.6, 0.25),
        accuracy=1e-5),
    "a plateau, without a start": replace(
        SOLVABLE["a plateau behind the optimum"], start=(None, None)),
    "a start beside zero": Case(
        lambda x, y, z: 7 - z, (1e-6, 1e-6, 0), lambda x, y, z: [z == x * y, x + y <= 4], POSITIVE,
        optimum=3),
    "a long way to a kink": Case(
        lambda x, y: abs(x - 1e6) + abs(y - 2 * x), (0, 0), optimum=0, point=(1e6, 2e6)),
    "a long way to the rows": Case(
        lambda a, b: a, (0, 0), lambda a, b: [abs(a - 1e7) + abs(b) <= 1], optimum=1e7 - 1),
    "a tiny reciprocal": Case(
        zero, (1,), lambda x: [1 / x == 1e8], POSITIVE, optimum=0, point=(1e-8,)),
    "a tie, one way round": Case(
        lambda x, y: (x - 1) ** 2 + (y + 2) ** 2, (0, 0), lambda x, y: [engine.minimum(x, y) == 0],
        POSITIVE, optimum=4),
    "a tie, the other way round": Case(
        lambda x, y: (x - 1) ** 2 + (y + 2) ** 2, (0, 0), lambda x, y: [engine.minimum(y, x) == 0],
        POSITIVE, optimum=4),
    "zeros under a tiny budget": Case(
        lambda x, y: -x * y, (0, 0), lambda x, y: [x + 2 * y <= 8e-6], POSITIVE, optimum=-8e-12,
        point=(4e-6, 2e-6), accuracy=5e-3),
    "a huge objective in a box": Case(
        lambda x: -exp(x), (1,), bounds=((0, 60),), optimum=-math.exp(60), point=(60,)),
    "a fixed base": Case(
        lambda x, y: (x - 4) ** 2 + y**x, (2, 0), bounds=((1, 9), (0, 0)), optimum=0, point=(4,)),
    "fixed by a row, with an infinite slope": Case(
        lambda x, y: (x - 4) ** 2 + y**0.7, (1, 0), lambda x, y: [y <= 0], (FREE, (0, None)),
        optimum=0, point=(4, 0)),
}
# fmt: on


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", STEEP)
def test_a_steep_row_does_not_hide_its_violation(name, preset):
    result = solve(STEEP[name].build(), preset=preset)
    assert not result.converged and not result.feasible
    assert result.stop == "infeasible" or preset in ("plain", "textbook")


@pytest.mark.parametrize("name", AS_WRITTEN)
def test_small_and_far_numbers_as_a_user_writes_them(name):
    result = solve(AS_WRITTEN[name].build())
    assert AS_WRITTEN[name].fault(result) is None


def test_a_peak_far_from_zero_is_found_quickly():
    assert solve(AS_WRITTEN["a peak far from zero"].build()).iterations <= 15


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("apart", [0, 1e-13, 1e-10, 1e-7])
def test_a_log_mean_of_equal_differences_hides_no_residual(apart, preset):
    model = Model()
    hot, cold = (model.variable(None, 10, 60, start=start) for start in (30, 30 + apart))
    area = model.variable("area", 1, 20, start=5)
    model.constrain(500 * area * (hot - cold) / log(hot / cold) == 4.8e5)
    model.minimize(area + (hot - cold) ** 2 + (hot + cold) / 10)
    result = solve(model, preset=preset, iterlimit=100)
    hot, cold, area = result.x
    mean = (hot - cold) / math.log1p((hot - cold) / cold) if hot != cold else hot
    assert not result.feasible or 500 * area * mean == pytest.approx(4.8e5, rel=1e-3)


def test_the_step_bounds_leave_the_lp_room_to_find_a_dual():
    result = solve(SOLVABLE["a rate that must be reached"].build())
    assert result.converged and result.iterations <= 10
    assert (result.x[0], result.duals[0]) == pytest.approx((450, 25.3125), rel=1e-5)


def test_an_l1_fit_goes_through_its_kinks():
    model = Model()
    slope, offset = model.variable(start=0), model.variable(start=0)
    heights = [2 * k + 1 + (40 if k in (3, 11) else 0) for k in range(25)]
    model.minimize(sum(abs(slope * k + offset - height) for k, height in enumerate(heights)))
    result = solve(model)
    assert result.converged and result.iterations <= 10
    assert [*result.x, result.objective] == pytest.approx([2, 1, 80])


@pytest.mark.parametrize("factor", [1, 1e-9])
@pytest.mark.parametrize(
    "row", [lambda x, y: y * (1 + x), lambda x, y: y + x * y, lambda x, y: y * exp(x)]
)
def test_a_determining_column_is_not_guessed_where_the_row_keeps_its_hold(row, factor):
    model = Model()
    x, y = model.variable("x", 0, 1, start=0.5), model.variable("y", start=1)
    model.constrain(factor * row(x, y) == factor * 2, determines=y)
    model.minimize(x)
    result = solve(model, preset="plain" if factor == 1 else "default")
    assert result.converged
    assert result.x == pytest.approx([0, 2], abs=1e-6)


def test_a_waived_veto_is_no_convergence():
    result = solve("builtin:hs5", preset="plain", validationtarget_k=1e-30, validationcount=5)
    assert (result.stop, result.converged, result.feasible) == ("no_progress", False, True)
    assert "loosen the target" in result.message


def test_a_run_that_still_gains_is_not_waived():
    result, seen = observed(engine.load("builtin:hs1"), preset="textbook", iterlimit=300)
    assert (result.stop, result.converged) == ("iteration_limit", False)
    assert seen[-1].actual.objective < seen[-40].actual.objective


@needs_public_models
def test_kkt_raises_no_false_alarm_at_a_degenerate_optimum():
    result = solve(public("zigzag"))
    assert result.converged and result.iterations <= 10


@needs_public_models
def test_infeasible_never_comes_with_a_feasible_point():
    result = solve(public("wastewater12m2"), preset="classic")
    assert result.feasible and result.stop != "infeasible"


def test_infeasible_names_the_rows_that_it_misses():
    model = Model()
    x, y = model.variable("x", 0, 1), model.variable("y", 0, 1)
    model.constrain(x + y <= 5, "room")
    model.constrain(x * y >= 1.5, "slight")
    model.constrain(x**2 >= 9, "demand")
    assert solve(model).message.endswith("relax slight >= 1.5 by 0.5, demand >= 9 by 8)")
    y.lower = 2
    assert "for certain: y >= 2, y <= 1;" in solve(model).message


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (lambda x: 3 + exp(log(-1 - x**2)), "log of -2 is not finite"),
        (lambda x: x * sqrt(-(x**2) - 3), "sqrt of -4 is not finite"),
        (lambda x: (-(x**2) - 1) ** 0.5, "of -2"),
        (lambda x: x / log(-1 - exp(x)), "log of -3.72 is not finite"),
    ],
)
def test_an_evaluation_error_names_the_row_and_the_function(body, expected):
    model = Model()
    x = model.variable(start=1)
    model.constrain(x**2 <= 9, "sound")
    model.constrain(body(x) <= 1, "broken")
    result = solve(model)
    assert result.stop == "evaluation_error"
    assert "(in row broken, " in result.message and expected in result.message


def two_valleys():
    """From 0.2, a first step of 1 passes the deep valley at 0.5 for a shallow one."""
    model = Model()
    x = model.variable("x", -1, 5, start=0.3)
    model.minimize(0.2 * (x - 2) ** 2 - 3 * exp(-((x - 0.5) ** 2) / 0.08))
    return model


def test_a_path_goes_back_to_a_better_point_that_it_has_passed():
    result = solve(two_valleys(), safeguard=0, acceleration=False)
    assert result.converged and result.x == pytest.approx([0.508], abs=1e-2)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_run_returns_no_worse_point_than_a_feasible_one_that_it_passed(preset):
    result, seen = observed(two_valleys(), preset=preset)
    start = Problem(two_valleys()).evaluate(np.array([0.3])).objective
    assert result.objective <= min(start, *(each.actual.objective for each in seen)) + 1e-4


def test_with_the_vetoes_off_a_test_may_choose_a_worse_point():
    result = solve(two_valleys(), preset="plain", convergenceops=["atol"])
    assert result.converged and result.x == pytest.approx([2], abs=1e-3)


def test_lp_solves_counts_the_work_that_failed():
    result = solve(too_steep_for_highs(), preset="plain")
    assert (result.stop, result.iterations) == ("lp_failure", 0)
    assert result.lp_solves >= 5


def test_textbook_is_the_classic_controls_on_the_plain_path():
    textbook = resolve(parse_controls({"preset": "textbook"}))
    assert textbook == DEFAULTS | PRESETS["classic"] | PRESETS["plain"]
    assert (textbook["acceleration"], textbook["sbstart"], textbook["atol_a"]) == (0, 8, 1e-3)


@pytest.mark.parametrize("own", [True, False])
def test_a_users_step_bound_binds_newton_steps_too(own):
    model = Model()
    x, y = (model.variable(start=each, step_bound=1e-3 if own else None) for each in (-1.2, 1))
    model.minimize(rosenbrock(x, y))
    controls = DEFAULTS | {"initialstepbound": 0.0 if own else 1e-3}
    points = [each.assumed for each in itertools.islice(Path(Problem(model), controls), 13)]
    moves = np.abs(np.diff(points, axis=0)).max(axis=1)
    assert (moves <= 1e-3 * 2.0 ** (np.arange(12) // 3) * (1 + 1e-9)).all()
    assert moves[-1] > 2e-3
    assert solve(model, initialstepbound=controls["initialstepbound"]).objective < 1e-8


def test_a_vetoed_test_does_not_take_vtols_turn():
    tight, loose = (
        solve("builtin:hs1", vcount=2, vtol_r=0.5, newtonsteps=1, **more)
        for more in ({}, {"atol_a": 10})
    )
    assert (loose.stop, loose.iterations) == (tight.stop, tight.iterations)
    assert loose.stop == "vtol"


def test_a_term_written_twice_is_the_same_whether_or_not_it_is_one_object():
    def errors(twice):
        model = Model()
        x, y = model.variable(start=1), model.variable(start=2)
        model.minimize(twice(x, y) + x**4 + y**4)
        return [each.error.tolist() for each in observed(model)[1]]

    def shared(x, y):
        term = x * y
        return term + term

    assert (
        errors(shared) == errors(lambda x, y: x * y + x * y) == errors(lambda x, y: x * y + y * x)
    )
    assert len(errors(shared)[0]) == 3
