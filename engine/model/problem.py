"""A model compiled for solving: arrays, sparse patterns and exact derivatives.

The objective is the last row, negated if the model maximises, so that everything else minimises.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from casadi import SX

from engine.controls import TOLERANCE_SET
from engine.model.builder import Model, Variable
from engine.model.determining import determining_stages
from engine.model.expression import Expression, bottom_up
from engine.model.kinks import lift
from engine.model.operators import KINKED
from engine.model.pattern import Pattern
from engine.model.point import Bounds, Point, all_finite
from engine.model.powers import may_hide_a_power, with_smooth_powers
from engine.model.rows import RowStructure, implied_widths, infeasibility
from engine.model.symbolic import CompiledFunction, column
from engine.model.tables import with_tables_as_kinks
from engine.model.template import template_of
from engine.model.terms import Summands, split
from engine.support.arrays import Floats, Indices
from engine.support.errors import InputError
from engine.support.interrupts import interruptible

INFINITE_BOUND = 1e20


@dataclass(frozen=True)
class Hessian:
    """The Lagrangian's Hessian, both triangles."""

    pattern: Pattern
    sources: Indices
    function: Callable[[Floats], Floats]
    """It computes one triangle, in which `sources` finds each entry."""

    def at(self, x: Floats, duals: Floats) -> Floats:
        """The entries of ∇²f − Σ λ_i·∇²c_i."""
        return self.function(np.concatenate((x, duals)))[self.sources]


@contextmanager
def _without_collections() -> Iterator[None]:
    """Compiling makes many objects and no cycles, so looking for those only wastes time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Problem:
    """A compiled model. Compile once to solve many times."""

    @interruptible
    @_without_collections()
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
        constants, linear, summands, order = _parts(model, self.sense)
        written, operators = model, {node.operator for node in order}
        if may_hide_a_power(order, operators):
            model = with_smooth_powers(model)
        if "if" in operators:
            model = with_tables_as_kinks(model)
        if model is not written:
            constants, linear, summands, order = _parts(model, self.sense)
            operators = {node.operator for node in order}
        self.has_kinks = bool(operators & KINKED)
        self.linear_values = np.array(linear.weights, dtype=float)
        self.linear_pattern = Pattern(
            rows=np.array(linear.rows, np.int64),
            columns=np.array(_indices(model, linear.nodes), np.int64),
            height=height + 1,
            width=width,
        )
        template, self._parameters = template_of(
            variables, constants, self.linear_pattern, self.linear_values, summands, order
        )
        self.template, self.symbolic_x = template, template.x
        self.term_rows, self.term_pattern = template.term_rows, template.terms.jacobian.pattern
        self.pattern, self.slope_places = template.pattern, template.slope_places
        self._values = CompiledFunction(template.values, self._parameters)
        self._everything = CompiledFunction(template.everything, self._parameters)
        lengths = [height, 1, width, len(self.pattern.rows), len(self.term_rows)]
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
            terms=self.term_pattern,
            jacobian=self.pattern,
            bounds=self.bounds,
        )
        self.widths = implied_widths(self.rows, self.is_nonlinear_row)
        dense_sums = [order[place] for place in template.terms.dense_sums()]
        self.lifting = lift(model, dense_sums) if self.has_kinks or dense_sums else None
        self.determining_stages = determining_stages(
            model, self.pattern, linear, summands, self.term_pattern
        )

    @property
    def too_dense(self) -> bool:
        """Whether the model has too many second derivatives for a Hessian to be built."""
        return self.template.terms.too_dense

    @cached_property
    def hessian(self) -> Hessian | None:
        """None if the model is linear, or `too_dense`."""
        if self.too_dense or not len(self.nonlinear):
            return None
        pattern, sources, function = self.template.hessian
        return Hessian(pattern, sources, CompiledFunction(function, self._parameters))

    @cached_property
    def symbolic_rows(self) -> SX:
        """In `symbolic_x` alone, as are the terms."""
        return self._with_numbers(self.template.rows)

    @cached_property
    def symbolic_terms(self) -> SX:
        return self._with_numbers(self.template.terms.values)

    def _with_numbers(self, expressions: SX) -> SX:
        return casadi.substitute(expressions, self.template.parameters, column(self._parameters))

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


def _parts(model: Model, sense: float) -> tuple[list[float], Summands, Summands, list[Expression]]:
    """The rows' constants, linear entries and terms; and those terms' nodes, bottom up."""
    constants, linear, terms = split([*(row.body for row in model.rows), sense * model.objective])
    order = bottom_up(terms.nodes)
    _indices(model, order)
    return constants, linear, terms, order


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
