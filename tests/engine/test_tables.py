"""Tables written with `if`, powers that only look kinked, and the interior phase with kinks."""

import math
import operator
import random
from itertools import pairwise

import casadi
import numpy as np
import pytest

import engine
from engine import if_else, maximum, minimum
from engine.controls import resolve
from engine.library.planning import plant
from engine.model.expression import Expression, bottom_up
from engine.model.symbolic import translate
from engine.path import Path, why_no_interior_phase


def model_of(term, lower=-10, upper=10):
    model = engine.Model()
    model.minimize(term(model.variable("x", lower, upper), model.variable("y", lower, upper)))
    return model


def as_written(model):
    """The objective as a function, by way of no rewriting."""
    x = casadi.SX.sym("x", len(model.variables))
    twins = {id(variable): x[variable.index] for variable in model.variables}
    translate(bottom_up([model.objective]), twins)
    function = casadi.Function("f", [x], [twins[id(model.objective)]])
    return lambda point: float(function(point))


def assert_equal_at(model, points):
    problem, written = engine.Problem(model), as_written(model)
    for point in points:
        value = problem.values(np.array(point, dtype=float))[0]
        assert value == pytest.approx(written(point), rel=1e-11, abs=1e-11, nan_ok=True), point
    return problem


def nested(u, breakpoints, pieces):
    table = pieces[-1]
    for limit, piece in zip(breakpoints[::-1], pieces[-2::-1], strict=True):
        table = if_else(u <= limit, piece, table)
    return table


def summed(u, breakpoints, pieces):
    inner = [(u >= low) & (u < high) for low, high in pairwise(breakpoints)]
    conditions = [u < breakpoints[0], *inner, u >= breakpoints[-1]]
    return sum(if_else(holds, piece, 0) for holds, piece in zip(conditions, pieces, strict=True))


def interpolated(form, u, points, values):
    slopes = np.diff(values) / np.diff(points)
    lines = [y + slope * (u - x) for x, y, slope in zip(points, values, slopes, strict=False)]
    return form(u, points[1:-1], lines)


def random_table(draw, x, y):
    """Its breakpoints are whole, so that a grid meets every tie."""
    u = draw.choice([x, x, x + 2 * y, 3 - x, x * y, abs(x)])
    breakpoints = sorted(draw.sample(range(-4, 5), draw.randint(1, 4)))
    pieces, value = [], draw.uniform(-3, 3)
    for low, high in pairwise([breakpoints[0] - 1, *breakpoints, 9]):
        curves = [lambda d: d, lambda d: d, lambda d: 0 * d, lambda d: d * d]
        if pieces:  # these are undefined to the left
            curves += [lambda d: engine.log(1 + d), engine.sqrt, lambda d: d**1.5]
        curve, slope = draw.choice(curves), draw.uniform(-3, 3)
        value += draw.choice([0, 0, 0, 0, 0, 1, 1e-8])
        pieces.append(value + slope * curve(u - low) + draw.choice([0] * 9 + [y, u * y]))
        value += slope * curve(float(high - low))

    def below(limit):
        closed, scale = draw.random() < 0.5, draw.choice([1, 2, -1])
        less, more = (operator.le, operator.ge) if closed else (operator.lt, operator.gt)
        return (less if scale > 0 else more)(scale * u, scale * limit)

    def above(limit):
        return Expression("not", (below(limit),))

    form = draw.randrange(4)
    if form == 0:
        return summed(u, breakpoints, pieces)
    if form == 1:  # a breakpoint may be in two of its intervals, or in none
        inner = [above(low) & below(high) for low, high in pairwise(breakpoints)]
        conditions = [below(breakpoints[0]), *inner, above(breakpoints[-1])]
        return sum(map(if_else, conditions, pieces, [0] * len(pieces)))
    table = pieces[0]
    for limit, piece in zip(breakpoints, pieces[1:], strict=True):
        table = if_else(below(limit), table, piece)
    return if_else(u == draw.choice(breakpoints), 7, table) if draw.random() < 0.1 else table


def random_model(seed):
    draw = random.Random(seed)

    def term(x, y):
        a, b = random_table(draw, x, y), random_table(draw, x, y)
        return draw.choice([a, a, a - 2 * b, a * y + b, maximum(a, b), if_else(y < 1, a, b) + a])

    return model_of(term, -2, 2)


def test_a_rewritten_table_has_the_written_values_everywhere():
    grid = [(x / 2, y) for x in range(-11, 12) for y in (-1, 0, 0.3, 1)]
    problems = [assert_equal_at(random_model(seed), grid) for seed in range(120)]
    assert sum(problem.lifting is not None for problem in problems) > 60


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: engine.sqrt(if_else(x < 1.1, 0.3 * (1.1 - x), 0)),
        lambda x, y: if_else(if_else(x < 1.1, 0.3 * (1.1 - x), 0) > 0, 1, 2),
        lambda x, y: if_else(x < 0.1, 1e12 * (0.1 - x), x - 0.1),
        lambda x, y: if_else(x < 0, 0, if_else(x < 1e-12, 1e12 * x, 1)),
        lambda x, y: if_else(x < 0, 0, if_else(x < 1e-16, 1e16 * x, 1)),
        lambda x, y: abs(if_else(x < 1, 3, 3)) * y,
        lambda x, y: if_else(x == 0, 1, engine.sin(x) / x),
        lambda x, y: if_else(x < math.inf, x, y),
    ],
)
def test_no_rounding_shows_in_an_awkward_table(term):
    assert_equal_at(model_of(term), [(x, 2) for x in (0, *np.linspace(-3, 9, 50))])


@pytest.mark.parametrize(
    ("term", "is_smooth"),
    [
        (lambda x, y: if_else(x >= 0, x**1.852, -((-x) ** 1.852)), True),
        (lambda x, y: if_else(x > 0, 1, -1) * y * x**2, True),
        (lambda x, y: if_else(x < 0, -2, if_else(x > 0, 2, 0)) * abs(x) ** 1.852, True),
        (lambda x, y: x * engine.sqrt(x * x) + y * (y**2) ** 0.426, True),
        (lambda x, y: maximum(x - y, 0) ** 1.5 + minimum(0, x) ** 3 + abs(y) ** 2.5, True),
        (lambda x, y: if_else((x > -1) & (x < 1), x * x, if_else(x > 0, 2 * x, -2 * x) - 1), True),
        (lambda x, y: if_else(x > 0, 1, -1) * x, False),
        (lambda x, y: if_else(x > 0, 1, -2) * abs(x), False),
        (lambda x, y: maximum(x, 1) ** 2, False),
    ],
)
def test_what_has_a_continuous_slope_is_smooth(term, is_smooth):
    points = [(x, y) for x in (-2.5, -1, 0, 0.4, 1, 3) for y in (-1.5, 0, 1)]
    problem = assert_equal_at(model_of(term), points)
    assert problem.has_kinks is not is_smooth
    assert problem.evaluate(np.zeros(2)).finite


@pytest.mark.parametrize("form", [nested, summed])
@pytest.mark.parametrize(
    "pieces",
    [
        lambda x: [10 * x, 40 + 5 * (x - 4)],
        lambda x: [10 * x, 40.000001 + 5 * (x - 4)],
        lambda x: [12 * x - x * x / 2, 40 + 5 * engine.log(x - 3)],
    ],
)
def test_the_optimum_of_a_table_is_its_breakpoint(form, pieces):
    model = engine.Model()
    x = model.variable("x", 0, 10)
    model.maximize(form(x, [4], pieces(x)) - 7 * x)
    result = engine.solve(model)
    assert result.converged and result.objective == pytest.approx(12)
    assert result.x_by_name == pytest.approx({"x": 4})


def test_a_table_from_pyomo_is_one_term():
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    x = model.x = pyomo.Var(bounds=(0, 10))
    upper = pyomo.Expr_if(pyomo.inequality(4, x, 7), 20 + 5 * x, 48 + x)
    model.profit = pyomo.Objective(expr=3 * x - pyomo.Expr_if(x <= 4, 10 * x, upper))
    problem = engine.Problem(engine.load(model))
    result = engine.solve(problem)
    assert len(problem.term_rows) == 1
    assert result.converged and result.objective == pytest.approx(-34)


def units(form, values_of, count=150, seed=0):
    """Units whose outputs are tables of their loads; and the most that they can make."""
    draw, model, best = random.Random(seed), engine.Model(), 0.0
    for unit in range(count):
        load, output = model.variable(f"load{unit}", 0, 10), model.variable(f"output{unit}", 0)
        points = np.array([0, *(2 * each + draw.uniform(-0.5, 0.5) for each in range(1, 5)), 10])
        values, cost = draw.uniform(0.8, 1.2) * values_of(points), draw.uniform(1, 3)
        model.constrain(output == interpolated(form, load, points, values))
        model.maximize(model.objective + output - cost * load)
        best += max(values - cost * points)
    return model, best


@pytest.mark.parametrize(
    ("form", "values_of", "gap"),
    [
        (nested, lambda x: 6 * x - 0.3 * x * x, 1e-6),
        (summed, lambda x: x + 0.3 * x * x, 1e-6),
        (
            nested,
            lambda x: 40 / (1 + np.exp(5 - x)) + x / 2,
            0.1,
        ),  # an idle unit is a local optimum
    ],
    ids=["concave", "convex", "neither"],
)
def test_many_tables_take_few_pivots(form, values_of, gap):
    model, best = units(form, values_of)
    result = engine.solve(model)
    assert result.converged and result.objective == pytest.approx(best, rel=gap)
    assert result.iterations <= 4 and result.lp_iterations < 100


def dispatch(form, count, scale, seed):
    """Units with convex costs meet a demand; and its cost, by filling the cheapest pieces first."""
    draw, model, pieces = np.random.default_rng(seed), engine.Model(), []
    for _ in range(count):
        widths, slopes = scale * draw.uniform(0.5, 2, 5), np.sort(draw.uniform(1, 10, 5))
        points, costs = np.append(0, np.cumsum(widths)), np.append(0, np.cumsum(widths * slopes))
        load = model.variable(None, 0, points[-1])
        model.minimize(model.objective + interpolated(form, load, points, costs))
        pieces += zip(slopes, widths, strict=True)
    model.constrain(sum(model.variables) >= (demand := 2.7 * count * scale))
    slopes, widths = np.array(sorted(pieces)).T
    return model, slopes @ np.clip(demand - np.cumsum(widths) + widths, 0, widths)


@pytest.mark.parametrize("form", [nested, summed])
@pytest.mark.parametrize(("count", "scale"), [(3, 1e4), (5, 1e4), (20, 1), (20, 100)])
def test_convex_tables_of_any_size_reach_their_optimum(form, count, scale):
    for seed in range(12):
        model, least = dispatch(form, count, scale, seed)
        result = engine.solve(model)
        assert result.converged and result.objective == pytest.approx(least, rel=1e-6)


def test_a_kink_that_has_just_been_passed_does_not_hide_the_slope_beyond_it():
    """Its variable is then near 0, and must still have the room to follow the load."""
    model = engine.Model()
    near, far = (model.variable(None, 0, 1e7, start=1e6 + 1e-6, step_bound=1e-7) for _ in "ab")
    model.constrain(near + far == 2e6 + 2e-6)
    model.minimize(near + 2 * engine.maximum(near - 1e6, 0) + 4 * far)
    first = next(iter(Path(engine.Problem(model), resolve({}))))
    assert first.actual.kkt == pytest.approx(1e6 / 5e6)  # a slope of 1, over the size of a load


def test_tables_that_differ_in_their_numbers_share_derivatives():
    first, second = (engine.Problem(units(nested, np.sqrt, 3, seed)[0]) for seed in (1, 2))
    assert first.template is second.template


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: abs(x - y),
        lambda x, y: -abs(x - y),
        lambda x, y: maximum(x - 1, y - 1, 0, x + y - 50),
        lambda x, y: minimum(x + y, 1e20),
    ],
)
def test_a_blend_with_a_kink_keeps_its_interior_phase(term):
    model = engine.load("builtin:haverly1")
    x, y = (model.variable(name, 0, 100) for name in ("u", "v"))
    least = min(as_written(model_of(term))([a, b]) for a in (0, 100) for b in (0, 100))
    model.maximize(model.objective - term(x, y))
    assert not why_no_interior_phase(engine.Problem(model), resolve({}))
    result = engine.solve(model)
    assert result.converged and result.objective == pytest.approx(400 - least)


def test_a_limit_that_is_narrower_than_the_rounding_keeps_the_phase():
    results = []
    for limits in (lambda change: [abs(change)], lambda change: [change, -change]):
        model = plant(6)
        periods = np.reshape(np.array(model.variables, dtype=object), (6, -1))
        flows = [at for at, each in enumerate(periods[0]) if each.lower == 0 and each.upper > 5]
        for change in np.diff(periods[:, flows[:6]], axis=0).ravel():
            for body in limits(change):
                model.constrain(body <= 0.5)
        results.append(engine.solve(model))
    kinked, smooth = results
    assert kinked.converged and kinked.iterations <= 4
    assert kinked.objective == pytest.approx(smooth.objective, rel=1e-2)
