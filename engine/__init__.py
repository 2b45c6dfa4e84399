"""A deterministic successive linear programming engine.

>>> import engine
>>> result = engine.solve("builtin:haverly1", iterlimit=100)
>>> result.converged, round(result.objective)
(True, 400)
"""

from typing import TYPE_CHECKING

from engine.support.lazy import lazy_names

if TYPE_CHECKING:
    from engine.convergence.user import VariableState
    from engine.library.generator import random_pooling
    from engine.loading.sources import load
    from engine.model.builder import Model, Variable
    from engine.model.expression import Expression
    from engine.model.functions import (
        acos,
        asin,
        atan,
        cos,
        exp,
        if_else,
        log,
        log10,
        maximum,
        minimum,
        sin,
        sqrt,
        tan,
        tanh,
    )  # fmt: skip
    from engine.model.problem import Problem
    from engine.monitor import Monitor
    from engine.result import Result
    from engine.solving import solve
    from engine.support.errors import InputError, Notice

__all__ = [  # noqa: RUF022  (the functions of expressions come last)
    "Expression", "InputError", "Model", "Monitor", "Notice", "Problem", "Result", "Variable",
    "VariableState", "load", "random_pooling", "solve",
    "acos", "asin", "atan", "cos", "exp", "if_else", "log", "log10", "maximum", "minimum", "sin",
    "sqrt", "tan", "tanh",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__ = lazy_names(
        __name__,
        {
            "engine.convergence.user": ["VariableState"],
            "engine.support.errors": ["InputError", "Notice"],
            "engine.library.generator": ["random_pooling"],
            "engine.model.builder": ["Model", "Variable"],
            "engine.model.expression": ["Expression"],
            "engine.model.functions": __all__[__all__.index("acos") :],
            "engine.model.problem": ["Problem"],
            "engine.monitor": ["Monitor"],
            "engine.result": ["Result"],
            "engine.solving": ["solve"],
            "engine.loading.sources": ["load"],
        },
    )
