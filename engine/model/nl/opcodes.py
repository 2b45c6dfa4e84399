"""Expressions of an .nl file, which stand in prefix order."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from engine.model.expression import Operand, apply, weighted_sum
from engine.model.nl.tokens import ENDS_EARLY, Tokens
from engine.support.errors import InputError

Build = Callable[..., Operand]

_LISTED = -1
"""The arity of an operator whose number of arguments follows it in the file."""
_PIECEWISE = 64


def _sum(*arguments: Operand) -> Operand:
    return weighted_sum(arguments, (1.0,) * len(arguments))


def _truth(value: Operand) -> Operand:
    return apply("!=", value, 0.0)


def _named(arity: int, names: dict[int, str]) -> dict[int, tuple[int, Build]]:
    return {code: (arity, partial(apply, name)) for code, name in names.items()}


# fmt: off
UNARY = {
    13: "floor", 14: "ceil", 15: "abs", 34: "not", 37: "tanh", 38: "tan", 39: "sqrt",
    40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos",
    47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos",
    79: "logistic",
}
BINARY = {
    2: "multiply", 3: "divide", 4: "remainder", 5: "power", 20: "or", 21: "and", 22: "<",
    23: "<=", 24: "==", 28: ">=", 29: ">", 30: "!=", 48: "atan2", 55: "quotient",
    56: "precision", 57: "round", 58: "truncate", 76: "power", 78: "power",
    80: "signed_power",
    # atleast, atmost, exactly and their negations compare a number with a count.
    62: "<=", 63: ">=", 66: "==", 67: ">", 68: "<", 69: "!=",
}
_OPCODES: dict[int, tuple[int, Build]] = {
    **_named(1, UNARY),
    **_named(2, BINARY),
    **_named(3, {35: "if", 72: "if"}),
    **_named(_LISTED, {11: "min", 12: "max", 70: "and", 71: "or"}),
    0: (2, _sum),
    1: (2, lambda left, right: left - right),
    6: (2, lambda left, right: apply("max", left - right, 0.0)),
    16: (1, lambda value: -value),
    54: (_LISTED, _sum),
    59: (_LISTED, lambda *conditions: _sum(*map(_truth, conditions))),
    60: (_LISTED, lambda value, *others: _sum(*(apply("==", value, each) for each in others))),
    73: (2, lambda left, right: apply("==", _truth(left), _truth(right))),
    77: (1, lambda value: apply("power", value, 2.0)),
}
# fmt: on
_REFUSED = {
    61: "symbolic numberof",
    65: "symbolic if",
    74: "alldiff, a logical constraint",
    75: "!alldiff, a logical constraint",
}


def read_expression(tokens: Tokens, variable: Callable[[], Operand]) -> Operand:
    """One expression. `variable` reads the index after a `v` and gives what it stands for."""
    waiting: list[tuple[int, Build, list[Operand]]] = []
    while True:
        letter = tokens.letter()
        if letter == "o":
            waiting.append((*_operator(tokens), []))
            continue
        value = variable() if letter == "v" else _constant(tokens, letter)
        while waiting:
            arity, build, arguments = waiting[-1]
            arguments.append(value)
            if len(arguments) < arity:
                break
            waiting.pop()
            value = build(*arguments)
        else:
            return value


def _constant(tokens: Tokens, letter: str) -> float:
    if letter in ("n", "l", "s"):
        return tokens.constant(letter)
    if letter in ("f", "h"):
        raise InputError("the model calls an imported function, which this engine does not solve")
    raise InputError(f"expected an expression, found {letter!r}" if letter else ENDS_EARLY)


def _operator(tokens: Tokens) -> tuple[int, Build]:
    code = tokens.integer()
    if code == _PIECEWISE:
        numbers = [_constant(tokens, tokens.letter()) for _ in range(2 * _length(tokens) - 1)]
        return 1, partial(_piecewise, numbers[::2], numbers[1::2])
    if code in _REFUSED:
        raise InputError(f"opcode {code} ({_REFUSED[code]}) is not supported")
    if code not in _OPCODES:
        raise InputError(f"unknown opcode {code}")
    arity, build = _OPCODES[code]
    return _length(tokens) if arity == _LISTED else arity, build


def _length(tokens: Tokens) -> int:
    tokens.record()
    length = tokens.count()
    if not length:
        raise InputError("a list of arguments cannot be empty")
    return length


def _piecewise(slopes: list[float], breakpoints: list[float], value: Operand) -> Operand:
    """The continuous function with these slopes that is zero at zero."""
    hinges = [apply("max", value - knot, 0.0) - max(-knot, 0.0) for knot in breakpoints]
    changes = [after - before for before, after in pairwise(slopes)]
    return apply("term", weighted_sum([value, *hinges], [slopes[0], *changes]))
