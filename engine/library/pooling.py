"""Pooling and blending."""

from engine.library.catalogue import numbered, published
from engine.library.network import Feed, Product, pooling_model
from engine.model.builder import Model
from engine.model.functions import sqrt

HAVERLY = "Haverly (1978)"


def _haverly(demand: float, cost: float) -> Model:
    sources = {"A": Feed(6, [3]), "B": Feed(cost, [1]), "C": Feed(10, [2])}
    products = {"X": Product(9, demand, [2.5]), "Y": Product(15, 200, [1.5])}
    return pooling_model(sources, {"pool": "AB"}, products, direct="C")


@published(400, f"{HAVERLY}, case 1")
def haverly1() -> Model:
    return _haverly(demand=100, cost=16)


@published(600, f"{HAVERLY}, case 2")
def haverly2() -> Model:
    return _haverly(demand=600, cost=16)


@published(750, f"{HAVERLY}, case 3")
def haverly3() -> Model:
    return _haverly(demand=100, cost=13)


@published(450, "Ben-Tal, Eiger and Gershovitz (1994), problem 4")
def bental4() -> Model:
    sources = {
        "A": Feed(6, [3]),
        "B": Feed(16, [1]),
        "C": Feed(10, [2]),
        "D": Feed(15, [1], supply=50),
    }
    products = {"X": Product(9, 100, [2.5]), "Y": Product(15, 200, [1.5])}
    return pooling_model(sources, {"pool": "ABD"}, products, direct="C")


@published(3500, "Ben-Tal, Eiger and Gershovitz (1994), problem 5")
def bental5() -> Model:
    sources = {
        "A": Feed(6, [3, 1]),
        "B": Feed(16, [1, 3]),
        "C": Feed(15, [1, 2.5], supply=50),
        "D": Feed(12, [1.5, 2.5]),
        "E": Feed(10, [2, 2.5]),
    }
    products = {
        "V": Product(18, 100, [2.5, 2]),
        "W": Product(15, 200, [1.5, 2.5]),
        "X": Product(19, 100, [2, 2.6]),
        "Y": Product(16, 100, [2, 2]),
        "Z": Product(14, 100, [2, 2]),
    }
    return pooling_model(sources, dict.fromkeys(("p1", "p2", "p3"), "ABCD"), products, direct="E")


@published(1100, "Foulds, Haugland and Jörnsten (1992), problem 2")
def foulds2() -> Model:
    data = ((6, 3), (16, 1), (10, 2), (3, 3.5), (13, 1.5), (7, 2.5))
    sources = {
        name: Feed(cost, [level]) for name, (cost, level) in zip("ABCDEF", data, strict=True)
    }
    products = {
        "W": Product(9, 100, [2.5]),
        "X": Product(15, 200, [1.5]),
        "Y": Product(6, 100, [3]),
        "Z": Product(12, 200, [2]),
    }
    return pooling_model(sources, {"p1": "AB", "p2": "DE"}, products, direct="CF")


@published(549.80305, "Adhya, Tawarmalani and Sahinidis (1999), example 1")
def adhya1() -> Model:
    sources = {
        "A": Feed(7, [1, 6, 4, 0.5]),
        "B": Feed(3, [4, 1, 3, 2]),
        "C": Feed(2, [4, 5.5, 3, 0.9]),
        "D": Feed(10, [3, 3, 3, 1]),
        "E": Feed(5, [1, 2.7, 4, 1.6]),
    }
    products = {
        "W": Product(16, 10, [3, 3, 3.25, 0.75]),
        "X": Product(25, 25, [4, 2.5, 3.5, 1.5]),
        "Y": Product(15, 30, [1.5, 5.5, 3.9, 0.8]),
        "Z": Product(10, 10, [3, 4, 4, 1.8]),
    }
    return pooling_model(sources, {"p1": "AB", "p2": "CDE"}, products, direct="")


@published(29.894378, "van de Panne and Popp (1963); Hock and Schittkowski 73")
def cattle_feed() -> Model:
    """The cheapest blend that has enough protein with probability 0.95."""
    model, (barley, oats, sesame, groundnut) = numbered([1, 1, 1, 1], lower=0)
    variance = 0.28 * barley**2 + 0.19 * oats**2 + 20.5 * sesame**2 + 0.62 * groundnut**2
    protein = 12 * barley + 11.9 * oats + 41.8 * sesame + 52.1 * groundnut
    model.constrain(2.3 * barley + 5.6 * oats + 11.1 * sesame + 1.3 * groundnut >= 5, "fat")
    model.constrain(protein - 1.645 * sqrt(variance) >= 21, "protein")
    model.constrain(barley + oats + sesame + groundnut == 1, "whole")
    model.minimize(24.55 * barley + 26.75 * oats + 39 * sesame + 40.5 * groundnut)
    return model
