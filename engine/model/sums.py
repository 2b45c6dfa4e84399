"""Find the wide sums inside terms, such as that of w·(x₁ + … + xₙ)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from engine.model.expression import Expression
from engine.model.terms import Summands, flatten

NARROW = 4
"""A sum in which variables occur no more often than this is not wide."""
_DEEPEST = 8
"""Levels of wide sums within each other. More make a recurrence, whose derivatives are dense."""
_REUSE = 50
"""Most summands per node of the graph. Running totals would otherwise have n² of them."""


@dataclass
class WideSums:
    nodes: list[Expression] = field(default_factory=list)
    levels: list[int] = field(default_factory=list)
    """1 for a sum with no wide sum in its summands, and so on outwards."""
    summands: Summands = field(default_factory=Summands)
    """Their rows are places in `nodes`."""


def occurrences(order: Sequence[Expression], most: int) -> dict[int, int]:
    """By each node's `id`, how often a variable occurs in it, up to `most`."""
    counts: dict[int, int] = {}
    for node in order:
        count = int(node.operator == "variable")
        for argument in node.arguments:
            count += counts.get(id(argument), 0)
        counts[id(node)] = min(count, most)
    return counts


def wide_sums(order: Sequence[Expression]) -> WideSums:
    """Those that are arguments of a nonlinear operator, each after the ones within it."""
    counts, sums = occurrences(order, NARROW + 1), WideSums()
    operands = {id(each) for node in order if node.operator != "sum" for each in node.arguments}
    levels: dict[int, int] = {}
    for node in order:
        level = max((levels.get(id(each), 0) for each in node.arguments), default=0)
        is_wide = node.operator == "sum" and id(node) in operands and counts[id(node)] > NARROW
        if is_wide and level < _DEEPEST and len(sums.summands.rows) < _REUSE * len(order):
            level += 1
            for summand, weight in flatten(node)[1]:
                sums.summands.add(len(sums.nodes), summand, weight)
            sums.nodes.append(node)
            sums.levels.append(level)
        levels[id(node)] = level
    return sums
