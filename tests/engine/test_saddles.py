"""No run converges at a saddle or a maximum, and the path finds the way out."""

import itertools
import math
import random

import numpy as np
import pytest

from engine import Model, Problem, cos, maximum, minimum, sin, solve
from engine.library.planning import plant
from engine.path.globalisation import PlateauSearch, SearchedPoint
from engine.path.newton import SaddleTest

FREE, POSITIVE, UNIT, BOX = (None, None), (0, None), (0, 1), (-1, 1)


def model_of(objective, start, rows=lambda *_: [], bounds=FREE, maximise=False, **options):
    model = Model()
    x = [model.variable(None, *bounds, start=value, **options) for value in start]
    for row in rows(*x):
        model.constrain(row)
    (model.maximize if maximise else model.minimize)(objective(*x))
    return model


def circle(start=(1, 1), row=1.0, cost=1.0, unit=1.0, **options):
    return model_of(
        lambda x, y: cost * (x + y) / unit,
        [unit * value for value in start],
        lambda x, y: [row * ((x / unit) ** 2 + (y / unit) ** 2) == row],
        **options,
    )


def sum_and_product(x, y):
    return (x + y - 5) ** 2 + (x * y - 4) ** 2


def arm(a, b):
    return (cos(a) + cos(a + b) - math.cos(1)) ** 2 + (sin(a) + sin(a + b) - math.sin(1)) ** 2


def packing(count, start=None, ordered=False):
    """Points in the unit square, with the largest least squared distance."""
    model = Model()
    x, y = ([model.variable(None, 0, 1, start=start) for _ in range(count)] for _ in "xy")
    least = model.variable("least")
    for i, j in itertools.combinations(range(count), 2):
        model.constrain((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 >= least)
    for left, right in itertools.pairwise(x if ordered else []):
        model.constrain(left <= right)
    model.maximize(least)
    return model


def in_a_row():
    """Three points on a side of the square. No one of them gains by moving alone."""
    model = packing(3, ordered=True)
    for variable, value in zip(model.variables, (0, 0.5, 1, 0, 0, 0, 0.25), strict=True):
        variable.start = value
    return model


def circles(count):
    """Large enough for an interior phase, which keeps the symmetry too."""
    model, total = Model(), 0
    for index in range(count):
        x, y = model.variable(start=1), model.variable(start=1)
        model.constrain(x**2 + y**2 == 1)
        total += (1 + index % 3) * (x + y)
    model.minimize(total)
    return model


ROOT = math.sqrt(2)
# fmt: off
SADDLES = {
    "a circle": (circle, -ROOT),
    "a circle, from its maximum": (lambda: circle((1 / ROOT, 1 / ROOT)), -ROOT),
    "a circle, maximised": (lambda: circle((-1, -1), maximise=True), ROOT),
    "a circle with a small row": (lambda: circle(row=1e-6), -ROOT),
    "a circle with a large row": (lambda: circle(row=1e6), -ROOT),
    "a circle with a small cost": (lambda: circle(cost=1e-6), -1e-6 * ROOT),
    "a circle with a large cost": (lambda: circle(cost=1e6), -1e6 * ROOT),
    "a circle in small units": (lambda: circle(unit=1e-4), -ROOT),
    "a circle in large units": (lambda: circle(unit=1e5), -ROOT),
    "a circle with step bounds": (lambda: circle(step_bound=0.05), -ROOT),
    "a sum and a product": (lambda: model_of(sum_and_product, (1, 1)), 0),
    "a stretched arm": (lambda: model_of(arm, (1, 0)), 0),
    "a product at the origin": (lambda: model_of(lambda x, y: x * y, (0, 0), bounds=BOX), -1),
    "a product off the origin": (
        lambda: model_of(lambda x, y: x * y - x - y, (1, 1), bounds=(0, 2)), -2),
    "the top of a cosine": (
        lambda: model_of(lambda x: cos(x) + x * x - x * sin(x), (0,), bounds=BOX),
        math.cos(1) + 1 - math.sin(1)),
    "bounds without multipliers": (
        lambda: model_of(lambda x, y: x + y - (x + 0.5) * (y + 0.5) - (x + y) / 2, (0, 0),
                         bounds=UNIT), -1.25),
    "one of two such bounds stays": (
        lambda: model_of(lambda x, y: (x + 1) * (y + 1) - x - y - 0.1 * y**2 + x**2, (0, 0),
                         bounds=UNIT), 0.9),
    "a row without a multiplier": (
        lambda: model_of(lambda x, y: x * y - x - y, (1, 1), lambda x, y: [x <= y], (0, 2)), -2),
    "outside a disc": (
        lambda: model_of(lambda x, y: x**2 + 2 * y**2 + 2 * x * y + x**2, (1, 1),
                         lambda x, y: [x**2 + y**2 >= 1]), 1),
    "the least product of a given sum": (
        lambda: model_of(lambda x, y: x * y, (1, 1), lambda x, y: [x + y == 2], POSITIVE), 0),
    "along a kink": (
        lambda: model_of(lambda x, y: abs(x + y - 2) + x * y - x - y, (1, 1), bounds=(0, 2)), -2),
    "the larger of two pieces": (
        lambda: model_of(lambda x, y: maximum(x + y, -3), (1, 1),
                         lambda x, y: [x**2 + y**2 == 1]), -ROOT),
    "the smaller of two pieces": (
        lambda: model_of(lambda x, y: minimum(sum_and_product(x, y), 50), (1, 1)), 0),
    "three points in a row": (in_a_row, 8 - 4 * math.sqrt(3)),
    "three points in three corners": (lambda: packing(3), 8 - 4 * math.sqrt(3)),
    "four points in a corner": (lambda: packing(4, start=0), 1),
    "four points in order": (lambda: packing(4, ordered=True), 1),
    "many circles": (lambda: circles(150), -300 * ROOT),
}
# fmt: on


@pytest.mark.parametrize("name", SADDLES)
def test_the_path_leaves_a_saddle(name):
    build, optimum = SADDLES[name]
    result = solve(build())
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("target", [1e-2, 1e-3, 1e-8])
@pytest.mark.parametrize("name", ["a circle", "a sum and a product", "a stretched arm"])
def test_other_targets_do_not_stop_at_a_saddle_either(name, target):
    build, optimum = SADDLES[name]
    result = solve(build(), validationtarget_k=target, validationtarget_r=target)
    assert result.converged
    assert result.objective == pytest.approx(optimum, abs=0.05)


@pytest.mark.parametrize("radius", [30, 1000, 1500, 2000, 3000, 8000, 1e5])
def test_a_maximum_is_left_by_a_variable_that_starts_at_zero_in_a_model_of_any_size(radius):
    result = solve(model_of(lambda x, y: x, (radius, 0), lambda x, y: [x * x + y * y == radius**2]))
    assert result.converged and result.objective == pytest.approx(-radius)


def test_a_run_that_is_cut_short_at_a_saddle_is_not_optimal():
    result = solve(circle((1 / ROOT, 1 / ROOT)), iterlimit=1)
    assert result.objective == pytest.approx(ROOT)
    assert not (result.converged or result.optimal)


MINIMA = {
    "curves down only outside its bounds": lambda: model_of(
        lambda x, y: (x + 1) * (y + 1) - x - y, (0, 0), bounds=UNIT
    ),
    "curves down only off its row": lambda: model_of(
        lambda x, y: -x * y, (1, 1), lambda x, y: [x + y == 2]
    ),
    "is one of many": lambda: model_of(lambda x, y: (x * y - 1) ** 2, (1, 1)),
}


@pytest.mark.parametrize("name", [*MINIMA, "plan"])
def test_the_path_stays_at_a_minimum(name, monkeypatch):
    model = plant(2, seed=1, case=1) if name == "plan" else MINIMA[name]()
    start = solve(plant(2, seed=1)) if name == "plan" else None
    tested = solve(model, start=start)
    monkeypatch.setattr(SaddleTest, "way_out", lambda *_: None)
    untested = solve(model, start=start)
    assert tested.converged
    assert (tested.iterations, tested.x.tolist()) == (untested.iterations, untested.x.tolist())


def test_a_plan_that_has_become_a_maximum_is_left_for_the_next_valley():
    def waves(sign):
        return model_of(lambda x: sign * cos(8 * x) - 0.01 * (x - math.pi) ** 4, (3.1,))

    plan = solve(waves(-1), start=solve(model_of(lambda x: (x - math.pi) ** 2, (3,))))
    result = solve(waves(1), start=plan)
    assert result.converged
    assert abs(result.x[0] - math.pi) == pytest.approx(math.pi / 8, abs=1e-3)


def symmetric(seed):
    """A model and a start that no exchange of variables changes. In some, the start is a stationary
    point on bounds or rows that have no multiplier."""
    draw = random.Random(seed)
    count, centre = draw.randint(2, 4), draw.choice([0.5, 1, 2])
    a, b, c, d = (draw.uniform(-2, 2) for _ in range(4))
    slope = draw.choice([0, draw.uniform(-2, 2)])
    bounds = draw.choice([(-3, 3), (centre, 4), (-3, centre)])
    kind = draw.choice(["none", "sphere", "outside", "plane", "half", "order"])

    def objective(*x):
        u = [each - centre for each in x]
        pairs = sum(p * q * (a + b * p * q / 4) for p, q in itertools.combinations(u, 2))
        # Multiplied out, since the engine moves a start at which no term has a slope.
        squares = sum(each**2 - 2 * centre * each for each in x)
        return pairs + c * squares + sum(slope * p + d * p**3 / 4 + p**4 / 2 for p in u)

    def rows(*x):
        squares, level = sum(each**2 for each in x), count * centre**2
        return {
            "none": [],
            "sphere": [squares == level],
            "outside": [squares >= level],
            "plane": [sum(x) == count * centre],
            "half": [sum(x) <= count * centre],
            "order": [p <= q for p, q in itertools.pairwise(x)],
        }[kind]

    return Problem(model_of(objective, [centre] * count, rows, bounds))


def least_curvature(problem, result):
    """In the critical cone: the least eigenvalue, on any of its faces, whose vector lies in it.
    Only first derivatives are the engine's, and the Hessian is their difference."""
    x, pattern, bounds = result.x, problem.pattern, problem.bounds

    def slopes(x):
        point, jacobian = problem.evaluate(x), np.zeros((pattern.height, len(x)))
        jacobian[pattern.rows, pattern.columns] = point.jacobian
        return point.gradient - result.duals @ jacobian, jacobian

    identity, (reduced, jacobian) = np.eye(len(x)), slopes(x)
    hessian = np.array([slopes(x + h)[0] - slopes(x - h)[0] for h in 1e-5 * identity]) / 2e-5
    normals, values = np.vstack((identity, jacobian)), np.append(x, problem.values(x)[1])
    on_lower = values - np.append(bounds.lower, bounds.row_lower) < 1e-3
    on_upper = np.append(bounds.upper, bounds.row_upper) - values < 1e-3
    active, priced = on_lower | on_upper, np.abs(np.append(reduced, result.duals)) > 1e-3
    strong = (on_lower & on_upper) | (active & priced)
    weak = (normals * np.where(on_lower, 1, -1)[:, None])[active & ~strong]
    least = 0.0
    for face in itertools.product([False, True], repeat=len(weak)):
        held = np.vstack((normals[strong], weak[list(face)], np.zeros(len(x))))
        _, singular, right = np.linalg.svd(held)
        null = right[np.count_nonzero(singular > 1e-8) :]
        curvatures, vectors = np.linalg.eigh(null @ hessian @ null.T)
        for curvature, sides in zip(curvatures, (weak @ null.T @ vectors).T, strict=True):
            if (sides > -1e-8).all() or (sides < 1e-8).all():
                least = min(least, curvature)
    return least


def false_claims(seeds, controls=None):
    solved = [(seed, problem := symmetric(seed), solve(problem, controls)) for seed in seeds]
    assert all(result.converged for *_, result in solved)
    return [seed for seed, problem, result in solved if least_curvature(problem, result) < -1e-2]


@pytest.mark.parametrize(
    "controls",
    [{}, {"interiorsize": 0}, {"denseeffort": 0}, {"scaling": 0}],
    ids=["as it is", "as a large model", "as a dense one", "unscaled"],
)
def test_no_symmetric_model_converges_where_it_clearly_curves_down(controls):
    assert not false_claims(range(150), controls)


def test_the_faces_of_a_narrow_cone_are_searched():
    """In these, few faces curve down, and the eigenvectors point past them."""
    assert not false_claims([613, 763, 957, 1892, 2183])


def test_a_bound_that_is_all_but_reached_has_no_clear_multiplier():
    assert not false_claims([714, 1503])


def test_without_the_curvature_test_many_do(monkeypatch):
    monkeypatch.setattr(SaddleTest, "way_out", lambda *_: None)
    monkeypatch.setattr(PlateauSearch, "better_point", lambda *_: None)  # it finds some by luck
    assert len(false_claims(range(40))) >= 3


def test_a_large_model_leaves_all_of_its_saddles():
    model, cost = Model(), 0
    for at in range(220):
        x, y = (model.variable(f"{name}{at}", start=1) for name in "xy")
        cost += (x + y - 5) ** 2 + (x * y - 4) ** 2
    model.minimize(cost)
    result = solve(model)
    assert result.converged and result.objective == pytest.approx(0, abs=1e-6)


def test_a_search_stands_for_later_points_only_if_they_are_as_good_and_no_more_exact():
    searched = SearchedPoint(objective=100, size=100, kkt=1e-4, feasible=False)
    assert searched.stands_for(searched._replace(objective=99.95, kkt=1e-5))
    assert not searched.stands_for(searched._replace(objective=99.8))
    assert not searched.stands_for(searched._replace(kkt=1e-7))
    assert not searched.stands_for(searched._replace(feasible=True))
