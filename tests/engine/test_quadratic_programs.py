"""The QP of an SQP step and its basis, against dense algebra."""

import numpy as np
import pytest

from engine.model.pattern import Pattern
from engine.path.factors import (
    backward,
    best_columns,
    empty_basis,
    factorise_basis,
    forward,
    replace,
    with_identity,
)
from engine.path.lp.reduced import QuadraticProgram, local_minimum


def sparse_system(random, height, width):
    """[−A I], as columns and dense."""
    dense = random.normal(size=(height, width)) * (random.random((height, width)) < 0.3)
    columns, rows = map(np.ascontiguousarray, np.nonzero(dense.T))
    matrix = with_identity(Pattern(rows=rows, columns=columns, height=height, width=width))
    matrix.values[: len(rows)] = -dense[rows, columns]
    return matrix, np.hstack([-dense, np.eye(height)])


def assert_solves(basis, dense, random):
    right = random.normal(size=len(dense))
    for solve, square in ((forward, dense[:, basis.heads]), (backward, dense[:, basis.heads].T)):
        solve(basis, solved := right.copy())
        assert square @ solved == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_a_basis_solves_both_ways_after_dependent_columns_and_pivots(seed):
    random = np.random.default_rng(seed)
    matrix, dense = sparse_system(random, 15, 30)
    basis, wanted = empty_basis(15, 5000), np.append(random.random(30) < 0.6, np.zeros(15, bool))
    assert factorise_basis(matrix, wanted, basis)
    assert wanted[basis.heads].sum() == np.linalg.matrix_rank(dense[:, wanted])
    assert_solves(basis, dense, random)
    for column in np.setdiff1d(np.flatnonzero(dense.any(axis=0)), basis.heads)[:8]:
        forward(basis, solved := dense[:, column].copy())
        replace(basis, int(np.argmax(np.abs(solved))), int(column), solved)
        assert column in basis.heads
        assert_solves(basis, dense, random)


def test_a_basis_without_room_says_so():
    matrix, _ = sparse_system(np.random.default_rng(0), 15, 30)
    assert not factorise_basis(matrix, np.arange(45) < 30, empty_basis(15, 1))


def test_the_best_columns_are_a_basis_of_the_heavy_ones():
    matrix, dense = sparse_system(np.random.default_rng(1), 15, 60)
    chosen = best_columns(matrix, np.where(np.arange(75) < 60, 1, 1e-6), empty_basis(75, 20_000))
    assert chosen.sum() == chosen[:60].sum() == np.linalg.matrix_rank(dense[:, chosen]) == 15


@pytest.mark.parametrize("is_convex", [True, False])
@pytest.mark.parametrize("seed", range(15))
def test_a_solution_meets_the_conditions_of_first_and_second_order(seed, is_convex):
    random, height, width = np.random.default_rng(seed), 30, 12
    matrix, dense = sparse_system(random, height, width)
    size, root = width + height, random.normal(size=(width, width)) / width
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    hessian[:width, :width] = 10 * root @ root.T if is_convex else root + root.T
    gradient[:width] = random.uniform(-1, 1, width)
    lower, upper = -random.uniform(0.5, 3, size), random.uniform(0.5, 3, size)
    lower[-2:] = upper[-2:] = 0
    columns, rows = map(np.ascontiguousarray, np.nonzero(hessian))
    starts = np.searchsorted(columns, np.arange(size + 1))
    program = QuadraticProgram(matrix, starts, rows, hessian[rows, columns], gradient, lower, upper)
    basis = empty_basis(height, 20_000)
    assert factorise_basis(matrix, np.arange(size) >= width, basis)

    found = local_minimum(program, np.zeros(size), basis, np.zeros(1, bool))
    v, costs = found.activities, found.reduced_costs
    assert found.is_solved and found.missed < 1e-7
    assert dense @ v == pytest.approx(0, abs=1e-8)
    assert np.all((v > lower - 1e-7) & (v < upper + 1e-7))
    assert found.quadratic_term == pytest.approx(v @ hessian @ v / 2)
    assert gradient + hessian @ v + dense.T @ costs[width:] == pytest.approx(costs, abs=1e-6)
    assert np.all(costs[v > lower + 1e-7] < 1e-6) and np.all(costs[v < upper - 1e-7] > -1e-6)
    held = np.eye(size)[np.minimum(v - lower, upper - v) < 1e-7]
    _, values, vectors = np.linalg.svd(np.vstack([dense, held]))
    null = vectors[np.count_nonzero(values > 1e-9) :]
    assert np.all(np.linalg.eigvalsh(null @ hessian @ null.T) > -1e-8)
