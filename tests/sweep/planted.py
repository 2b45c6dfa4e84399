"""Specs whose best setting is known."""

import engine


def parabola(number, steep=()):
    """Plain SLP halves its way to the minimum. A stop with abs(δ) ≤ t lies within about t of it, so
    it is accurate to 1e-4 for t = 1e-2 and not for 1e-1, unless the parabola is steep."""
    model = engine.Model()
    x = model.variable(start=0)
    model.minimize((1e4 if number in steep else 1) * (x - (0.31 + 0.137 * number)) ** 2)
    return model


def halving(count, steep=(), **keys):
    """Only ATOL_A may stop these runs."""
    arguments = {"number": list(range(count))}
    return {
        "family": {
            "model": lambda number: parabola(number, steep),
            "name": "p",
            "arguments": arguments,
        },
        "fixed": {"preset": "plain", "convergenceops": ["atol"]},
        "grid": {"atol_a": [1e-8, 1e-6, 1e-4, 1e-2, 1e-1, 1]},
    } | keys
