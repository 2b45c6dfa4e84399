"""What an earlier solve hands to the next: values by the names of its variables and rows."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from engine.model.problem import Problem
from engine.support.arrays import Floats
from engine.support.errors import InputError, Notice, counted, some_of

_FEW = 0.1
"""A share of the variables."""


@dataclass(frozen=True, eq=False)
class Start:
    """NaN stands for a value that is not known. The point and its duals show the active set."""

    variable_names: tuple[str, ...]
    x: Floats
    row_names: tuple[str, ...] = ()
    duals: Floats | None = None
    """In the model's own sense."""
    step_bounds: Floats | None = None
    """Per variable, those that were in force at that point."""

    def matched_to(self, problem: Problem) -> "Start":
        """In this model's order, with NaN for what is new and without what has gone."""
        variables, rows = problem.variable_names, problem.row_names
        x = _by_name(self.x, self.variable_names, variables, "variables")
        if np.isnan(x).all():
            raise InputError(
                f"the start has no value for any of the model's variables, {some_of(variables, 3)}"
                f"; its own are {some_of(self.variable_names, 3) or 'none'}"
            )
        if self.variable_names != variables and (_is_numbered(variables, "x")):
            message = (
                f"the start has {counted(len(self.x), 'variable')} and the model "
                f"{len(variables):,}, which have no names of their own; they are matched by their "
                "order"
            )
            warnings.warn(message, Notice, stacklevel=2)
        elif self.variable_names != variables:
            self._mind_unknown_names(variables, int(np.isfinite(x).sum()))
        duals, bounds = self.duals, self.step_bounds
        if duals is not None:
            duals = _by_name(duals, self.row_names, rows, "rows")
        if bounds is not None:
            bounds = _by_name(bounds, self.variable_names, variables, "variables")
        return Start(variables, x, rows, duals, bounds)

    def _mind_unknown_names(self, variables: Sequence[str], given: int) -> None:
        """A few may come and go. Where many do both, they are likely to be spelled otherwise."""
        known = set(variables)
        unknown = [name for name in self.variable_names if name not in known]
        if min(len(unknown), len(variables) - given) > max(_FEW * len(variables), 1):
            message = (
                f"the start gives only {given} of the model's {len(variables)} variables, "
                f"and has names that the model lacks: {some_of(unknown, 3)}"
            )
            warnings.warn(message, Notice, stacklevel=3)


def _by_name(values: Floats, names: Sequence[str], wanted: Sequence[str], kind: str) -> Floats:
    values = np.where(np.isfinite(values), values, np.nan)
    if names == wanted:
        return values
    known = dict(zip(names, values.tolist(), strict=True))
    for each in (names, wanted):
        for name, count in Counter(each).most_common(1):
            if count > 1:
                raise InputError(
                    f"{count} {kind} are named {name!r}, so a start cannot be matched by name"
                )
    # An accent may be one character or two, depending on the system that saved the name.
    alike = {normalize("NFC", name): value for name, value in known.items()}
    return np.array([known.get(n, alike.get(normalize("NFC", n), np.nan)) for n in wanted], float)


def _is_numbered(names: Sequence[str], stem: str) -> bool:
    return all(name == f"{stem}[{index}]" for index, name in enumerate(names))
