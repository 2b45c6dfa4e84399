"""A model with its kinks rounded off: what an interior phase steps on in its place.

Each kink is made of *hinges* max(d, 0), and each of those becomes (d + r)/2, with r = √(d² + ε²).
That serves whichever way the kink is pushed. A hinge's argument gets a variable and a row, so that
the Hessian stays sparse, and a blend's products stay what they are.
"""

import copy
from functools import partial

import numpy as np

from engine.model.builder import Model, Variable
from engine.model.expression import Expression, Operand, bottom_up, weighted_sum
from engine.model.kinks import Lifting
from engine.model.point import Point
from engine.model.problem import Hessian, Problem
from engine.model.rewriting import Twin, Writer, rewritten, roots_of
from engine.model.symbolic import CompiledFunction
from engine.model.terms import flatten
from engine.support.arrays import Floats, clip

_MARK = 2.0**-1000
"""Its multiples stand for the hinges' settings, which are so found among the model's numbers."""
_SQUARE, _CURVATURE, _CENTRE = _SETTINGS = range(3)
_TO_THE_BOUNDARY = 0.9
"""The most of its way to ±1 that a hinge's dual goes in one step."""


class _Smoother:
    """Writes the model. Hinge h has d = `offsets`[h] − its argument."""

    def __init__(self, lifting: Lifting) -> None:
        self.kinks, self.arguments, self.offsets = list[int](), list[int](), list[float]()
        original, order = lifting.original, bottom_up(roots_of(lifting.original))
        self._added = Model()
        self._added.variables = list(original.variables)
        self._variables: dict[tuple[tuple[int, float], ...], Variable] = {}
        written: dict[int, Operand] = {}

        def write(node: Expression, twin: Twin) -> Operand:
            if (kink := lifting.kinks[id(node)]) not in written:
                written[kink] = self._kink(kink, node.operator, list(map(twin, node.arguments)))
            return written[kink]

        def writer_of(node: Expression) -> Writer | None:
            is_kink = id(node) in lifting.kinks and node.operator != "sum"
            return partial(write, node) if is_kink else None

        self.model = copy.copy(rewritten(original, order, writer_of))
        self.model.variables = self._added.variables
        self.model.rows = self.model.rows + self._added.rows

    def _kink(self, kink: int, operator: str, pieces: list[Operand]) -> Operand:
        if operator == "abs":
            return self._hinge(kink, pieces[0], 0.0, weight=2.0)
        if operator == "min":
            return -self._kink(kink, "max", [-each for each in pieces])
        if len(pieces) == 1:
            return pieces[0]
        a, b = (self._kink(kink, "max", half) for half in (pieces[::2], pieces[1::2]))
        if not isinstance(b, Expression):
            return self._hinge(kink, a, b) if isinstance(a, Expression) else max(a, b)
        if not isinstance(a, Expression):
            return self._hinge(kink, b, a)
        return b + self._hinge(kink, a - b, 0.0)

    def _hinge(self, kink: int, body: Operand, least: float, weight: float = 1.0) -> Operand:
        """body + weight·max(least − body, 0), in which a far `least` cancels no digits."""
        constant, summands = flatten(body)
        key = tuple((id(node), share) for node, share in summands)
        if key not in self._variables:
            self._variables[key] = u = self._added.variable("argument")
            parts, shares = zip((u, -1.0), *summands, strict=True)
            self._added.constrain(weighted_sum(parts, shares), u.name, lower=0, upper=0)
        u, first = self._variables[key], len(_SETTINGS) * len(self.kinks) + 1
        self.kinks.append(kink)
        self.arguments.append(u.index)
        self.offsets.append(least - constant)
        marks = [(first + each) * _MARK for each in _SETTINGS]
        hinge = Expression("smooth_hinge", (u, least - constant, *marks))
        return weighted_sum((u, hinge, constant), (1.0, weight / 2, 1.0))


class SmoothedProblem(Problem):
    """The model's variables and rows come first, and then those of the arguments."""

    def __init__(self, lifting: Lifting) -> None:
        smoother = _Smoother(lifting)
        super().__init__(smoother.model)
        self._width, self._height = len(lifting.original.variables), len(lifting.original.rows)
        self._arguments = np.array(smoother.arguments, np.int64)
        self._offsets = np.array(smoother.offsets)
        self.kinks, self.radii = np.array(smoother.kinks, np.int64), np.ones(len(self._offsets))
        """Per hinge, its kink and its ε."""
        most = len(_SETTINGS) * len(self.kinks) * _MARK
        self._places = np.flatnonzero((self._parameters > 0) & (self._parameters <= most))
        marks = (self._parameters[self._places] / _MARK).astype(np.int64)
        self._hinges, self._settings = np.divmod(marks - 1, len(_SETTINGS))
        self._set(_SQUARE, self.radii)
        self._shifts = np.zeros(self.pattern.height)
        self._last: tuple[Floats, Floats, Floats] | None = None

    def fresh(self) -> "SmoothedProblem":
        """A copy with settings of its own, for one phase."""
        own = copy.copy(self)
        own._parameters = self._parameters.copy()
        own._values = CompiledFunction(self.template.values, own._parameters)
        own._everything = CompiledFunction(self.template.everything, own._parameters)
        if exact := self.hessian:
            function = CompiledFunction(self.template.hessian[-1], own._parameters)
            own.hessian = Hessian(exact.pattern, exact.sources, partial(own._primal_dual, function))
        return own

    def round_off(self, x: Floats, by_row: Floats) -> Point:
        """Give each hinge the ε of its argument's row, and shift the rows so that they are exact
        at x. Rounding alone would leave no way to meet abs(u) ≤ ε/2."""
        self._set(_SQUARE, np.zeros(len(self.radii)))
        exact = super().values(x)[1]
        self.radii = by_row[self._arguments - self._width + self._height]
        self._set(_SQUARE, self.radii * self.radii)
        self._shifts = exact - super().values(x)[1]
        return self.evaluate(x)

    def values(self, x: Floats) -> tuple[float, Floats]:
        objective, rows = super().values(x)
        return objective, rows + self._shifts

    def evaluate(self, x: Floats) -> Point:
        point = super().evaluate(x)
        return point._replace(rows=point.rows + self._shifts)

    def _set(self, setting: int, by_hinge: Floats) -> None:
        chosen = self._settings == setting
        self._parameters[self._places[chosen]] = by_hinge[self._hinges[chosen]]

    def _primal_dual(self, hessian: CompiledFunction, x_and_duals: Floats) -> Floats:
        """The Hessian in which r has the curvature (1 − w·d/r)/r, and the dual w takes its own
        Newton steps towards d/r (Chan, Golub and Mulet, 1999). By the true curvature, which is
        next to none beside a kink, steps would leap to and fro across it."""
        u = x_and_duals[self._arguments]
        d = self._offsets - u
        r = np.sqrt(d * d + self.radii * self.radii)
        d0, r0, w = self._last or (d, r, d / r)
        if (d != d0).any():
            target = (d0 + (1 - w * d0 / r0) * (d - d0)) / r0
            w = clip(target, w - _TO_THE_BOUNDARY * (1 + w), w + _TO_THE_BOUNDARY * (1 - w))
        self._last = d, r, w
        self._set(_CURVATURE, (d / r - w) * d / (2 * r * r))
        self._set(_CENTRE, u)
        entries = hessian(x_and_duals)
        self._set(_CURVATURE, np.zeros(len(u)))
        return entries
