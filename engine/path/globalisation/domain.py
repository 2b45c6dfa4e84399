"""Keep the path where the model's functions and derivatives are finite."""

import numpy as np

from engine.model.point import Point
from engine.model.problem import Problem
from engine.path.precision import NEGLIGIBLE
from engine.support.arrays import Flags, Floats, clip


class Domain:
    """The model's bounds, drawn in by a hair wherever one turns out to be singular."""

    def __init__(self, problem: Problem, sizes: Floats) -> None:
        self._problem, self._sizes = problem, sizes
        self.bounds = problem.bounds

    def evaluate(self, x: Floats) -> Point:
        """The model at x, or just inside a bound such as 0 for x·log(x) or sqrt(x)."""
        point = self._problem.evaluate(x)
        if point.finite or np.isinf(point.terms).any():  # near a pole it is no better than on it
            return point
        own, culprits = self._problem.bounds, self.culprits(point)
        margin = np.maximum(NEGLIGIBLE * self._sizes, 2 * np.spacing(np.abs(x)))
        margin = np.minimum(margin, (own.upper - own.lower) / 2)  # so that they cannot cross
        lower = np.where(culprits & (x < own.lower + margin), own.lower + margin, self.bounds.lower)
        upper = np.where(culprits & (x > own.upper - margin), own.upper - margin, self.bounds.upper)
        inside = self._problem.evaluate(clip(x, lower, upper))
        if not inside.finite:
            return point
        self.bounds = own._replace(lower=lower, upper=upper)
        return inside

    def culprits(self, point: Point) -> Flags:
        """The variables of the terms that are not finite."""
        terms = self._problem.term_pattern
        undefined = ~np.isfinite(point.term_slopes) | ~np.isfinite(point.terms)[terms.rows]
        culprits = np.zeros(len(point.x), dtype=np.bool_)
        culprits[terms.columns[undefined]] = True
        return culprits
