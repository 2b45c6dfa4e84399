"""The bridge to CasADi: graphs in, fast numeric functions out."""

import threading
from collections.abc import Sequence

import casadi
import numpy as np
from casadi import SX

from engine.model.expression import Expression, Operand
from engine.model.operators import OPERATORS, add, multiply
from engine.support.arrays import Floats, Indices


def translate(order: Sequence[Expression], known: dict[int, SX]) -> None:
    """Add each node's CasADi twin to `known`, which starts with the variables."""

    def twin(argument: Operand) -> SX:
        return known[id(argument)] if isinstance(argument, Expression) else SX(argument)

    for node in order:
        if node.operator == "sum":
            total = None
            for argument, weight in zip(node.arguments, node.weights, strict=True):
                summand = twin(argument) if weight == 1 else multiply(SX(weight), twin(argument))
                total = summand if total is None else add(total, summand)
            known[id(node)] = total
        elif node.operator != "variable":
            known[id(node)] = OPERATORS[node.operator](*map(twin, node.arguments))


def entries(matrix: SX) -> tuple[Indices, Indices, SX]:
    """The rows, columns and values of a sparse matrix, by columns."""
    rows, columns = matrix.sparsity().get_triplet()
    values = casadi.sparsity_cast(matrix, casadi.Sparsity.dense(len(rows), 1))
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64), values


def column(numbers: Sequence[float] | Floats) -> SX:
    return SX(casadi.DM(np.reshape(numbers, (-1, 1)))) if len(numbers) else SX(0, 1)


def gather(values: SX, targets: Indices, size: int) -> SX:
    """A vector in which the values are added up by their targets."""
    count = len(targets)
    if not count:
        return SX.zeros(size)
    adder = SX.ones(casadi.Sparsity(size, count, list(range(count + 1)), targets.tolist()))
    return casadi.densify(casadi.mtimes(adder, values))


class CompiledFunction(threading.local):
    """A function of one vector, called through buffers of which each thread has its own."""

    def __init__(self, function: casadi.Function) -> None:
        self._argument = np.zeros(function.nnz_in(0))
        self._result = np.zeros(function.nnz_out(0))
        self._buffer, self._call = function.buffer()
        self._buffer.set_arg(0, self._argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, argument: Floats) -> Floats:
        self._argument[:] = argument
        self._call()
        return self._result.copy()


def compile_function(argument: SX, *results: SX) -> CompiledFunction:
    """A function that returns the results end to end."""
    return CompiledFunction(
        casadi.Function("f", [argument], [casadi.densify(casadi.vertcat(*results))])
    )
