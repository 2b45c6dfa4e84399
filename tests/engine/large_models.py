"""Models that are large enough for the devices of large ones, and still quick."""

import itertools
import math

from engine import Model


def tracking(steps=600):
    """Steer a damped state along a wave. Every control is between its bounds at the optimum."""
    model, state, cost = Model(), 0.0, []
    for step in range(steps):
        push, following = model.variable(f"u{step}", -5, 5), model.variable(f"x{step}")
        model.constrain(following == 0.9 * state - 0.01 * state**3 + push)
        state = following
        cost.append((state - math.sin(step / 10)) ** 2 + 0.1 * push**2)
    model.minimize(sum(cost))
    return model


def wells(count=250, start=None):
    """Each variable has a good minimum near −1 and a poor one near 1."""
    model = Model()
    xs = [model.variable(f"x{index}", -2, 2, start=start) for index in range(count)]
    for left, right in itertools.pairwise(xs):
        model.constrain(left**2 + right**2 <= 3)
    model.minimize(sum((x**2 - 1) ** 2 + 0.3 * x for x in xs))
    return model


def bent_cubic(points=200):
    """Fit a cubic in raw units, with a limit on its curvature that a parabola just meets."""
    model, misfits = Model(), []
    square, cube = model.variable("square"), model.variable("cube")
    for place in range(1, points + 1):
        at = 15.0 * place
        height, bend = model.variable(), model.variable()
        model.constrain(height == square * at**2 + cube * at**3)
        model.constrain(bend == 2 * square + 6 * cube * at)
        model.constrain(1e12 * bend**2 <= 4)
        misfits.append(height - 2e-6 * at**2)
    model.minimize(sum(misfit**2 for misfit in misfits))
    return model, sum((1e-6 * (15.0 * place) ** 2) ** 2 for place in range(1, points + 1))


def cam(points):
    """The largest convex cam of limited steepness, after COPS (Dolan and Moré)."""
    model, angle = Model(), 2 * math.pi / (5 * (points + 1))
    radii = [1, 1, *(model.variable(f"r{at}", 1, 2, start=1.5) for at in range(points)), 2]
    for before, here, after in zip(radii, radii[1:], radii[2:], strict=False):
        model.constrain(2 * before * after * math.cos(angle) <= here * (before + after))
        model.constrain(after - here <= 1.5 * angle)
        model.constrain(here - after <= 1.5 * angle)
    model.maximize(sum(radii[2:-1]) * math.pi / points)
    return model


def too_steep_for_highs():
    """Unscaled, it has entries that HiGHS refuses, and too many for a small LP."""
    model = Model()
    xs = [model.variable(start=1) for _ in range(1000)]
    for x in xs:
        model.constrain(1e30 * x**2 >= 1)
    model.minimize(sum(xs))
    return model
