"""What is compiled once for all models that differ only in their numbers.

The numbers are arguments of the compiled functions. That is so for the first such model too, so a
result never depends on what was compiled before.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property

import casadi
import numpy as np
from casadi import SX

from engine.model.builder import Variable
from engine.model.derivatives import Derivatives
from engine.model.expression import Expression
from engine.model.pattern import Pattern, merged
from engine.model.sparse import SymbolicMatrix, pick
from engine.model.symbolic import SIMPLIFIED, column, function_of, gather, is_parameter
from engine.model.terms import Summands
from engine.support.arrays import Floats, Indices


class Template:
    """The objective is the last row."""

    def __init__(
        self,
        variables: Sequence[Variable],
        linear: Pattern,
        terms: Summands,
        order: Sequence[Expression],
        inner: int,
        outer: Floats,
    ) -> None:
        """The parameters are `inner` numbers within the terms, and then one for each NaN in
        `outer`: the terms' weights, the linear coefficients and the rows' constants."""
        self.term_rows = np.array(terms.rows, dtype=np.int64)
        within, free = SX.sym("inner", inner), np.flatnonzero(np.isnan(outer))
        x, others = SX.sym("x", linear.width), SX.sym("outer", len(free))
        self.x, self.parameters = x, (p := casadi.vertcat(within, others))
        numbers = column(np.nan_to_num(outer)) + gather(others, free, len(outer))
        ends = np.cumsum([0, len(terms.rows), len(linear.rows), linear.height]).tolist()
        weights, coefficients, constants = casadi.vertsplit(numbers, ends)
        self.terms = Derivatives(variables, x, terms, order, within, weights)
        slopes = self.terms.jacobian
        parts = casadi.vertcat(pick(x, linear.columns) * coefficients, self.terms.values)
        owners = np.concatenate([linear.rows, self.term_rows])
        self.rows = constants + gather(parts, owners, linear.height)
        self.pattern, self.slope_places, derivatives = _derivatives(
            linear, coefficients, self.term_rows, slopes
        )
        self.values = function_of(x, p, self.rows)
        self.everything = function_of(
            x, p, self.rows, derivatives, self.terms.values, slopes.values
        )

    @cached_property
    def hessian(self) -> tuple[Pattern, Indices, casadi.Function]:
        """Of the Lagrangian: both triangles' pattern, each entry's place in the upper one, and that
        as a function of x followed by the duals."""
        duals = SX.sym("dual", self.pattern.height)
        matrix = self.terms.hessian(pick(casadi.vertcat(-duals, SX(1)), self.term_rows))
        rows, columns, size, _ = matrix.pattern
        pattern, places = merged(np.append(rows, columns), np.append(columns, rows), size, size)
        sources = np.empty(len(pattern.rows), np.int64)
        sources[places] = np.tile(np.arange(len(rows)), 2)
        function = function_of(casadi.vertcat(self.x, duals), self.parameters, matrix.values)
        return pattern, sources, function


_latest: deque[tuple[object, list[float] | None, Template]] = deque(maxlen=3)
"""Enough for a model and the two forms of its kinks. Each has its structure, and the numbers within
its terms if those are compiled in."""


def template_of(
    variables: Sequence[Variable],
    constants: list[float],
    linear: Pattern,
    coefficients: Floats,
    terms: Summands,
    order: Sequence[Expression],
) -> tuple[Template, Floats]:
    """A recent one that fits, or else a new one; and this model's values of its parameters."""
    graph, inner = _graph(order, terms.nodes)
    structure = linear.height, linear.width, linear.rows.tobytes(), linear.columns.tobytes()
    values = np.concatenate((terms.weights, coefficients, constants), dtype=float)
    outer = np.where(np.isin(values, SIMPLIFIED), values + 0.0, np.nan)
    key = structure, outer.tobytes(), terms.rows, graph
    parameters = np.append(inner, values[np.isnan(outer)])
    for known, numbers, template in list(_latest):
        if known == key and numbers in (None, inner):
            return template, parameters
    template = Template(variables, linear, terms, order, len(inner), outer)
    _latest.append((key, inner if template.terms.has_wide_sums else None, template))
    return template, parameters


def _graph(order: Sequence[Expression], roots: list[Expression]) -> tuple[object, list[float]]:
    """The terms without the numbers that are parameters, and those, as `translate` meets them."""
    places: dict[int, int] = {}
    nodes, numbers = list[object](), list[float]()
    for node in order:
        places[id(node)] = len(places)
        if isinstance(node, Variable):
            nodes += node.index, node.lower if node.lower == node.upper else None
            continue
        nodes += node.operator, len(node.arguments)
        for each in (*node.arguments, *node.weights):
            if isinstance(each, Expression):
                nodes.append(places[id(each)])
            elif is_parameter(node, each):
                nodes.append(None)
                numbers.append(each)
            else:
                nodes.append(float(each).hex())
    return (nodes, [places[id(root)] for root in roots]), numbers


def _derivatives(
    linear: Pattern, coefficients: SX, term_rows: Indices, slopes: SymbolicMatrix
) -> tuple[Pattern, Indices, SX]:
    """The Jacobian's pattern; where each slope of a term goes among the derivatives; and those:
    the dense gradient, followed by the Jacobian's entries."""
    height, width = linear.height - 1, linear.width
    rows = np.concatenate([linear.rows, term_rows[slopes.pattern.rows]])
    targets = np.concatenate([linear.columns, slopes.pattern.columns])
    in_rows = rows < height
    pattern, places = merged(rows[in_rows], targets[in_rows], height, width)
    targets[in_rows] = width + places
    values = casadi.vertcat(coefficients, slopes.values)
    return pattern, targets[len(linear.rows) :], gather(values, targets, width + len(pattern.rows))
