"""Written .nl files, read back. tests/sweep/test_executables.py gives them to real solvers."""

import numpy as np
import pytest

import engine
from engine import InputError, Model, Problem
from engine.library import CATALOGUE
from engine.model.expression import Expression
from engine.model.nl.sol_reader import read_sol
from engine.model.nl.writer import nl_text
from engine.model.operators import OPERATORS
from tests.support import write

UNARY = "sqrt exp log log10 floor ceil sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
ARITY = dict.fromkeys([*UNARY.split(), "abs", "logistic", "term", "not"], 1)
ARITY |= dict.fromkeys(["if", "min", "max", "and", "or"], 3)


def assert_survives(model, folder, points):
    text = nl_text(model, points[0])
    ours, theirs = Problem(model), Problem(engine.load(write(folder / "m.nl", text)))
    assert (theirs.sense, theirs.start.tolist()) == (ours.sense, list(points[0]))
    assert np.array_equal(ours.bounds[:2], theirs.bounds[:2])
    for x in np.array(points, dtype=float):
        values = []
        for problem in (ours, theirs):
            point, bounds = problem.evaluate(x), problem.bounds
            gaps = point.rows - bounds.row_lower, point.rows - bounds.row_upper
            values.append(np.hstack([point.objective, *gaps, point.gradient]))
        assert values[1] == pytest.approx(values[0], rel=1e-12, abs=1e-9, nan_ok=True)
    return text


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_built_in_model_keeps_its_order_bounds_and_values(name, tmp_path):
    model = engine.load(f"builtin:{name}")
    assert_survives(model, tmp_path, [0.5 + np.arange(len(model.variables)) % 7 / 10])


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_is_written_as_a_number_and_as_a_condition(name, tmp_path):
    model = Model()
    arguments = [model.variable() for _ in range(3)]
    alone, shared = (Expression(name, arguments[: ARITY.get(name, 2)]) for _ in range(2))
    model.constrain(shared + engine.if_else(shared, 3, arguments[0]) <= 4)
    model.maximize(alone + 2)
    assert_survives(model, tmp_path, [[0.6, 2, 0.3], [-0.4, 1, 0], [1.5, 1.5, 2]])


def test_sharing_and_long_sums_make_neither_a_large_file_nor_a_deep_one(tmp_path):
    model = Model()
    x = doubled = model.variable()
    for _ in range(200):
        doubled = engine.sin(doubled) * engine.cos(doubled)
    model.minimize(doubled + engine.exp(sum(engine.sin(x + k) for k in range(5000)) / 5000))
    text = assert_survives(model, tmp_path, [[0.3]])
    assert len(text) < 200_000 and "o54\n5000\n" in text


SOL = b"a solver: done\n\nOptions\n3\n1\n1\n0\n1\n1\n2\n2\n0.5\n1.25\n-3\nobjno 0 200\n"


@pytest.mark.parametrize(
    "content",
    [
        SOL,
        SOL.replace(b"\n", b"\r\n"),
        b"\n" + SOL + b"suffix 4 1 3 0 0\nrc\n0 1\n",
        SOL.replace(b"Options\n3\n1\n1\n0\n1\n1\n2\n2\n", b""),
        SOL.replace(b"3\n1\n1\n0\n1\n1\n2\n2\n", b"5\n1\n3\n0\n1\n1\n2\n2\n1e-9\n"),
    ],
)
def test_each_form_of_a_sol_file_gives_the_same(content):
    message, duals, x, code = read_sol(content, variables=2, rows=1)
    assert (message, list(duals), list(x), code) == ("a solver: done", [0.5], [1.25, -3], 200)


@pytest.mark.parametrize("length", range(SOL.index(b"-3") + 3))
def test_a_sol_file_that_is_cut_short_is_refused(length):
    with pytest.raises(InputError):
        read_sol(SOL[:length], variables=2, rows=1)


def test_the_sol_file_of_another_model_is_refused():
    with pytest.raises(InputError, match="2 values for the model's 3 variables"):
        read_sol(SOL, variables=3, rows=1)
