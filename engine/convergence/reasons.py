"""The numbers behind a verdict, for people: which test a variable came nearest to passing."""

import math
from dataclasses import dataclass

from engine.convergence.names import CTOL, MTOL_A, STOL_A
from engine.convergence.variables import (
    OFF,
    TESTS,
    GroupTolerances,
    error_scales,
    is_active,
    step_scales,
    term_duals,
    tolerance_of,
)
from engine.measurement import Measurement, Structure
from engine.support.arrays import Floats


@dataclass(frozen=True)
class Margin:
    """One side of `value ≤ threshold` against the other."""

    test: str
    value: float
    threshold: float
    row: str | None = None

    @property
    def ratio(self) -> float:
        if self.threshold > 0 and not math.isnan(self.value):
            return self.value / self.threshold
        return 0.0 if self.value <= self.threshold else math.inf


def nearest_tests(
    structure: Structure, measured: Measurement, limits: GroupTolerances, strict_only: bool
) -> list[Margin | None]:
    """Per nonlinear variable, the test that it misses least; None if none is switched on.

    An extended test is only as near as the variable's worst term. The limits are one setting's.
    """
    duals = term_duals(structure.term_rows, measured.actual.duals)
    tolerances, mvtol = limits.tests.ravel(), limits.mvtol.item()

    def margins(
        first: int, value: float, scales: tuple[float, ...], own: Floats, row: str | None = None
    ) -> list[Margin]:
        places = range(first - CTOL, first - CTOL + len(scales))
        return [
            Margin(
                test=TESTS[place],
                value=float(value),
                threshold=float(scale) * float(tolerance_of(tolerances[place], own[place])),
                row=row,
            )
            for place, scale in zip(places, scales, strict=True)
            if tolerances[place] != OFF and not math.isnan(scale)
        ]

    nearest = []
    for variable, own in enumerate(structure.tolerance_sets):
        steps = step_scales(structure.given_bounds[variable], measured.assumed[variable])
        candidates, by_term = margins(CTOL, abs(measured.step[variable]), steps, own), []
        start, end = structure.term_starts[variable], structure.term_starts[variable + 1]
        for term in structure.terms[start:end]:
            scales: tuple[float, ...] = error_scales(measured.effect[term], measured.total[term])
            if is_active(duals[term], mvtol):
                scales = scales[: STOL_A - MTOL_A]
            by_term.append(
                margins(MTOL_A, measured.error[term], scales, own, structure.row_name(term))
            )
        if all(by_term) and not strict_only:
            candidates.append(max((min(each, key=_ratio) for each in by_term), key=_ratio))
        nearest.append(min(candidates, key=_ratio, default=None))
    return nearest


def _ratio(margin: Margin) -> float:
    return margin.ratio
