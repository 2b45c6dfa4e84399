"""Write a model as a text .nl file (Gay, "Writing .nl Files", 2005).

The format wants nonlinear variables and rows first. The model's own order is kept instead, by
counting as nonlinear all that come before the last one that is. So a vector means the same in both.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from engine.model.builder import Model, Variable
from engine.model.expression import Expression, Operand, apply, bottom_up
from engine.model.nl.opcodes import BINARY, UNARY

_CODES = {name: code for code, name in reversed((UNARY | BINARY).items())}
_PLUS, _TIMES, _DIFFERS, _IF, _SUM = 0, 2, 30, 35, 54
_LISTS = {"min": 11, "max": 12}
_CONNECTIVES = ("and", "or", "not")
_LOGICAL = (*_CONNECTIVES, "<", "<=", "==", ">=", ">", "!=")

Summands = list[tuple[float, Expression]]
Piece = str | tuple[Operand, bool]
"""A line, or an operand and whether it stands where a condition is expected."""


def nl_text(model: Model, start: Sequence[float]) -> str:
    graph = _Graph(model)
    width, height = len(model.variables), len(model.rows)
    bodies = [graph.split(each) for each in graph.roots]
    nonlinear = [graph.variables_in(node for _, node in terms) for _, _, terms in bodies]
    rows = max((at + 1 for at in range(height) if bodies[at][2]), default=0)
    columns = max((max(each) + 1 for each in nonlinear if each), default=0)
    entries = [
        sorted((dict.fromkeys(each, 0.0) | linear).items())
        for each, (_, linear, _) in zip(nonlinear, bodies, strict=True)
    ]
    lines = [
        "g3 1 1 0\t# written by slp-sweep",
        f" {width} {height} 1 {sum(-math.inf < r.lower < r.upper < math.inf for r in model.rows)}"
        f" {sum(row.lower == row.upper for row in model.rows)}",
        f" {rows} {int(bool(columns))}",
        " 0 0",
        f" {columns} {columns} {columns}",
        " 0 0 0 1",
        " 0 0 0 0 0",
        f" {sum(map(len, entries[:-1]))} {len(entries[-1])}",
        " 0 0",
        f" {len(graph.defined)} 0 0 0 0",
    ]
    for node in graph.defined:
        lines += [f"V{graph.numbers[id(node)]} 0 0", *graph.lines(graph.pieces(node, False))]
    for at, (_, _, terms) in enumerate(bodies[:-1]):
        lines += [f"C{at}", *graph.lines(_sum(0.0, terms))]
    constant, _, terms = bodies[-1]
    lines += [f"O0 {int(model.maximizing)}", *graph.lines(_sum(constant, terms))]
    lines += [f"x{width}", *(f"{at} {float(value)!r}" for at, value in enumerate(start))]
    lines += ["r"] * bool(height)
    for row, (constant, _, _) in zip(model.rows, bodies, strict=False):
        lines.append(_bounds(row.lower, row.upper, constant))
    lines += ["b", *(_bounds(each.lower, each.upper) for each in model.variables)]
    counts = Counter(column for each in entries[:-1] for column, _ in each)
    lines += [f"k{width - 1}", *map(str, accumulate(counts[at] for at in range(width - 1)))]
    for at, each in enumerate(entries):
        lines += [f"{f'J{at}' if at < height else 'G0'} {len(each)}"] * bool(each)
        lines += [f"{column} {value!r}" for column, value in each]
    return "\n".join([*lines, ""])


def _bounds(lower: float, upper: float, constant: float = 0.0) -> str:
    has_lower, has_upper = lower > -1e20, upper < 1e20
    lower, upper = float(lower - constant), float(upper - constant)
    if has_lower and has_upper:
        return f"4 {lower!r}" if lower == upper else f"0 {lower!r} {upper!r}"
    return f"2 {lower!r}" if has_lower else f"1 {upper!r}" if has_upper else "3"


def _sum(constant: float, terms: Summands) -> list[Piece]:
    count = len(terms) + bool(constant or not terms)
    pieces: list[Piece] = [f"o{_SUM}", str(count)] if count > 2 else [f"o{_PLUS}"] * (count - 1)
    for weight, node in terms:
        pieces += [*[f"o{_TIMES}", f"n{weight!r}"] * (weight != 1), (node, False)]
    return pieces + [f"n{constant!r}"] * (count > len(terms))


class _Graph:
    """A node that is used more than once becomes a *defined variable*, and is written once."""

    def __init__(self, model: Model) -> None:
        self.roots = _in_common_operators([*(row.body for row in model.rows), model.objective])
        order = bottom_up(self.roots)
        uses = Counter(map(id, [*self.roots, *(each for n in order for each in n.arguments)]))
        self.defined = [n for n in order if uses[id(n)] > 1 and not isinstance(n, Variable)]
        self.numbers = {id(n): at for at, n in enumerate([*model.variables, *self.defined])}

    def split(self, body: Operand) -> tuple[float, dict[int, float], Summands]:
        """Its constant, its linear coefficients by variable, and its other summands."""
        constant, summands = self._summands([(1.0, body)])
        linear = defaultdict[int, float](float)
        for weight, node in summands:
            if isinstance(node, Variable):
                linear[node.index] += weight
        return constant, linear, [each for each in summands if not isinstance(each[1], Variable)]

    def variables_in(self, nodes: Iterable[Expression]) -> set[int]:
        return {each.index for each in bottom_up(nodes) if isinstance(each, Variable)}

    def lines(self, pieces: list[Piece]) -> Iterator[str]:
        waiting = pieces[::-1]
        while waiting:
            if isinstance(piece := waiting.pop(), str):
                yield piece
                continue
            node, is_condition = piece
            if isinstance(node, Expression) and id(node) not in self.numbers:
                waiting += self.pieces(node, is_condition)[::-1]
                continue
            leaf = f"v{self.numbers[id(node)]}" if isinstance(node, Expression) else f"n{node!r}"
            yield from [f"o{_DIFFERS}", leaf, "n0"] if is_condition else [leaf]

    def pieces(self, node: Expression, is_condition: bool) -> list[Piece]:
        """Its operator and arguments. Some readers tell conditions from numbers by type."""
        name, count = node.operator, len(node.arguments)
        pieces: list[Piece] = [(each, name in _CONNECTIVES) for each in node.arguments]
        if name == "sum":
            pieces = _sum(*self._summands(list(zip(node.weights, node.arguments, strict=True))))
        elif name == "if":
            pieces = [f"o{_IF}", (node.arguments[0], True), *pieces[1:]]
        elif name in _LISTS:
            pieces = [f"o{_LISTS[name]}", str(count), *pieces]
        elif name != "term":
            pieces = [*[f"o{_CODES[name]}"] * (count - 1 if name in ("and", "or") else 1), *pieces]
        if name in _LOGICAL:
            return pieces if is_condition else [f"o{_IF}", *pieces, "n1", "n0"]
        return [f"o{_DIFFERS}", *pieces, "n0"] if is_condition else pieces

    def _summands(self, terms: list[tuple[float, Operand]]) -> tuple[float, Summands]:
        """Sums within sums are opened, or a long one would overflow a reader's stack."""
        constant, found, waiting = 0.0, Summands(), terms[::-1]
        while waiting:
            weight, node = waiting.pop()
            if not isinstance(node, Expression):
                constant += weight * node
            elif node.operator == "sum" and id(node) not in self.numbers:
                inner = zip(node.weights, node.arguments, strict=True)
                waiting += [(weight * each, argument) for each, argument in inner][::-1]
            else:
                found.append((float(weight), node))
        return float(constant), found


def _in_common_operators(roots: list[Operand]) -> list[Operand]:
    """A copy of the graph without the two operators that only the latest readers know."""
    copies: dict[int, Operand] = {}

    def copy_of(node: Operand) -> Operand:
        return copies[id(node)] if isinstance(node, Expression) else float(node)

    for node in bottom_up(roots):
        arguments = list(map(copy_of, node.arguments))
        if node.operator == "logistic":
            copies[id(node)] = 1 / (1 + apply("exp", -arguments[0]))
        elif node.operator == "signed_power":
            base, exponent = arguments
            branches = -apply("power", -base, exponent), apply("power", base, exponent)
            copies[id(node)] = apply("if", apply("<", base, 0.0), *branches)
        elif isinstance(node, Variable):
            copies[id(node)] = node
        else:
            copies[id(node)] = Expression(node.operator, arguments, node.weights)
    return list(map(copy_of, roots))
