"""A small LP has the optimum that HiGHS finds, and is left to HiGHS where it has none."""

import numpy as np
import pytest

from engine.model.pattern import Pattern
from engine.path.lp import LinearProgram, LpUnsolved, Simplex, simplex_for
from engine.path.work import Work


def programs(seed):
    """Of one pattern: degenerate, with dependent rows and free variables, and some unsolvable."""
    random = np.random.default_rng(seed)
    height, width = random.integers(0, 12), random.integers(1, 16)
    present = random.random((height, width)) < 0.5
    present[-1:] = present[:1]
    columns, rows = map(np.ascontiguousarray, np.nonzero(present.T))
    yield Pattern(rows=rows, columns=columns, height=int(height), width=int(width))
    for _ in range(8):
        dense = (
            present * random.integers(-3, 4, present.shape) * 10.0 ** -random.integers(0, 4, width)
        )
        dense[-1:] = dense[:1]
        point = random.integers(-1, 2, width)
        lower, upper, row_lower, row_upper = (
            centre + sign * random.choice([0, 1, np.inf], len(centre), p=[0.3, 0.6, 0.1])
            for centre in (point, dense @ point + 5 * (random.random(height) < 0.02))
            for sign in (-1, 1)
        )
        cost = random.integers(-2, 3, width) * 10.0 ** random.integers(0, 3, width)
        yield dense, cost, LinearProgram(lower, upper, row_lower, row_upper, dense[rows, columns])


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_and_the_verdict_are_those_of_highs(seed):
    pattern, *cases = programs(seed)
    small, highs = simplex_for(pattern, Work()), Simplex(pattern, Work())
    assert not isinstance(small, Simplex)
    for dense, cost, program in cases:
        try:
            expected = highs.solve(cost, program)
        except LpUnsolved:
            with pytest.raises(LpUnsolved):
                small.solve(cost, program)
            continue
        found = small.solve(cost, program)
        assert cost @ found.values == pytest.approx(cost @ expected.values, rel=1e-7, abs=1e-6)
        assert found.reduced_costs == pytest.approx(cost - found.duals @ dense, abs=1e-6)
        rows = dense @ found.values
        assert np.all((rows > program.row_lower - 1e-8) & (rows < program.row_upper + 1e-8))


def test_a_variable_with_nothing_to_gain_does_not_move():
    none, box = np.zeros(0), np.ones(2)
    pattern = Pattern(none.astype(np.int64), none.astype(np.int64), height=0, width=2)
    program = LinearProgram(-box, box, none, none, none)
    assert simplex_for(pattern, Work()).solve(np.array([0.0, 1]), program).values.tolist() == [
        0,
        -1,
    ]
