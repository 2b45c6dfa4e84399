"""A model compiled for solving: arrays, sparse patterns and exact derivatives.

The objective is the last row, negated if the model maximises, so that everything else minimises.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from casadi import SX

from engine.controls import TOLERANCE_SET
from engine.model.builder import Model, Variable
from engine.model.derivatives import Derivatives
from engine.model.determining import determining_stages
from engine.model.expression import Expression, bottom_up
from engine.model.kinks import lift
from engine.model.operators import KINKED
from engine.model.pattern import Pattern, merged
from engine.model.point import Bounds, Point, all_finite
from engine.model.rows import RowStructure, implied_widths, infeasibility
from engine.model.sparse import SymbolicMatrix, pick
from engine.model.symbolic import CompiledFunction, column, compile_function, gather
from engine.model.terms import split
from engine.support.arrays import Floats, Indices
from engine.support.errors import InputError
from engine.support.interrupts import interruptible

INFINITE_BOUND = 1e20


@dataclass(frozen=True)
class Hessian:
    """The Lagrangian's Hessian, both triangles."""

    pattern: Pattern
    function: CompiledFunction

    def at(self, x: Floats, duals: Floats) -> Floats:
        """The entries of ∇²f − Σ λ_i·∇²c_i."""
        return self.function(np.concatenate((x, duals)))


class Problem:
    """A compiled model. Compile once to solve many times."""

    @interruptible
    def __init__(self, model: Model) -> None:
        variables, rows = model.variables, model.rows
        if not variables:
            raise InputError("the model has no variables")
        self.name = model.name
        self.sense = -1.0 if model.maximizing else 1.0
        self.variable_names = tuple(variable.name for variable in variables)
        self.row_names = tuple(row.name for row in rows)
        self.bounds = Bounds(
            lower=_bounds([variable.lower for variable in variables]),
            upper=_bounds([variable.upper for variable in variables]),
            row_lower=_bounds([row.lower for row in rows]),
            row_upper=_bounds([row.upper for row in rows]),
        )
        # Where the model gives none, these three hold NaN.
        self.start = np.array([variable.start for variable in variables], dtype=float)
        self.step_bounds = np.array([variable.step_bound for variable in variables], dtype=float)
        self.tolerance_sets = np.array(
            [[variable.tolerances.get(name) for variable in variables] for name in TOLERANCE_SET],
            dtype=float,
        )

        width, height = len(variables), len(rows)
        constants, linear, summands = split(
            [*(row.body for row in rows), self.sense * model.objective]
        )
        x = self.symbolic_x = SX.sym("x", width)
        order = bottom_up(summands.nodes)
        _indices(model, order)
        terms = self._terms = Derivatives(variables, x, summands, order)
        slopes = terms.jacobian
        self.symbolic_terms = terms.values
        self.has_kinks = any(node.operator in KINKED for node in order)
        self.term_rows = np.array(summands.rows, dtype=np.int64)
        self.term_pattern = slopes.pattern
        indices = _indices(model, linear.nodes)
        self.linear_values = np.array(linear.weights, dtype=float)
        self.linear_pattern = Pattern(
            rows=np.array(linear.rows, np.int64),
            columns=np.array(indices, np.int64),
            height=height + 1,
            width=width,
        )
        parts = casadi.vertcat(x[indices, 0] * column(self.linear_values), terms.values)
        owners = np.concatenate([self.linear_pattern.rows, self.term_rows])
        bodies = self.symbolic_rows = column(constants) + gather(parts, owners, height + 1)
        self.pattern, self.slope_places, derivatives = _derivatives(
            self.linear_pattern, self.linear_values, self.term_rows, slopes
        )
        self._values = compile_function(x, bodies)
        self._everything = compile_function(x, bodies, derivatives, terms.values, slopes.values)
        lengths = [height, 1, width, len(self.pattern.rows), slopes.pattern.height]
        self._ends = np.cumsum(lengths).tolist()

        self.nonlinear = np.unique(self.term_pattern.columns)
        self.is_nonlinear = np.isin(np.arange(len(variables)), self.nonlinear)
        self.is_nonlinear_row = np.isin(np.arange(len(rows)), self.term_rows)
        self.is_elastic = self.is_nonlinear_row
        """The rows that an LP may miss, at a price."""
        self.rows = RowStructure(
            constants=np.array(constants, dtype=float),
            linear=self.linear_pattern,
            coefficients=self.linear_values,
            term_rows=self.term_rows,
            jacobian=self.pattern,
            bounds=self.bounds,
        )
        self.widths = implied_widths(self.rows, self.is_nonlinear_row)
        dense_sums = terms.dense_sums()
        self.lifting = lift(model, dense_sums) if self.has_kinks or dense_sums else None
        self.determining_stages = determining_stages(
            model, self.pattern, linear, summands, self.term_pattern
        )

    @property
    def too_dense(self) -> bool:
        """Whether the model has too many second derivatives for a Hessian to be built."""
        return self._terms.too_dense

    @cached_property
    def hessian(self) -> Hessian | None:
        """None if the model is linear, or `too_dense`."""
        if self.too_dense or not len(self.nonlinear):
            return None
        duals = SX.sym("dual", len(self.row_names))
        matrix = self._terms.hessian(pick(casadi.vertcat(-duals, SX(1)), self.term_rows))
        function = compile_function(casadi.vertcat(self.symbolic_x, duals), matrix.values)
        return Hessian(pattern=matrix.pattern, function=function)

    def values(self, x: Floats) -> tuple[float, Floats]:
        """The objective and the rows, without derivatives."""
        values = self._values(x)
        height = self.pattern.height
        return float(values[height]), values[:height]

    def evaluate(self, x: Floats) -> Point:
        values = self._everything(x)
        objective, gradient, jacobian, terms, slopes = self._ends
        return Point(
            x=x,
            objective=float(values[objective]),
            rows=values[:objective],
            gradient=values[gradient:jacobian],
            jacobian=values[jacobian:terms],
            terms=values[terms:slopes],
            term_slopes=values[slopes:],
            finite=all_finite(values),
        )

    def infeasibility(self, point: Point, sizes: Floats) -> float:
        return infeasibility(self.rows, point, sizes)


def _derivatives(
    linear: Pattern, coefficients: Floats, term_rows: Indices, slopes: SymbolicMatrix
) -> tuple[Pattern, Indices, SX]:
    """The Jacobian's pattern; where each slope of a term goes among the derivatives; and those:
    the dense gradient, followed by the Jacobian's entries."""
    height, width = linear.height - 1, linear.width
    rows = np.concatenate([linear.rows, term_rows[slopes.pattern.rows]])
    targets = np.concatenate([linear.columns, slopes.pattern.columns])
    in_rows = rows < height
    pattern, places = merged(rows[in_rows], targets[in_rows], height, width)
    targets[in_rows] = width + places
    values = casadi.vertcat(column(coefficients), slopes.values)
    return pattern, targets[len(coefficients) :], gather(values, targets, width + len(pattern.rows))


def _bounds(values: list[float]) -> Floats:
    bounds = np.array(values, dtype=float)
    return np.where(np.abs(bounds) < INFINITE_BOUND, bounds, np.copysign(np.inf, bounds))


def _indices(model: Model, nodes: list[Expression]) -> list[int]:
    """The indices of the variables among the nodes, all of which must be this model's."""
    variables = [node for node in nodes if isinstance(node, Variable)]
    for variable in variables:
        if (
            variable.index >= len(model.variables)
            or model.variables[variable.index] is not variable
        ):
            raise InputError(f"variable {variable.name} belongs to another model")
    return [variable.index for variable in variables]
