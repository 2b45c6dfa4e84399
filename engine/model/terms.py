"""Split rows into a constant, a linear part and nonlinear terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from engine.model.expression import Expression, Operand, bottom_up, identities


@dataclass
class Summands:
    """Weighted nodes, each with the row that it stands in."""

    rows: list[int] = field(default_factory=list)
    nodes: list[Expression] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    def add(self, row: int, node: Expression, weight: float) -> None:
        self.rows.append(row)
        self.nodes.append(node)
        self.weights.append(weight)


def split(bodies: Sequence[Operand]) -> tuple[list[float], Summands, Summands]:
    """The constants, the variables and the terms that these rows add up."""
    constants, linear, terms = [], Summands(), Summands()
    for row, body in enumerate(bodies):
        constant, summands = flatten(body)
        constants.append(constant)
        for node, weight in summands:
            (linear if node.operator == "variable" else terms).add(row, node, weight)
    return constants, linear, _merged(terms)


def _merged(terms: Summands) -> Summands:
    """A term that is written twice in a row is one term, whether or not it is one object."""
    numbers, merged = identities(bottom_up(terms.nodes)), Summands()
    nodes: dict[tuple[int, int], Expression] = {}
    weights: dict[tuple[int, int], float] = {}
    for row, node, weight in zip(terms.rows, terms.nodes, terms.weights, strict=True):
        key = row, numbers[id(node)]
        nodes.setdefault(key, node)
        weights[key] = weights.get(key, 0.0) + weight
    for (row, number), weight in weights.items():
        if weight != 0:
            merged.add(row, nodes[row, number], weight)
    return merged


def flatten(body: Operand) -> tuple[float, list[tuple[Expression, float]]]:
    """Push weights down through the sums, visiting a shared sum once however often it is used."""
    if not isinstance(body, Expression):
        return body, []
    order = bottom_up([body], sums_only=True)
    constant = 0.0
    weights = dict.fromkeys(map(id, order), 0.0) | {id(body): 1.0}
    for node in reversed(order):
        if node.operator == "sum":
            for argument, weight in zip(node.arguments, node.weights, strict=True):
                if isinstance(argument, Expression):
                    weights[id(argument)] += weights[id(node)] * weight
                else:
                    constant += weights[id(node)] * weight * argument
    leaves = [(node, weights[id(node)]) for node in order if node.operator != "sum"]
    return constant, [(node, weight) for node, weight in leaves if weight != 0]
