"""The sparse factorisations and the crash basis, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from engine.model.pattern import Pattern
from engine.path import factors
from engine.path.lp.crash import crash
from engine.path.work import Work


def symmetric(size, density):
    generator = np.random.default_rng(0)
    dense = generator.normal(size=(size, size)) * (generator.random((size, size)) < density)
    dense += dense.T
    rows, columns = map(np.ascontiguousarray, np.nonzero(dense))
    order = factors.fill_reducing_order(rows, columns, size)
    analysis = factors.analyse(rows, columns, np.arange(len(rows)), order)
    return generator, dense, analysis, dense[rows, columns]


def test_the_factorisation_solves_and_gives_the_inertia_of_the_used_part():
    generator, dense, analysis, values = symmetric(30, 0.1)
    diagonal, used = generator.choice([-9.0, 9.0], 30), generator.random(30) < 0.8
    right = generator.normal(size=30)
    part = (dense + np.diag(diagonal))[np.ix_(used, used)]
    factor = factors.factorise(analysis, values, diagonal, used, np.zeros(1, bool))
    assert factor.negative_pivots == sum(np.linalg.eigvalsh(part) < 0)
    solution = factors.substitute(analysis, factor, right)
    assert solution[used] == pytest.approx(np.linalg.solve(part, right[used]))
    assert not solution[~used].any()


@pytest.mark.parametrize(("size", "density"), [(1, 1), (30, 0), (60, 0.02), (700, 0.01), (99, 1)])
def test_the_factorisation_by_blocks_does_so_for_the_whole(size, density):
    generator, dense, analysis, values = symmetric(size, density)
    diagonal, right = generator.choice([-40.0, 40.0], size), generator.normal(size=size)
    whole, nodes = dense + np.diag(diagonal), factors.supernodes_of(analysis)
    blocks = factors.factorise_blocks(nodes, values, diagonal, size, np.zeros(1, bool))
    assert blocks.negative_pivots == sum(np.linalg.eigvalsh(whole) < 0)
    solution = factors.substitute_blocks(nodes, blocks, right)
    assert solution == pytest.approx(np.linalg.solve(whole, right), abs=1e-12)


def basis_of(dense, freedom):
    columns, rows = map(np.ascontiguousarray, np.nonzero(dense.T))
    pattern = Pattern(rows=rows, columns=columns, height=len(dense), width=dense.shape[1])
    basic = crash(pattern, dense[rows, columns], freedom, Work())
    return basic, np.hstack((dense, np.eye(len(dense))))[:, basic]


@pytest.mark.parametrize("seed", range(5))
def test_a_crash_basis_is_one_even_if_rows_are_dependent(seed):
    generator = np.random.default_rng(seed)
    dense = generator.normal(size=(40, 70)) * (generator.random((40, 70)) < 0.1)
    dense[-5:] = dense[:5] + dense[5:10]
    _, basis = basis_of(dense, generator.choice([0.0, 1e-9, 1e9], 110))
    assert basis.shape == (40, 40)
    assert np.linalg.cond(basis) < 1e6


def test_a_crash_basis_prefers_free_variables_and_avoids_an_exponential_inverse():
    # x[i + 1] = 2·x[i] + held[i]: with x[0] out of the basis, its inverse would hold 2¹⁰⁰.
    chain = np.eye(100, 101, 1) - 2 * np.eye(100, 101)
    freedom = np.concatenate((np.full(101, np.inf), np.full(100, 1e-9), np.zeros(100)))
    basic, basis = basis_of(np.hstack((chain, np.eye(100))), freedom)
    assert not basic[101:].any()
    assert np.linalg.cond(basis) < 10


def test_a_crash_basis_of_a_wide_network_has_only_free_variables():
    """Flows along the edges of a grid follow from its potentials, and balance at each node."""
    side, generator = 45, np.random.default_rng(0)
    steps, same = sparse.eye(side - 1, side) - sparse.eye(side - 1, side, 1), sparse.eye(side)
    edges = sparse.vstack((sparse.kron(steps, same), sparse.kron(same, steps)))
    ohm = sparse.diags(10 ** generator.uniform(-3, 0, edges.shape[0])) @ edges
    supplies = sparse.eye(side * side, format="csc")[:, ::50]
    matrix = sparse.bmat(
        [[ohm, -1e-3 * sparse.eye(edges.shape[0]), None], [None, edges.T, supplies]]
    )
    entries, (height, width) = matrix.tocsc().tocoo(), matrix.shape
    pattern = Pattern(entries.row.astype(np.int64), entries.col.astype(np.int64), height, width)
    basic = crash(pattern, entries.data, np.repeat([np.inf, 0], [width, height]), Work())
    assert basic.sum() == basic[:width].sum() == height
    solved = spsolve(matrix.tocsc()[:, basic[:width]], generator.normal(size=height))
    assert np.abs(solved).max() < 1e6
