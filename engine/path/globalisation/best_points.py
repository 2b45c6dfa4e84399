"""The points that a path can go back to when a descent has led it astray."""

import math

from engine.incumbent import SIGNIFICANT, Incumbent
from engine.measurement import Iterate
from engine.model.point import Point
from engine.path.precision import FEASIBLE, OPTIMAL
from engine.support.arrays import Floats


class BestPoints:
    def __init__(self, sense: float, start: Iterate) -> None:
        self._sense, self._incumbent = sense, Incumbent()
        self.feasible: Floats | None = None
        """The incumbent's point."""
        self._nearest: Iterate | None = None
        self._last, self._on_plateau = start, False
        self.offer(start)

    def offer(self, iterate: Iterate, off_plateau: Point | None = None) -> None:
        """`off_plateau` is a better point than the iterate, and as feasible."""
        if self._incumbent.offer(self._sense * iterate.objective, iterate.infeasibility):
            self.feasible = iterate.x
        if off_plateau and self._incumbent.offer(off_plateau.objective, iterate.infeasibility):
            self.feasible = off_plateau.x[: len(iterate.x)]
        if iterate.infeasibility < (self._nearest.infeasibility if self._nearest else math.inf):
            self._nearest = iterate
        self._last, self._on_plateau = iterate, off_plateau is not None

    def nearest(self) -> Floats | None:
        """The least infeasible point, if it is nearer to feasible than the last."""
        if self._nearest and self._nearest.infeasibility < self._last.infeasibility:
            return self._nearest.x
        return None

    def is_beaten(self, settled: bool) -> bool:
        """Whether the last point is as far as its descent goes, and worse than the incumbent."""
        if self._on_plateau:
            return True
        last = self._last
        settled = settled or (last.kkt <= OPTIMAL and last.infeasibility <= FEASIBLE)
        return settled and bool(
            self._incumbent.shortfall(self._sense * last.objective) > SIGNIFICANT
        )
