"""The first and second derivatives of the nonlinear terms, as expressions.

CasADi sweeps a graph once per colour, and w·(x₁ + … + xₙ) needs n colours for its 2n second
derivatives. So in a model with wide terms, each wide sum is given a symbol s. CasADi then sees only
narrow *elements*, which are the terms and the sums' summands in z = (x, s). With T = dz/dx,

    Jacobian = (∂terms/∂z)·T        Hessian = Tᵀ·(Σ adjoint·∇²element)·T
"""

from collections.abc import Sequence
from functools import cached_property

import casadi
import numpy as np
from casadi import SX

from engine.model.builder import Variable
from engine.model.expression import Expression
from engine.model.operators import BRANCHING
from engine.model.sparse import SymbolicMatrix, added_up, pick
from engine.model.sums import NARROW, WideSums, occurrences, wide_sums
from engine.model.symbolic import column, entries, gather, translate
from engine.model.terms import Summands
from engine.support.arrays import Flags, Indices

HESSIAN_LIMIT = 2_000_000
"""Most second derivatives for which the Hessian is built."""
_SUM_LIMIT = 100_000
"""The same for those of one sum that can be lifted, which is then far quicker."""
_MOST_VISITS = 10_000_000
"""To a graph's nodes, over all sweeps: a few seconds' work. Below it, terms are taken whole."""


class Derivatives:
    def __init__(
        self,
        variables: Sequence[Variable],
        x: SX,
        terms: Summands,
        order: Sequence[Expression],
        numbers: SX,
        weights: SX,
    ) -> None:
        """`order` has the terms' nodes, each after its arguments. `numbers` stand for those
        within the terms, and `weights` for the terms' own."""
        twins = dict(zip(map(id, variables), casadi.vertsplit(x), strict=True))
        translate(order, twins, iter(casadi.vertsplit(numbers)))
        self.values = _weighted(terms, twins, weights)
        # Reverse mode multiplies an unused branch's NaN by zero; forward mode drops the branch.
        self._mode = {"allow_reverse": not any(node.operator in BRANCHING for node in order)}
        fixed = [each for each in variables if each.lower == each.upper]

        is_wide = _are_wide(terms, order, self.values, x)
        sums = self._sums = wide_sums(order) if is_wide else WideSums()
        self.has_wide_sums = bool(sums.nodes)
        """Then some numbers within the terms are compiled in."""
        self._sum_places = _places(sums.nodes, order)
        self._owners = np.array(sums.summands.rows, dtype=np.int64)
        """Per element after the terms, its sum."""
        self._symbols = SX.sym("sum", len(sums.nodes))
        self._totals = casadi.vertcat(SX(0, 1), *(twins[id(node)] for node in sums.nodes))
        self._z, elements = casadi.vertcat(x, self._symbols), self.values
        if sums.nodes:
            _translate_above(order, sums.nodes, self._symbols, twins)
            elements = casadi.vertcat(
                _weighted(terms, twins, weights),
                _weighted(sums.summands, twins, column(sums.summands.weights)),
            )
        self._slopes = self.jacobian = _jacobian(elements, self._z, self._mode, fixed)
        """The elements' in z, and the terms' in x."""
        widths = np.bincount(self._slopes.pattern.rows)
        self._has_dense_elements = bool(np.sum(widths * widths) > HESSIAN_LIMIT)
        """Wide without a sum, as a product of thousands of variables is."""
        if sums.nodes:
            self.jacobian = self._chained_jacobian(fixed)

    @cached_property
    def too_dense(self) -> bool:
        """Whether there are more second derivatives than the limits allow."""
        if self._has_dense_elements or not self._sums.nodes:
            return self._has_dense_elements
        counts, width = self._widths * self._partners, self.jacobian.pattern.width
        of_sums = counts[width:][self._partners[width:] > NARROW]
        return bool(counts.sum() > HESSIAN_LIMIT or of_sums.max(initial=0) > _SUM_LIMIT)

    def dense_sums(self) -> list[int]:
        """The places in `order` of the sums to blame for `too_dense`, such as that of log(Σx) but
        not that of w·Σx."""
        if self._has_dense_elements or not self.too_dense:
            return []
        partners = self._partners[self.jacobian.pattern.width :]
        return [self._sum_places[place] for place in np.flatnonzero(partners > NARROW)]

    def hessian(self, weights: SX) -> SymbolicMatrix:
        """Of Σ weight·term: the upper triangle."""
        slopes, second, size = self._slopes.pattern, self._second, self._z.numel()
        if not self._sums.nodes:
            second = second.part(slopes.columns[second.pattern.rows] <= second.pattern.columns)
        adjoints = pick(self._adjoints(weights), slopes.rows[second.pattern.rows])
        rows, columns = slopes.columns[second.pattern.rows], second.pattern.columns
        reduced = added_up(rows, columns, self._multiply(adjoints, second.values), size, size)
        if not self._sums.nodes:
            return reduced
        half = reduced.transposed().times(self._inner, self._multiply)
        whole = half.transposed().times(self._inner, self._multiply)
        return self._in_x(whole.part(whole.pattern.rows <= whole.pattern.columns))

    @cached_property
    def _second(self) -> SymbolicMatrix:
        """Slope by slope, since a variable shared by every term makes the sum slow to colour."""
        return SymbolicMatrix.of(casadi.jacobian(self._slopes.values, self._z, self._mode))

    @cached_property
    def _inner(self) -> SymbolicMatrix:
        """T, from the innermost sums outwards."""
        count, size = self.values.numel(), self._z.numel()
        width = size - len(self._sums.nodes)
        summands = self._slopes.part(self._slopes.pattern.rows >= count)
        places = width + self._owners[summands.pattern.rows - count]
        direct = added_up(places, summands.pattern.columns, summands.values, size, size)
        levels = np.array(self._sums.levels)[direct.pattern.rows - width]
        diagonal = np.arange(width)
        inner = added_up(diagonal, diagonal, SX.ones(width), size, width)
        for level in np.unique(levels):
            inner = inner.joined(direct.part(levels == level).times(inner, self._multiply))
        return inner

    @cached_property
    def _widths(self) -> Indices:
        """How many variables each z stands for."""
        return np.bincount(self._inner.pattern.rows, minlength=self._z.numel())

    @cached_property
    def _partners(self) -> Indices:
        """Per z, the widths of all those with which it has a second derivative."""
        size, second = self._z.numel(), self._second.pattern
        pairs = np.unique(self._slopes.pattern.columns[second.rows] * size + second.columns)
        return np.bincount(pairs // size, self._widths[pairs % size], size).astype(np.int64)

    def _chained_jacobian(self, fixed: list[Variable]) -> SymbolicMatrix:
        count = self.values.numel()
        outer = self._slopes.part(self._slopes.pattern.rows < count)
        outer = SymbolicMatrix(outer.pattern._replace(height=count), outer.values)
        jacobian = self._in_x(outer.times(self._inner, self._multiply))
        own = np.isin(jacobian.pattern.columns, [variable.index for variable in fixed])
        return _defined(jacobian, own, jacobian.values) if own.any() else jacobian

    def _adjoints(self, weights: SX) -> SX:
        """The derivative of Σ weight·term by each element. Each round settles one level."""
        width = self.jacobian.pattern.width
        uses = self._slopes.part(self._slopes.pattern.columns >= width)
        adjoints = casadi.vertcat(weights, SX.zeros(len(self._owners)))
        for _ in range(max(self._sums.levels, default=0)):
            shares = self._multiply(pick(adjoints, uses.pattern.rows), uses.values)
            of_sums = gather(shares, uses.pattern.columns - width, len(self._sums.nodes))
            adjoints = casadi.vertcat(weights, pick(of_sums, self._owners))
        return adjoints

    def _multiply(self, outer: SX, inner: SX) -> SX:
        """A link of the chain rule. A sum in an unused branch may be undefined."""
        if self._mode["allow_reverse"] or not self._sums.nodes:
            return inner * outer
        return casadi.if_else(outer, inner * outer, 0)

    def _in_x(self, matrix: SymbolicMatrix) -> SymbolicMatrix:
        return SymbolicMatrix(
            matrix.pattern, casadi.substitute(matrix.values, self._symbols, self._totals)
        )


def _places(nodes: list[Expression], order: Sequence[Expression]) -> list[int]:
    wanted = set(map(id, nodes))
    return [place for place, node in enumerate(order) if id(node) in wanted] if nodes else []


def _weighted(summands: Summands, twins: dict[int, SX], weights: SX) -> SX:
    values = casadi.vertcat(SX(0, 1), *(twins[id(node)] for node in summands.nodes))
    return casadi.densify(values * weights)


def _are_wide(terms: Summands, order: Sequence[Expression], values: SX, x: SX) -> bool:
    """Whether the terms are too wide to be differentiated whole."""

    def too_wide(widths: Indices) -> bool:
        sweeps = widths.max(initial=0)
        dense = sweeps * sweeps > _SUM_LIMIT or np.sum(widths * widths) > HESSIAN_LIMIT
        return bool(dense or sweeps * len(order) > _MOST_VISITS)

    # Counting occurrences is quick, and clears nearly every model.
    counts = occurrences(order, x.numel())
    if not too_wide(np.array([counts[id(node)] for node in terms.nodes], dtype=np.int64)):
        return False
    return too_wide(np.bincount(np.array(casadi.jacobian_sparsity(values, x).row(), np.int64)))


def _translate_above(
    order: Sequence[Expression], sums: list[Expression], symbols: SX, twins: dict[int, SX]
) -> None:
    """Make the symbols the sums' twins, and give new ones to the nodes that depend on them."""
    changed, above = set(map(id, sums)), []
    for node in order:
        if id(node) not in changed and not changed.isdisjoint(map(id, node.arguments)):
            changed.add(id(node))
            above.append(node)
    twins.update(zip(map(id, sums), casadi.vertsplit(symbols), strict=True))
    translate(above, twins)


def _jacobian(values: SX, z: SX, mode: dict[str, bool], fixed: list[Variable]) -> SymbolicMatrix:
    """With no slope undefined because of a variable that cannot move.

    The slopes beside its own are taken with its value put in, so that sqrt(x·y) at y = 0 has none
    in x.
    """
    whole = casadi.jacobian(values, z, mode)
    jacobian, indices = SymbolicMatrix.of(whole), [variable.index for variable in fixed]
    own = np.isin(jacobian.pattern.columns, indices)
    if not own.any():
        return jacobian
    constants = casadi.substitute(values, z[indices], column([each.lower for each in fixed]))
    others = entries(casadi.project(casadi.jacobian(constants, z, mode), whole.sparsity()))[2]
    return _defined(jacobian, own, others)


def _defined(jacobian: SymbolicMatrix, own: Flags, others: SX) -> SymbolicMatrix:
    """A fixed variable's `own` slope is 0 where it is not finite. The rest are `others`, and those
    beside it are 0 where they are 0·∞, as that of y^x is."""
    rows, slopes, result = jacobian.pattern.rows, jacobian.values, SX(others)
    beside = np.flatnonzero(np.isin(rows, rows[own])).tolist()
    result[beside] = casadi.if_else(casadi.fabs(result[beside]) <= np.inf, result[beside], 0)
    places = np.flatnonzero(own).tolist()
    result[places] = casadi.if_else(casadi.fabs(slopes[places]) < np.inf, slopes[places], 0)
    return SymbolicMatrix(jacobian.pattern, result)
