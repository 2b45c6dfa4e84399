"""A long LP or Newton step can be watched and abandoned, and cannot take the process down."""

import itertools
import subprocess
import sys
import threading

import highspy
import numpy as np
import pytest

import engine
from engine import Problem
from engine.controls import DEFAULTS
from engine.model.pattern import Pattern
from engine.path import Path, work
from engine.path.lp import LinearProgram, Simplex


def chain(size, ratio):
    """x[i] − ratio·x[i − 1] + s[i] − t[i] = 1, with 0 ≤ x ≤ 10, at the least Σ s + t."""
    each = np.arange(size)
    rows = np.concatenate((each, each[1:], each, each))
    columns = np.concatenate((each, each[:-1], size + each, 2 * size + each))
    values = np.repeat([1.0, -ratio, 1.0, -1.0], [size, size - 1, size, size])
    order = np.lexsort((rows, columns))
    pattern = Pattern(rows=rows[order], columns=columns[order], height=size, width=3 * size)
    upper, cost = np.repeat([10, np.inf], [size, 2 * size]), np.repeat([0.0, 1], [size, 2 * size])
    return (
        pattern,
        cost,
        LinearProgram(0 * cost, upper, np.ones(size), np.ones(size), values[order]),
    )


def overflow():
    """The first LP makes every x basic. In the second that basis has x[i] = 2^(i + 1) − 1."""
    simplex = Simplex(chain(2500, 0.5)[0], work.Work())
    for ratio in 0.5, 2.0:
        _, cost, program = chain(2500, ratio)
        print(round(cost @ simplex.solve(cost, program).values, 6))


def test_a_basis_whose_inverse_overflows_does_not_crash_highs():
    script = f"from {__name__} import overflow; overflow()"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["0.0", "2496.625"]


def test_a_large_lp_goes_on_from_a_mended_basis_where_the_last_one_breaks_down():
    spent = work.Work()
    simplex = Simplex(chain(2500, 0.5)[0], spent, large=True)
    _, cost, program = chain(2500, 2.0)
    simplex.suggest(np.repeat([0, -1], [2500, 5000]), np.full(2500, -1))
    assert cost @ simplex.solve(cost, program).values == pytest.approx(2496.625)
    assert spent.lp_solves == 2 and spent.lp_iterations < 100


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(work, "PULSE", 1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, TimeoutError])
def test_a_watcher_hears_of_pivots_under_way_and_can_end_the_lp(eager, error):
    def watcher(total):
        if total.lp_iterations:
            raise error

    spent, threads = work.Work(), threading.active_count()
    spent.watcher = watcher
    pattern, cost, program = chain(30_000, 0.5)
    with spent, pytest.raises(error):
        Simplex(pattern, spent).solve(cost, program)
    assert spent.lp_solves == 0
    assert 0 < spent.total().lp_iterations < 29_000
    assert threading.active_count() == threads


def test_being_watched_changes_no_iterate(eager):
    problem, pulses = Problem(engine.random_pooling(30, 8, 14, 12, seed=0)), []

    def iterates(watcher):
        path = Path(problem, DEFAULTS)
        path.work.watcher = watcher
        return [each.actual.x.tobytes() for each in itertools.islice(path, 3)]

    assert iterates(pulses.append) == iterates(None)
    assert any(each.lp_solves == 0 for each in pulses), "the interior phase has no pulse"


@pytest.mark.parametrize("size", [10, 2500])
def test_the_public_class_of_highs_solves_as_the_private_one_does(size, monkeypatch):
    pattern, cost, program = chain(size, 0.5)
    private = Simplex(pattern, work.Work()).solve(cost, program)
    monkeypatch.setattr("engine.path.lp.highs._Highs", highspy.Highs)
    public = Simplex(pattern, work.Work()).solve(cost, program)
    assert public.values.tolist() == private.values.tolist()
