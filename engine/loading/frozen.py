"""A model as JSON, exactly: the same graph, with the same sharing and the same bits.

Nodes are numbered, the variables first. Where an operand is a whole number it is such a node, and
where it is a real number it is that constant. A side without a bound is null.
"""

from __future__ import annotations

import json
import math
from typing import Any

from engine.model.builder import Model, Row, Variable
from engine.model.expression import Expression, Operand, bottom_up
from engine.model.operators import OPERATORS
from engine.support.errors import InputError


def freeze(model: Model) -> bytes:
    """All but the model's own name, so that equal models have equal bytes."""
    numbers = {id(variable): index for index, variable in enumerate(model.variables)}

    def written(operand: Operand | None) -> int | float | None:
        if not isinstance(operand, Expression):
            return _real(operand)
        if isinstance(operand, Variable) and id(operand) not in numbers:
            raise InputError(f"variable {operand.name} belongs to another model")
        return numbers[id(operand)]

    nodes = []
    for node in bottom_up([*(row.body for row in model.rows), model.objective]):
        if not isinstance(node, Variable):
            arguments = list(map(written, node.arguments))
            nodes.append([node.operator, arguments, list(map(float, node.weights))])
            numbers[id(node)] = len(numbers)
    variables = [
        [each.name, *_sides(each), _real(each.start), _real(each.step_bound), _tolerances(each)]
        for each in model.variables
    ]
    rows = [
        [row.name, *_sides(row), *map(written, (row.body, row.determines, row.determining_column))]
        for row in model.rows
    ]
    data = {
        "maximize": bool(model.maximizing),
        "objective": written(model.objective),
        "variables": variables,
        "rows": rows,
        "nodes": nodes,
    }
    return json.dumps(data, separators=(",", ":")).encode() + b"\n"


def thaw(content: bytes) -> Model:
    try:
        return _thawed(json.loads(content))
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"not a stored model ({type(error).__name__}: {error})") from None


def _thawed(data: dict[str, Any]) -> Model:
    model = Model()
    for index, (name, lower, upper, start, step_bound, tolerances) in enumerate(data["variables"]):
        variable = Variable(index, name, *_interval(lower, upper))
        variable.start, variable.step_bound, variable.tolerances = start, step_bound, tolerances
        model.variables.append(variable)
    nodes: list[Expression] = list(model.variables)

    def read(operand: int | float | None) -> Any:
        return nodes[operand] if isinstance(operand, int) else operand

    for operator, arguments, weights in data["nodes"]:
        if operator != "sum" and operator not in OPERATORS:
            raise ValueError(f"unknown operator {operator!r}")
        nodes.append(Expression(operator, tuple(map(read, arguments)), tuple(weights)))
    for name, lower, upper, body, determines, column in data["rows"]:
        sides = _interval(lower, upper)
        model.rows.append(Row(name, read(body), *sides, read(determines), read(column)))
    model.objective, model.maximizing = read(data["objective"]), data["maximize"]
    return model


def _real(value: float | None) -> float | None:
    return None if value is None else float(value)


def _tolerances(variable: Variable) -> dict[str, float]:
    return {name: float(value) for name, value in sorted(variable.tolerances.items())}


def _sides(each: Variable | Row) -> tuple[float | None, float | None]:
    return (
        None if each.lower == -math.inf else float(each.lower),
        None if each.upper == math.inf else float(each.upper),
    )


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
