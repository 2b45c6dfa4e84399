"""Write a CUTEst problem of the S2MPJ collection (Gratton and Toint) as an .nl file.

A problem is a Python class whose functions take arrays of numbers. Given arrays of Pyomo
expressions instead, they build the model. Each group is a constant, linear entries and weighted
elements, passed through a group function and divided by a scale.
"""

import io
import operator
import re
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyomo
from pyomo.repn.plugins.nl_writer import NLWriter

_FUNCTIONS = "sin cos tan sinh cosh tanh exp log log10 sqrt arctan arcsin arccos"


class Traced:
    """A Pyomo expression that NumPy can hold in an array and apply its functions to."""

    def __init__(self, expression) -> None:
        self.expression = expression

    def __neg__(self):
        return Traced(-self.expression)

    def __pos__(self):
        return self

    def __abs__(self):
        return Traced(abs(self.expression))

    def item(self):
        return self


def _bare(value):
    """The expression or the float in a value."""
    value = value.item() if isinstance(value, np.ndarray) else value
    return value.expression if isinstance(value, Traced) else float(value)


def _traced(value):
    return Traced(value) if hasattr(value, "is_expression_type") else float(value)


def _is_zero(value) -> bool:
    return type(value) is float and value == 0


def _add(left, right):
    return right if _is_zero(left) else left if _is_zero(right) else left + right


def _multiply(left, right):
    if _is_zero(left) or _is_zero(right):
        return 0.0
    return left**2 if left is right else left * right


def _define(name: str, operation) -> None:
    setattr(Traced, f"__{name}__", lambda a, b: _traced(operation(a.expression, _bare(b))))
    setattr(Traced, f"__r{name}__", lambda a, b: _traced(operation(_bare(b), a.expression)))


for _name, _operation in {"add": _add, "mul": _multiply}.items():
    _define(_name, _operation)
for _name in ("sub", "truediv", "pow"):
    _define(_name, getattr(operator, _name))
for _name in _FUNCTIONS.split():
    _function = getattr(pyomo, _name.replace("arc", "a"))
    setattr(Traced, _name, lambda self, function=_function: Traced(function(self.expression)))


def _bound(value) -> float | None:
    return _bare(value) if abs(_bare(value)) < 1e20 else None


class _Tracer:
    def __init__(self, problem) -> None:
        self.problem, self.model, self._elements = problem, pyomo.ConcreteModel(), {}
        start, lower, upper = map(np.ravel, (problem.x0, problem.xlower, problem.xupper))
        x = self.model.x = pyomo.Var(
            range(problem.n), bounds=lambda _, j: (_bound(lower[j]), _bound(upper[j]))
        )
        for j in x:
            x[j].set_value(float(start[j]), skip_validation=True)
        self._column = np.array([[Traced(x[j])] for j in x], dtype=object)
        self._linear = problem.A.tocsr() if hasattr(problem, "A") else None
        problem.getglobs()

    def _entry(self, field: str, group: int):
        entries = getattr(self.problem, field, ())
        return entries[group] if group < len(entries) else None

    def _element(self, index: int):
        if index not in self._elements:
            function = getattr(self.problem, self.problem.elftype[index])
            arguments = self._column[np.array(list(self.problem.elvar[index]))]
            self._elements[index] = _bare(function(self.problem, 1, arguments, index))
        return self._elements[index]

    def group(self, index: int):
        constant, elements, weights, function, scale = (
            self._entry(field, index) for field in ("gconst", "grelt", "grelw", "grftype", "gscale")
        )
        terms = [] if constant is None else [-_bare(constant)]
        if (matrix := self._linear) is not None and index < matrix.shape[0]:
            row = slice(*matrix.indptr[index : index + 2])
            entries = zip(matrix.data[row].tolist(), matrix.indices[row].tolist(), strict=True)
            terms += [value * self.model.x[j] for value, j in entries if value]
        for at, element in enumerate(() if elements is None else elements):
            weight = 1.0 if weights is None else _bare(weights[at])
            terms.append(_multiply(weight, self._element(int(element))))
        value = sum(terms)
        if function not in (None, "TRIVIAL"):
            value = _bare(getattr(self.problem, function)(self.problem, 1, _traced(value), index))
        return value if scale is None or abs(scale) <= 1e-15 else value / _bare(scale)

    def whole_model(self) -> pyomo.ConcreteModel:
        problem, model = self.problem, self.model
        terms = [self.group(int(index)) for index in getattr(problem, "objgrps", ())]
        if hasattr(problem, "H"):
            square = problem.H.tocoo()
            terms += [
                0.5 * float(value) * _multiply(model.x[int(i)], model.x[int(j)])
                for i, j, value in zip(square.row, square.col, square.data, strict=True)
                if value
            ]
        model.f, model.c = pyomo.Objective(expr=sum(terms)), pyomo.Constraint(pyomo.Any)
        for row, index in enumerate(getattr(problem, "congrps", ())):
            body = self.group(int(index))
            lower, upper = _bound(problem.clower[row]), _bound(problem.cupper[row])
            if isinstance(_traced(body), Traced) and (lower, upper) != (None, None):
                model.c[row] = body == lower if lower == upper else (lower, body, upper)
        return model


def as_nl(file: Path, sizes: list[float]) -> bytes:
    """This runs the file, which imports s2mpjlib from the folder above its own."""
    if (library := str(file.parent.parent)) not in sys.path:
        sys.path.append(library)
    # The internal variables of an element are kept in an array, which must hold expressions too.
    source = re.sub(
        r"IV_ = np.zeros\((\d+)\)", r"IV_ = np.zeros(\1, _KIND)", file.read_text("utf-8")
    )
    names: dict = {"_KIND": float}
    exec(source, names)
    problem = names[file.stem](*sizes)
    names.update(_KIND=object, to_scalar=lambda value: _traced(_bare(value)))
    text = io.StringIO()
    as_it_is = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}
    NLWriter().write(_Tracer(problem).whole_model(), text, **as_it_is)
    return text.getvalue().encode()
