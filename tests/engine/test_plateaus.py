"""A small slope is no optimum, a large variable is not unboundedness, and a tiny row is a row."""

import math
import random
from dataclasses import replace

import pytest

from engine import Model, exp, log, solve, sqrt
from engine.controls import PRESETS
from tests.engine.hard_models import POSITIVE, Case

# Each curve takes its exponential function first, so that it can also make the data.
CURVES = {
    "decay": lambda exp, t, height, time: height * exp(-t / time),
    "rate": lambda exp, t, height, rate: height * exp(-rate * t),
    "saturation": lambda exp, t, height, rate: height * (1 - exp(-rate * t)),
    "logistic": lambda exp, t, height, rate, middle: height / (1 + exp(rate * (middle - 2 * t))),
    "michaelis": lambda exp, t, most, half: most * (t + 0.1) / (half + t + 0.1),
    "rational": lambda exp, t, height, b, c: height * (1 + b * t) / (1 + c * t),
    "peak": lambda exp, t, height, centre, width: height * exp(-(((t - centre) / width) ** 2)),
}
BOXED, ABOVE_ZERO = ((0, None), (1e-2, 1e3)), ((1e-9, None),)
HALVING = 1 / math.log(2)
FITS = [
    ("decay", (8000, HALVING), (1, 1), ()),
    ("decay", (8000, HALVING), (1, 1), BOXED),
    ("decay", (5e5, 3), (100, 100), ()),
    ("decay", (3e-6, 2), (1, 1), ()),
    ("decay", (3e-6, 2), (10, 0.5), ()),
    ("decay", (2e-7, 3), (1, 10), BOXED),
    ("decay", (1e-9, 2), (1, 1), BOXED),
    ("rate", (1e-6, 0.3), (1, 10), ()),
    ("rate", (1e-8, 0.5), (1, 0.1), BOXED),
    ("saturation", (2e-6, 0.4), (1, 10), BOXED),
    ("logistic", (1000, 0.8, 6), (1, 3, 12), ()),
    ("michaelis", (2e-6, 0.5), (1, 1), ()),
    ("michaelis", (3e-9, 2), (1, 100), BOXED),
    ("rational", (3e-7, 0.2, 2), (1, 1, 1), ()),
    ("peak", (3, 6, 1), (1, 1, 1), ()),
    ("peak", (1e-5, 4, 2), (1, 4, 1), ()),
]


def residuals(curve, truth, parameters, count):
    f = CURVES[curve]
    return [f(exp, t, *parameters) - f(math.exp, t, *truth) for t in range(count)]


def fit(curve, truth, start, bounds=(), count=9):
    def squares(*parameters):
        return sum(each**2 for each in residuals(curve, truth, parameters, count))

    return Case(squares, start, bounds=bounds).build()


@pytest.mark.parametrize(("curve", "truth", "start", "bounds"), FITS)
def test_a_fit_from_a_poor_start_finds_its_parameters(curve, truth, start, bounds):
    result = solve(fit(curve, truth, start, bounds))
    assert result.converged
    assert abs(result.x) == pytest.approx(truth, rel=1e-3, abs=0)


def test_a_time_constant_comes_back_from_infinity():
    result = solve(fit("decay", (8000, HALVING), (1, 1), count=4))
    assert result.converged and result.objective < 1e-6 and result.iterations < 50


@pytest.mark.parametrize(
    ("curve", "height", "bounds"),
    [("decay", 8000, BOXED), ("decay", 3e-6, BOXED)]
    + [("michaelis", height, ((None, None),) * 2) for height in (1e5, 3e5, 1e6, 3e7)],
)
def test_so_does_a_fit_with_a_variable_for_each_residual(curve, height, bounds):
    model = Model()
    parameters = [model.variable(None, *sides, start=1) for sides in bounds]
    errors = [model.variable(start=0) for _ in range(8)]
    for error, each in zip(errors, residuals(curve, (height, 4), parameters, 8), strict=True):
        model.constrain(error == each)
    model.minimize(sum(error**2 for error in errors))
    result = solve(model)
    assert result.converged
    assert result.x[:2] == pytest.approx((height, 4), rel=1e-3, abs=0)


def test_a_plateau_is_not_claimed_where_the_path_may_not_start_again():
    result = solve(fit("decay", (8000, HALVING), (1, 1), BOXED), restarts=0)
    assert not result.converged or result.objective < 1e-6


def test_a_better_point_beyond_a_row_is_no_way_off_a_plateau():
    well = Case(lambda x: 1 - exp(-((x - 16) ** 2)), (1,), optimum=0, point=(16,))
    assert well.fault(solve(well.build())) is None
    fenced = replace(well, rows=lambda x: [x**2 <= 25], optimum=1, point=())
    assert fenced.fault(solve(fenced.build())) is None


def moments(a, c, t, u, v, w):
    """The real and imaginary parts of α·y^k + β·z^k for k = 1 to 3, where α + β is known. Such
    equations place the heart's dipoles (Dennis, Gay and Vu, 1983)."""
    first, second = (a, c), (-0.8 - a, -0.02 - c)
    for _ in range(3):
        first = first[0] * t - first[1] * v, first[0] * v + first[1] * t
        second = second[0] * u - second[1] * w, second[0] * w + second[1] * u
        yield from (first[0] + second[0], first[1] + second[1])


def dipoles(seed):
    draw = random.Random(seed)
    data = list(moments(*(draw.uniform(-2, 2) for _ in range(6))))

    def squares(*x):
        return sum((fitted - each) ** 2 for fitted, each in zip(moments(*x), data, strict=True))

    return Case(squares, (0, 0, 1, 1, 1, 1)).build()


def test_a_narrow_valley_is_mostly_followed_to_its_end_and_never_claimed_on_the_way():
    """Each has a minimum of 0, and a valley that runs off to infinity."""
    claimed = [each for seed in range(12) if (each := solve(dipoles(seed))).converged]
    assert len(claimed) >= 8 and max(each.objective for each in claimed) < 1e-4


FAR = {
    "logarithm": lambda far: Case(lambda x: (log(x) - math.log(far)) ** 2, (1,), bounds=ABOVE_ZERO),
    "barrier": lambda far: Case(lambda x: x / far - log(x), (1,), bounds=ABOVE_ZERO),
    "level": lambda far: Case(lambda x: (x / far - 1) ** 2, (1,)),
    "deep": lambda far: Case(lambda x: x * x / far - 2 * x, (1,)),
    "row": lambda far: Case(lambda x: -x, (1,), lambda x: [log(x) <= math.log(far)], ABOVE_ZERO),
}


@pytest.mark.parametrize("far", [1e10, 1e16, 1e30])
@pytest.mark.parametrize("name", FAR)
def test_a_far_optimum_is_reached(name, far):
    result = solve(FAR[name](far).build())
    assert result.converged and result.x == pytest.approx([far], rel=1e-3)


@pytest.mark.parametrize(
    "objective", [lambda x: -x, lambda x: -sqrt(x), lambda x: -log(x), lambda x: -log(log(x))]
)
def test_a_fall_without_end_is_unbounded_however_slow(objective):
    assert solve(Case(objective, (3,), bounds=((2, None),)).build()).stop == "unbounded"


@pytest.mark.parametrize(
    ("objective", "infimum"),
    [(lambda x: 1 / x, 0), (lambda x: -x / (1 + x), -1), (lambda x: 1 / log(x), 0)],
)
def test_an_infimum_at_infinity_is_not_unbounded(objective, infimum):
    result = solve(Case(objective, (3,), bounds=((2, None),)).build(), iterlimit=100)
    assert result.stop != "unbounded"
    assert not result.converged or result.objective == pytest.approx(infimum, abs=1e-5)


# fmt: off
TINY_ROWS = {
    "a rate": lambda tiny: Case(
        lambda t, rate: t, (600, 1), lambda t, rate: [rate == exp(-9000 / t), rate >= tiny],
        ((200, 900), (0, None)), point=(-9000 / math.log(tiny), tiny)),
    "a trace": lambda tiny: Case(
        lambda x, y: (y - 2) ** 2, (1, 1), lambda x, y: [x == tiny * y**2], POSITIVE,
        point=(4 * tiny, 2)),
    "a product that a bound keeps from zero": lambda tiny: Case(
        lambda x, y, z: x + y, (1, 1, 1), lambda x, y, z: [x * y == z, x == y],
        ((0, None), (0, None), (tiny, tiny)), point=(tiny**0.5, tiny**0.5, tiny)),
}
# fmt: on


@pytest.mark.parametrize("tiny", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("name", TINY_ROWS)
def test_a_row_of_tiny_terms_is_met(name, tiny):
    case = TINY_ROWS[name](tiny)
    result = solve(case.build())
    assert result.converged and result.x == pytest.approx(case.point, rel=1e-3, abs=0)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("power", [1, 2])
def test_an_unbounded_model_is_called_so_under_every_preset(preset, power):
    model = Model()
    model.minimize(-(model.variable("x", 0) ** power) * model.variable("y", 1, 2))
    assert solve(model, preset=preset).stop == "unbounded"
