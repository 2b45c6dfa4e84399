"""Kinds of model on which solvers are known to give wrong answers, at the defaults."""

import math

import pytest

import engine
from engine import Model, if_else, log, solve, sqrt


def build(objective, starts, rows=lambda *x: [], lower=None, upper=None, weight=1.0, unit=1.0):
    """A model whose first variable is measured in units of 1 / `unit`."""
    model, x = Model(), []
    for index, start in enumerate(starts):
        size = unit if index == 0 else 1.0
        low, high, first = (None if each is None else each * size for each in (lower, upper, start))
        x.append(model.variable(None, low, high, start=first) / size)
    for row in rows(*x):
        model.constrain(row)
    model.minimize(weight * objective(*x))
    return model


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


def quartic(*x):
    return sum((each - i) ** 4 for i, each in enumerate(x, start=1))


SOLVABLE = {
    "first LP unbounded": ((lambda x: -x, [0], lambda x: [x**2 <= 4]), {}, -2, [2]),
    "no start, stationary at zero": (
        (lambda x, y: -x * x, [None] * 2, lambda x, y: [x**2 + y**2 <= 1]),
        {},
        -1,
        [1],
    ),
    "singular at the start": ((lambda x: x * log(x), [0]), {"lower": 0}, -1 / math.e, [1 / math.e]),
    "undefined unused branch": (
        (lambda x: if_else(x <= 3, (x - 2) ** 2, 2 * log(x - 2) + 1), [0]),
        {},
        0,
        [2],
    ),
    "unused root": ((lambda x: if_else(x <= 3, (x - 1) ** 2, 4 * sqrt(x - 2)), [0]), {}, 0, [1]),
    "flat minimum": ((quartic, [2] * 50), {}, 0, [1]),
    "curved valley": ((rosenbrock, [-1.2, 1]), {}, 0, [1, 1]),
    "a plain LP": (
        (lambda x, y: -x - 2 * y, [None] * 2, lambda x, y: [x + y <= 4, y - x <= 2]),
        {"lower": 0},
        -7,
        [1, 3],
    ),
    "steps leave the domain": ((lambda x: x - log(x - 5), [40]), {}, 6, [6]),
    "start outside the domain": ((lambda x: x - 2 * sqrt(x - 5), [0]), {}, 4, [6]),
    "infinite slope at the optimum": (
        (lambda x, y: sqrt(x) + (y - 1) ** 2, [3, 3]),
        {"lower": 0},
        0,
        [0, 1],
    ),
    "kink at the optimum": ((lambda x, y: abs(x - 1) + (y - 2) ** 2, [4, 0]), {}, 0, [1, 2]),
    "dependent rows": (
        (lambda x, y: x + y, [1, 2], lambda x, y: [x * y == 4, 3 * x * y == 12]),
        {"lower": 0},
        4,
        [2, 2],
    ),
    "zero gradient of a row": (
        (lambda x, y: x + y, [0, 0], lambda x, y: [x**2 + y**2 == 2]),
        {},
        -2,
        [-1, -1],
    ),
}


SCALES = [(1, 1), (1e8, 1), (1e-8, 1), (1, 1e6), (1, 1e-6)]
# A known limit: a tiny variable is found by its curvature, and these two have none to show.
BEYOND = {("infinite slope at the optimum", 1, 1e-6), ("kink at the optimum", 1, 1e-6)}


@pytest.mark.parametrize(
    ("name", "weight", "unit"),
    [(name, *scale) for name in SOLVABLE for scale in SCALES if (name, *scale) not in BEYOND],
)
def test_the_same_point_in_any_units(name, weight, unit):
    arguments, options, objective, point = SOLVABLE[name]
    result = solve(build(*arguments, **options, weight=weight, unit=unit))
    assert result.converged
    assert result.objective == pytest.approx(weight * objective, abs=1e-4 * max(1, weight))
    found = [result.x[0] / unit, *result.x[1 : len(point)]]
    assert found == pytest.approx(point, abs=0.05 if name == "flat minimum" else 1e-3)


INFEASIBLE = {
    "rows that contradict": (lambda x, y: x**2 + y**2, lambda x, y: [x >= 1, x <= 0], {}),
    "a row outside the box": (rosenbrock, lambda x, y: [x + y <= -1], {"lower": 0, "upper": 2}),
    "circle and hyperbola": (lambda x, y: x + y, lambda x, y: [x**2 + y**2 == 1, x * y == 2], {}),
    "disc and half-plane": (lambda x, y: x, lambda x, y: [x**2 + y**2 <= 1, x + y >= 3], {}),
    "two discs": (rosenbrock, lambda x, y: [x**2 + y**2 <= 1, (x - 3) ** 2 + y**2 <= 1], {}),
    "a negative square": (lambda x, y: y**2, lambda x, y: [x**2 == -1], {}),
    "an infeasible LP with a ray": (lambda x, y: y, lambda x, y: [x >= 1, x <= 0], {}),
    "crossed bounds": (rosenbrock, lambda x, y: [], {"lower": 2, "upper": 1}),
}


@pytest.mark.parametrize("weight", [1, 1e8])
@pytest.mark.parametrize("start", [(2, 2), (0, 0), (None, None), (-30, 0.5), (1e3, 1e-3)])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name, start, weight):
    objective, rows, options = INFEASIBLE[name]
    result = solve(build(objective, start, rows, weight=weight, **options))
    assert (result.stop, result.converged, result.feasible) == ("infeasible", False, False)


UNBOUNDED = {
    "a free variable": (lambda x, y: x, lambda x, y: []),
    "concave": (lambda x, y: -(x**2), lambda x, y: []),
    "cubic": (lambda x, y: -(x**3) + y**2, lambda x, y: []),
    "exponential": (lambda x, y: -engine.exp(x), lambda x, y: []),
    "slowly": (lambda x, y: -log(x), lambda x, y: [x >= 1]),
    "along a hyperbola": (lambda x, y: -x - y, lambda x, y: [x * y >= 1]),
    "along a parabola": (lambda x, y: -x, lambda x, y: [y >= x**2]),
    "a ray beside a row not yet met": (lambda x, y: x, lambda x, y: [y**2 == 9]),
}


@pytest.mark.parametrize("weight", [1, 1e8])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, weight):
    objective, rows = UNBOUNDED[name]
    result = solve(build(objective, [1, 1], rows, weight=weight))
    assert (result.stop, result.converged) == ("unbounded", False)


def test_no_objective():
    model = Model()
    x, y = model.variable(lower=0), model.variable(lower=0)
    model.constrain(x**2 + y**2 == 25)
    model.constrain(x - y == 1)
    result = solve(model)
    assert result.converged
    assert result.x == pytest.approx([4, 3])


def test_a_distant_optimum_is_not_unbounded():
    result = solve(build(lambda x: -x, [1], lambda x: [x**2 <= 1e18]))
    assert result.converged
    assert result.x == pytest.approx([1e9])


def test_a_restart_leaves_local_infeasibility():
    model = build(lambda x: x, [1], lambda x: [x**3 - 3 * x + 3 == 0], lower=-4, upper=4)
    assert solve(model, restarts=0).stop == "infeasible"
    assert solve(model).x == pytest.approx([-2.1038034])
