"""Determining rows: check them, find their columns, and put them in dependency order."""

from collections import defaultdict
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from engine.model.builder import Model, Variable
from engine.model.expression import Expression, Operand
from engine.model.pattern import Pattern
from engine.model.terms import Summands
from engine.support.arrays import Floats, Indices
from engine.support.errors import InputError

NO_COLUMN = -1


@dataclass(frozen=True)
class CascadeStage:
    """Determined variables that depend only on earlier stages."""

    variables: Indices
    rows: Indices
    entries: Indices
    """Where in the Jacobian each row has its variable."""
    columns: Indices
    """Each determining column, or NO_COLUMN where the variable's coefficient stands in."""
    weights: Floats
    """What that coefficient is measured in, so that a row's scale does not decide."""


class _Rule(NamedTuple):
    row: int
    entry: int
    column: int
    weight: float


class _Summand(NamedTuple):
    node: Expression
    weight: float


def determining_stages(
    model: Model, jacobian: Pattern, linear: Summands, terms: Summands, term_pattern: Pattern
) -> list[CascadeStage]:
    if all(row.determines is None for row in model.rows):
        return []
    entries: dict[int, dict[int, int]] = defaultdict(dict)
    for entry, (row, column) in enumerate(zip(jacobian.rows, jacobian.columns, strict=True)):
        entries[row][int(column)] = entry
    occurrences: dict[tuple[int, int], list[_Summand]] = defaultdict(list)
    for term, column in zip(term_pattern.rows, term_pattern.columns, strict=True):
        summand = _Summand(node=terms.nodes[term], weight=terms.weights[term])
        occurrences[terms.rows[term], column].append(summand)
    for row, node, weight in zip(linear.rows, linear.nodes, linear.weights, strict=True):
        assert isinstance(node, Variable)
        occurrences[row, node.index].append(_Summand(node=node, weight=weight))

    rules: dict[int, _Rule] = {}
    for index, row in enumerate(model.rows):
        if row.determines is None:
            continue
        variable, name = row.determines.index, row.determines.name
        if variable not in entries[index]:
            raise InputError(f"row {row.name} determines {name}, which does not occur in it")
        if variable in rules:
            raise InputError(f"row {row.name} determines {name}, as another row does already")
        summands, named = occurrences[index, variable], row.determining_column
        rules[variable] = _Rule(
            row=index,
            entry=entries[index][variable],
            column=_only_factor(variable, summands) if named is None else named.index,
            weight=min(max(abs(each.weight) for each in summands), 1.0),
        )

    needs = {
        variable: [other for other in entries[rule.row] if other in rules and other != variable]
        for variable, rule in rules.items()
    }
    return [
        CascadeStage(
            variables=np.array(stage),
            rows=np.array([rules[each].row for each in stage]),
            entries=np.array([rules[each].entry for each in stage]),
            columns=np.array([rules[each].column for each in stage]),
            weights=np.array([rules[each].weight for each in stage]),
        )
        for stage in _stages(model, needs)
    ]


def _only_factor(variable: int, summands: list[_Summand]) -> int:
    """The x, if the variable occurs only as a constant times x times itself. Only then does the
    row lose its hold on the variable just where x is 0."""
    factors = {_factors(each.node) - {variable} for each in summands}
    if len(factors) != 1 or len(only := factors.pop()) != 1:
        return NO_COLUMN
    return min(only)


def _factors(node: Expression) -> frozenset[int]:
    """The variables of a product of two, each perhaps times a constant; else none."""
    if node.operator != "multiply":
        return frozenset()
    factors = [_unscaled(each) for each in node.arguments]
    indices = [each.index for each in factors if isinstance(each, Variable)]
    return frozenset(indices if len(indices) == len(factors) else ())


def _unscaled(node: Operand) -> Operand:
    while isinstance(node, Expression) and node.operator == "sum" and len(node.arguments) == 1:
        (node,) = node.arguments
    return node


def _stages(model: Model, needs: dict[int, list[int]]) -> list[list[int]]:
    sorter = TopologicalSorter(needs)
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = " -> ".join(model.variables[index].name for index in error.args[1])
        raise InputError(
            f"determining rows form a cycle ({cycle}); leave one of these variables undetermined"
        ) from None
    stages = []
    while ready := sorter.get_ready():
        stages.append(sorted(ready))
        sorter.done(*ready)
    return stages
