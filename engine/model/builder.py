"""The modelling API."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from engine.controls import TOLERANCE_SET, parse_controls
from engine.model.expression import Expression, Operand, operand
from engine.support.errors import InputError, located
from engine.support.text import parse_number


class Variable(Expression):
    """A continuous variable, made by `Model.variable`."""

    __slots__ = ("index", "lower", "name", "start", "step_bound", "tolerances", "upper")

    def __init__(self, index: int, name: str, lower: float, upper: float) -> None:
        super().__init__("variable")
        self.index = index
        self.name = name
        self.lower = lower
        self.upper = upper
        self.start: float | None = None
        self.step_bound: float | None = None
        self.tolerances: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"Variable({self.name!r})"


@dataclass(eq=False)
class Row:
    name: str
    body: Operand
    lower: float
    upper: float
    determines: Variable | None = None
    determining_column: Variable | None = None


class Model:
    """Variables, rows and at most one objective.

    >>> model = Model()
    >>> x, y = model.variable("x", 0, 4), model.variable("y", 0, 4)
    >>> model.constrain(x + 2 * y <= 4)
    >>> model.maximize(x * y)
    """

    def __init__(self, name: str = "model") -> None:
        self.name = name
        self.variables: list[Variable] = []
        self.rows: list[Row] = []
        self.objective: Operand = 0.0
        self.maximizing = False

    def variable(
        self,
        name: str | None = None,
        lower: float | None = None,
        upper: float | None = None,
        *,
        start: float | None = None,
        step_bound: float | None = None,
        tolerances: Mapping[str, object] | None = None,
    ) -> Variable:
        """Add a variable, with its own initial step bound and tolerance set if it needs them."""
        index = len(self.variables)
        name = f"x[{index}]" if name is None else str(name)
        with located(f"variable {name}"):
            variable = Variable(index, name, *_interval(lower, upper))
            if start is not None:
                variable.start = parse_number(start)
                if math.isinf(variable.start):
                    raise InputError("its start is not finite")
            if step_bound is not None:
                variable.step_bound = parse_number(step_bound)
                if not 0 < variable.step_bound < math.inf:
                    raise InputError("its step bound must be positive and finite")
            for control, value in parse_controls(tolerances or {}).items():
                if control not in TOLERANCE_SET:
                    raise InputError(f"{control} is not one of {', '.join(TOLERANCE_SET)}")
                if float(value) >= 0:
                    variable.tolerances[control] = float(value)
        self.variables.append(variable)
        return variable

    def constrain(
        self,
        relation: Operand,
        name: str | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        determines: Variable | None = None,
        determining_column: Variable | None = None,
    ) -> None:
        """Add a row: a comparison with <=, >= or ==, or an expression with `lower` and `upper`.

        An equality that `determines` a variable recomputes it after each LP.
        """
        name = f"row[{len(self.rows)}]" if name is None else str(name)
        with located(f"row {name}"):
            if lower is None and upper is None:
                body, low, high = _split(relation)
            else:
                body, (low, high) = operand(relation), _interval(lower, upper)
            row = Row(name=name, body=body, lower=low, upper=high)
            if determines is not None and row.lower != row.upper:
                raise InputError("only an equality can determine a variable")
        row.determines, row.determining_column = determines, determining_column
        self.rows.append(row)

    def minimize(self, objective: Operand) -> None:
        """Set the objective, in place of any earlier one, and seek its least value."""
        self.objective, self.maximizing = operand(objective), False

    def maximize(self, objective: Operand) -> None:
        """Set the objective, in place of any earlier one, and seek its greatest value."""
        self.objective, self.maximizing = operand(objective), True


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return (
        -math.inf if lower is None else parse_number(lower),
        math.inf if upper is None else parse_number(upper),
    )


def _split(relation: Operand) -> tuple[Operand, float, float]:
    """A comparison as a body between two numbers."""
    if not isinstance(relation, Expression) or relation.operator not in ("<=", ">=", "=="):
        raise InputError("expected a comparison of variables with <=, >= or ==")
    left, right = relation.arguments
    body, side = (left - right, 0.0) if isinstance(right, Expression) else (left, right)
    lower = None if relation.operator == "<=" else side
    upper = None if relation.operator == ">=" else side
    return body, *_interval(lower, upper)
