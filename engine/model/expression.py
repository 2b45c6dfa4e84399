"""Expression graphs. Nothing here recurses, so their depth is unlimited."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import TypeAlias

from casadi import SX

from engine.model.operators import MEANINGS
from engine.support.errors import InputError

Operand: TypeAlias = "Expression | float"


def _method(operator: str) -> Callable[[Expression, Operand], Expression]:
    def method(self: Expression, other: Operand) -> Expression:
        return Expression(operator, (self, operand(other)))

    return method


class Expression:
    """A formula in a model's variables, made with arithmetic and the functions of `engine`.

    It is an operator and its arguments. The operator "sum" has a weight for each argument.
    """

    __slots__ = ("arguments", "operator", "weights")
    __array_priority__ = 100  # makes NumPy scalars defer to the reflected operators

    def __init__(
        self, operator: str, arguments: Sequence[Operand] = (), weights: Sequence[float] = ()
    ) -> None:
        self.operator = operator
        self.arguments = arguments
        self.weights = weights

    def __add__(self, other: Operand) -> Expression:
        return Expression("sum", (self, operand(other)), (1.0, 1.0))

    def __sub__(self, other: Operand) -> Expression:
        return Expression("sum", (self, operand(other)), (1.0, -1.0))

    def __rsub__(self, other: Operand) -> Expression:
        return Expression("sum", (operand(other), self), (1.0, -1.0))

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Operand) -> Expression:
        other = operand(other)
        if isinstance(other, Expression):
            return Expression("multiply", (self, other))
        return Expression("sum", (self,), (other,))

    def __truediv__(self, other: Operand) -> Expression:
        other = operand(other)
        if isinstance(other, Expression) or other == 0:
            return Expression("divide", (self, other))
        return self * (1 / other)

    def __rtruediv__(self, other: Operand) -> Expression:
        return Expression("divide", (operand(other), self))

    def __pow__(self, other: Operand) -> Expression:
        other = operand(other)
        if not isinstance(other, Expression) and other == 1:
            return self
        return Expression("power", (self, other))

    def __rpow__(self, other: Operand) -> Expression:
        return Expression("power", (operand(other), self))

    def __abs__(self) -> Expression:
        return Expression("abs", (self,))

    __radd__ = __add__
    __rmul__ = __mul__
    __lt__ = _method("<")
    __le__ = _method("<=")
    __gt__ = _method(">")
    __ge__ = _method(">=")
    __eq__ = _method("==")  # type: ignore[assignment]
    __ne__ = _method("!=")  # type: ignore[assignment]
    __and__ = _method("and")
    __or__ = _method("or")
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise InputError(
            "an expression has no truth value: write a range as two constraints or with "
            "lower= and upper=, and a branch with engine.if_else, minimum or maximum"
        )

    def __float__(self) -> float:
        raise InputError("an expression is not a number: use engine.exp, not math.exp, and so on")


def operand(value: object) -> Operand:
    if isinstance(value, Expression):
        return value
    if isinstance(value, float | Real):
        return float(value)
    raise InputError(f"a {type(value).__name__} cannot be part of an expression")


def weighted_sum(arguments: Sequence[Operand], weights: Sequence[float]) -> Operand:
    if any(isinstance(argument, Expression) for argument in arguments):
        return Expression("sum", arguments, weights)
    total: Operand = 0.0
    for argument, weight in zip(arguments, weights, strict=True):
        total += weight * argument  # the built-in sum rounds differently from Python 3.12 on
    return total


def apply(operator: str, *arguments: Operand) -> Operand:
    """An operator on its arguments, with constants folded and constant factors made weights."""
    if not any(isinstance(argument, Expression) for argument in arguments):
        return float(MEANINGS[operator](*map(SX, arguments)))
    if operator == "multiply":
        return arguments[0] * arguments[1]
    if operator == "divide":
        return arguments[0] / arguments[1]
    if operator == "power":
        return arguments[0] ** arguments[1]
    return Expression(operator, arguments)


def bottom_up(roots: Iterable[Operand], sums_only: bool = False) -> list[Expression]:
    """Every node under the roots, once, after its arguments; or only those under sums."""
    order: list[Expression] = []
    seen: set[int] = set()
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        if not isinstance(node, Expression):
            continue
        if expanded:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            if node.operator == "sum" or not sums_only:
                stack.extend([(argument, False) for argument in reversed(node.arguments)])
    return order


def identities(order: Sequence[Expression]) -> dict[int, int]:
    """By each node's `id`, a number that it shares with the nodes that are written the same.

    `order` has every node after its arguments. x·y and y·x count as the same.
    """
    numbers: dict[int, int] = {}
    known: dict[object, int] = {}
    for node in order:
        key: object = id(node)
        if node.operator != "variable":
            # A constant goes in a tuple, so that 2.0 is not taken for node number 2.
            arguments = [
                numbers[id(each)] if isinstance(each, Expression) else (each,)
                for each in node.arguments
            ]
            symmetric = node.operator == "multiply"
            key = node.operator, (frozenset if symmetric else tuple)(arguments), tuple(node.weights)
        numbers[id(node)] = known.setdefault(key, len(known))
    return numbers
