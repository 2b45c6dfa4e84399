"""From Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981)."""

import math

from engine.library.catalogue import numbered, published
from engine.model.builder import Model
from engine.model.functions import exp, log, sin

BOOK = "Hock and Schittkowski (1981)"


@published(0, BOOK)
def hs1() -> Model:
    model, (x1, x2) = numbered([-2, 1], lower=[None, -1.5])
    model.minimize(100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2)
    return model


@published(-math.sqrt(3) / 2 - math.pi / 3, BOOK)
def hs5() -> Model:
    model, (x1, x2) = numbered([0, 0], lower=[-1.5, -3], upper=[4, 3])
    model.minimize(sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1)
    return model


@published(0, BOOK)
def hs6() -> Model:
    model, (x1, x2) = numbered([-1.2, 1])
    model.constrain(10 * (x2 - x1**2) == 0)
    model.minimize((1 - x1) ** 2)
    return model


@published(-math.sqrt(3), BOOK)
def hs7() -> Model:
    model, (x1, x2) = numbered([2, 2])
    model.constrain((1 + x1**2) ** 2 + x2**2 == 4)
    model.minimize(log(1 + x1**2) - x2)
    return model


@published(-1, BOOK)
def hs10() -> Model:
    model, (x1, x2) = numbered([-10, 10])
    model.constrain(3 * x1**2 - 2 * x1 * x2 + x2**2 <= 1)
    model.minimize(x1 - x2)
    return model


@published(9 - 2.875 * math.sqrt(7), BOOK)
def hs14() -> Model:
    model, (x1, x2) = numbered([2, 2])
    model.constrain(x1**2 / 4 + x2**2 <= 1)
    model.constrain(x1 - 2 * x2 == -1)
    model.minimize((x1 - 2) ** 2 + (x2 - 1) ** 2)
    return model


@published(5, BOOK)
def hs18() -> Model:
    model, (x1, x2) = numbered([2, 2], lower=[2, 0], upper=50)
    model.constrain(x1 * x2 >= 25)
    model.constrain(x1**2 + x2**2 >= 25)
    model.minimize(0.01 * x1**2 + x2**2)
    return model


@published(0, BOOK)
def hs26() -> Model:
    model, (x1, x2, x3) = numbered([-2.6, 2, 2])
    model.constrain((1 + x2**2) * x1 + x3**4 == 3)
    model.minimize((x1 - x2) ** 2 + (x2 - x3) ** 4)
    return model


@published(-16 * math.sqrt(2), BOOK)
def hs29() -> Model:
    model, (x1, x2, x3) = numbered([1, 1, 1])
    model.constrain(x1**2 + 2 * x2**2 + 4 * x3**2 <= 48)
    model.minimize(-x1 * x2 * x3)
    return model


@published(1 / 9, BOOK)
def hs35() -> Model:
    model, (x1, x2, x3) = numbered([0.5, 0.5, 0.5], lower=0)
    model.constrain(x1 + x2 + 2 * x3 <= 3)
    squares = 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * x2 + 2 * x1 * x3
    model.minimize(9 - 8 * x1 - 6 * x2 - 4 * x3 + squares)
    return model


@published(0, BOOK)
def hs38() -> Model:
    model, (x1, x2, x3, x4) = numbered([-3, -1, -3, -1], lower=-10, upper=10)
    valleys = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2
    model.minimize(valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1))
    return model


@published(-1, BOOK)
def hs39() -> Model:
    model, (x1, x2, x3, x4) = numbered([2, 2, 2, 2])
    model.constrain(x2 - x1**3 - x3**2 == 0)
    model.constrain(x1**2 - x2 - x4**2 == 0)
    model.minimize(-x1)
    return model


@published(-44, BOOK)
def hs43() -> Model:
    model, (x1, x2, x3, x4) = numbered([0, 0, 0, 0])
    model.constrain(x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 <= 8)
    model.constrain(x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 <= 10)
    model.constrain(2 * x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 <= 5)
    model.minimize(x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4)
    return model


@published(0.9535288567, BOOK)
def hs65() -> Model:
    model, (x1, x2, x3) = numbered([-5, 5, 0], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5])
    model.constrain(x1**2 + x2**2 + x3**2 <= 48)
    model.minimize((x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2)
    return model


@published(17.0140173, BOOK)
def hs71() -> Model:
    model, (x1, x2, x3, x4) = numbered([1, 5, 5, 1], lower=1, upper=5)
    model.constrain(x1 * x2 * x3 * x4 >= 25)
    model.constrain(x1**2 + x2**2 + x3**2 + x4**2 == 40)
    model.minimize(x1 * x4 * (x1 + x2 + x3) + x3)
    return model


@published(0.0539498478, BOOK)
def hs80() -> Model:
    reach = [2.3, 2.3, 3.2, 3.2, 3.2]
    model, x = numbered([-2, 2, 2, -1, -1], lower=[-each for each in reach], upper=reach)
    model.constrain(sum(each**2 for each in x) == 10)
    model.constrain(x[1] * x[2] == 5 * x[3] * x[4])
    model.constrain(x[0] ** 3 + x[1] ** 3 == -1)
    model.minimize(exp(x[0] * x[1] * x[2] * x[3] * x[4]))
    return model


@published(680.6300573, BOOK)
def hs100() -> Model:
    model, (x1, x2, x3, x4, x5, x6, x7) = numbered([1, 2, 0, 4, 0, 1, 1])
    model.constrain(2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 <= 127)
    model.constrain(7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 <= 282)
    model.constrain(23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 <= 196)
    model.constrain(4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7 <= 0)
    first = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    model.minimize(first + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7)
    return model
