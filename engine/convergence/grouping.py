"""Settings that have the same variable limits are tested once, as a group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.convergence.batch import TIGHTENING, Batch, distinct_of
from engine.convergence.ladder import MVTOL, Ladder, corners_of, ladder_of
from engine.convergence.status import count_codes, status_of_variables
from engine.convergence.tally import tally
from engine.convergence.user import Callback, apply_user_test
from engine.convergence.variables import (
    GroupTolerances,
    VariableMeasures,
    evidence_of,
    limits_of,
    variable_codes,
)
from engine.measurement import Measurement, Structure
from engine.support.arrays import Codes, Floats, Indices, Integers, Matrix

FEW_GROUPS, FEW_CODES = 4, 5000
"""Up to either, it is quicker to work out every variable's code in every group than to tally."""


@dataclass(slots=True)
class GroupResults:
    """What the tests on variables found in one iteration, with a column per group."""

    status: Indices
    """Before step bounds are looked at."""
    counts: Codes | None
    """A row per code, if the judge is counting."""
    _evidence: VariableMeasures
    _limits: GroupTolerances
    _codes: Codes | None

    def codes(self) -> Codes:
        """A row per nonlinear variable. In a large batch this costs far more than the verdict."""
        if self._codes is None:
            self._codes = variable_codes(self._evidence, self._limits.tests, self._limits.mvtol)
        return self._codes


class Grouping:
    """The running settings. Those of one kind, after as many vetoes, are a group."""

    def __init__(self, controls: Batch, kinds: Integers, vetoes: Integers) -> None:
        vetoes = np.minimum(vetoes, len(TIGHTENING) - 1)
        first, self.groups = distinct_of(kinds * len(TIGHTENING) + vetoes)
        self.tightening: Floats = TIGHTENING[vetoes]
        self._distinct = controls.take(first)
        self._limits = limits_of(self._distinct, self.tightening[first])

    def test(
        self, structure: Structure, measured: Measurement, callback: Callback | None, counting: bool
    ) -> GroupResults:
        evidence, limits, count = (
            evidence_of(structure, measured),
            self._limits,
            self._distinct.size,
        )
        if callback is None and count > FEW_GROUPS and count * len(measured.step) > FEW_CODES:
            corners = self._corners
            extremes = variable_codes(evidence, corners[:MVTOL], corners[MVTOL])
            status, counts = tally(
                evidence, self._ladder, corners, extremes, limits.mvtol, counting
            )
            return GroupResults(status, counts if counting else None, evidence, limits, None)
        codes = variable_codes(evidence, limits.tests, limits.mvtol)
        if callback is not None:
            asks = np.full(count, self._distinct.switched_on("user"))
            apply_user_test(callback, structure, measured, codes, asks)
        status = status_of_variables(
            evidence.term_starts, evidence.terms, evidence.duals, codes, limits.mvtol
        )
        return GroupResults(
            status, count_codes(codes) if counting else None, evidence, limits, codes
        )

    @cached_property
    def _ladder(self) -> Ladder:
        return ladder_of(self._limits)

    @cached_property
    def _corners(self) -> Matrix:
        return corners_of(self._ladder)
