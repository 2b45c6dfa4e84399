"""Mathematical functions of expressions and numbers."""

from collections.abc import Callable

from engine.model.expression import Operand, apply, operand


def _function(name: str) -> Callable[[Operand], Operand]:
    def function(value: Operand) -> Operand:
        return apply(name, operand(value))

    function.__name__ = function.__qualname__ = name
    return function


sqrt, exp, log, log10 = map(_function, ("sqrt", "exp", "log", "log10"))
sin, cos, tan, tanh = map(_function, ("sin", "cos", "tan", "tanh"))
asin, acos, atan = map(_function, ("asin", "acos", "atan"))


def minimum(first: Operand, *others: Operand) -> Operand:
    return apply("min", *map(operand, (first, *others)))


def maximum(first: Operand, *others: Operand) -> Operand:
    return apply("max", *map(operand, (first, *others)))


def if_else(condition: Operand, then: Operand, otherwise: Operand) -> Operand:
    """One of two values. The other may be undefined at the point."""
    return apply("if", *map(operand, (condition, then, otherwise)))
