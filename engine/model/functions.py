"""Mathematical functions of expressions and numbers."""

from collections.abc import Callable

from engine.model.expression import Operand, apply, operand


def _function(name: str, meaning: str) -> Callable[[Operand], Operand]:
    def function(value: Operand) -> Operand:
        return apply(name, operand(value))

    function.__name__ = function.__qualname__ = name
    function.__doc__ = meaning
    return function


sqrt = _function("sqrt", "The square root.")
exp = _function("exp", "e to this power.")
log = _function("log", "The natural logarithm.")
log10 = _function("log10", "The logarithm to base 10.")
sin = _function("sin", "The sine, of an angle in radians.")
cos = _function("cos", "The cosine, of an angle in radians.")
tan = _function("tan", "The tangent, of an angle in radians.")
tanh = _function("tanh", "The hyperbolic tangent.")
asin = _function("asin", "The inverse sine, in radians.")
acos = _function("acos", "The inverse cosine, in radians.")
atan = _function("atan", "The inverse tangent, in radians.")


def minimum(first: Operand, *others: Operand) -> Operand:
    """The least of these. The optimum may lie where two are equal."""
    return apply("min", *map(operand, (first, *others)))


def maximum(first: Operand, *others: Operand) -> Operand:
    """The greatest of these. The optimum may lie where two are equal."""
    return apply("max", *map(operand, (first, *others)))


def if_else(condition: Operand, then: Operand, otherwise: Operand) -> Operand:
    """`then` where the condition holds, and else `otherwise`. The unused one may be undefined."""
    return apply("if", *map(operand, (condition, then, otherwise)))
