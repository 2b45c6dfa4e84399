"""Large models whose equations leave next to no freedom, and networks of pipes."""

import math
import random
from itertools import pairwise

import pytest

import engine
from engine import Model, exp
from engine.controls import resolve
from engine.path import Path, why_no_interior_phase
from sweep.spec.reference_objectives import read_references
from tests.support import PUBLIC_MODELS, needs_public_models


def reactor(points):
    """A heated tube on a fine grid: as many equations as variables, and a condition of points²."""
    model, step = Model(), 1 / points
    heat = [model.variable(f"t{at}", 1e-7) for at in range(points + 1)]
    model.constrain(heat[0] == 1)
    model.constrain(heat[-1] == heat[-2])
    for before, here, after in zip(heat, heat[1:], heat[2:], strict=False):
        source = 0.02 * exp(10 - 10 / here)
        model.constrain((before - 2 * here + after) / step**2 + source == 0)
    model.minimize(0)
    return model


def test_a_simulation_without_a_start_is_not_kept_at_its_bounds():
    result = engine.solve(reactor(2000))
    assert result.converged and result.iterations <= 3


def decay(points, rate):
    """Fit the rate of y' = −k·y to three readings, by the trapezoidal rule."""
    model, step = Model(), 3e4 / points
    k = model.variable("k", 0, start=0)
    y = [model.variable(f"y{at}", start=50) for at in range(points + 1)]
    model.constrain(y[0] == 100)
    for before, after in pairwise(y):
        model.constrain(after - before + step * k * (before + after) / 2 == 0)
    read = points // 3, 2 * points // 3, points
    model.minimize(sum((y[at] - 100 * math.exp(-rate * step * at)) ** 2 for at in read))
    return model


def test_a_small_rate_is_fitted_without_being_dragged_off():
    result = engine.solve(decay(600, 6e-5))
    assert result.converged and result.iterations <= 3
    assert result["k"] == pytest.approx(6e-5, rel=1e-4)


@pytest.mark.parametrize("exponent", [1, 0.852])
def test_a_ring_of_pipes_has_an_interior_phase_and_the_right_flows(exponent):
    draw, count, model = random.Random(0), 300, Model()
    friction = [draw.uniform(1e-3, 2e-3) for _ in range(count)]
    head = [model.variable(f"h{at}", 0, 1e5) for at in range(count)]
    flow = [model.variable(f"q{at}") for at in range(count)]
    for at, q in enumerate(flow):
        model.constrain(head[at] - head[(at + 1) % count] == friction[at] * q * abs(q) ** exponent)
        if at:
            model.constrain(flow[at - 1] - q == 1)
    model.minimize(head[0])
    result = engine.solve(model)
    flows = [result[f"q{at}"] for at in range(count)]
    losses = [k * q * abs(q) ** exponent for k, q in zip(friction, flows, strict=True)]
    assert result.converged and result.iterations <= 3 and min(flows) < 0 < max(flows)
    assert result.objective == pytest.approx(sum(loss for loss in losses if loss > 0), rel=1e-6)


def steered(points):
    """y' = u − y³, simulated at a guess of the control u, with an end that this guess misses."""
    model, step, value = Model(), 1 / points, 1.0
    state, cost = model.variable("y0", start=value), 0
    model.constrain(state == 1)
    for at in range(points):
        value += step * (0.5 - value**3)
        control, after = (
            model.variable(f"u{at}", start=0.5),
            model.variable(f"y{at + 1}", start=value),
        )
        model.constrain(after == state + step * (control - state**3))
        state, cost = after, cost + step * control**2
    model.constrain(state == 2)
    model.minimize(cost)
    return engine.Problem(model)


def test_a_simulation_at_a_guess_of_many_controls_is_no_plan():
    assert why_no_interior_phase(steered(400), resolve({})) == ""
    assert "the start is a plan" in why_no_interior_phase(
        steered(150), resolve({"interiorsize": 9})
    )


def test_far_more_equations_than_variables_make_no_simulation():
    def first_barrier(model):
        path = Path(engine.Problem(model), resolve({}))
        next(iter(path))
        return path.work.stages[0].barrier

    square, tall = reactor(400), reactor(400)
    for before, after in pairwise(tall.variables):
        tall.constrain((before - after) ** 3 == 0)
    for model in square, tall:
        for at, variable in enumerate(model.variables):
            variable.start = 1 + at / 400
    assert first_barrier(square) < 1e-4 < first_barrier(tall)


def test_power_sums_that_fix_their_roots_only_weakly_are_not_called_infeasible():
    """The Jacobian is Vandermonde's, so an LP sees next to no way to mend the rows."""
    count, model = 40, Model()
    roots = [model.variable(start=at / count) for at in range(count)]
    for power in range(1, count + 1):
        total = sum((2 - (at + 1) / count) ** power for at in range(count)) / 2**power
        model.constrain(sum(root**power for root in roots) == total)
    for lower, higher in pairwise(roots):
        model.constrain(lower <= higher)
    assert engine.solve(model).converged


@needs_public_models
@pytest.mark.parametrize("name", ["chemrcta", "flosp2hm", "gancns", "gpp", "heart6ls", "vanderm2"])
def test_awkward_public_models_converge_at_their_reference(name):
    result = engine.solve(PUBLIC_MODELS / "more" / f"{name}.nl.gz")
    reference = read_references(PUBLIC_MODELS / "more" / "reference.solu")[name]
    assert result.converged and result.objective == pytest.approx(reference, rel=1e-6, abs=1e-10)
