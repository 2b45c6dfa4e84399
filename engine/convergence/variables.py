"""The tests on each variable: FX, CTOL, ATOL, MTOL, ITOL, and STOL with MVTOL.

Tests 1 to 9 all read `value ≤ scale · tolerance`, which a NaN anywhere fails.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.controls import TOLERANCE_SET
from engine.convergence.batch import Batch
from engine.convergence.names import CTOL, FX, MTOL_A, STOL_A, UNCONVERGED
from engine.measurement import Measurement, Structure
from engine.support.arrays import Codes, Flags, Floats, Indices, Matrix
from engine.support.kernel import helper, kernel, lean

TESTS = TOLERANCE_SET
_SWITCH_OF = {
    "ctol": "ctol",
    "atol_a": "atol", "atol_r": "atol",
    "mtol_a": "mtol", "mtol_r": "mtol",
    "itol_a": "itol", "itol_r": "itol",
    "stol_a": "stol", "stol_r": "stol",
}  # fmt: skip
"""Each test's bit in convergenceops."""
OFF = -np.inf
"""The limit of a test that is switched off."""
DECIDED_BY = (*TESTS, "mvtol", "convergenceops", "autovariable", "validationtarget_r")
"""Settings that agree on these, and have had as many vetoes, have the same limits."""


@dataclass(slots=True)
class GroupTolerances:
    """The tolerances in force, for each group of settings that agree on them."""

    tests: Matrix
    """A row for each of TESTS, and a column per group."""
    mvtol: Floats


class VariableMeasures(NamedTuple):
    """The arrays of a structure and a measurement that the tests on variables read."""

    term_starts: Indices
    terms: Indices
    given_bounds: Floats
    tolerance_sets: Matrix
    assumed: Floats
    step: Floats
    held: Flags
    effect: Floats
    error: Floats
    total: Floats
    duals: Floats
    """Per term."""


def evidence_of(structure: Structure, measured: Measurement) -> VariableMeasures:
    return VariableMeasures(
        term_starts=structure.term_starts,
        terms=structure.terms,
        given_bounds=structure.given_bounds,
        tolerance_sets=structure.tolerance_sets,
        assumed=measured.assumed,
        step=measured.step,
        held=measured.held,
        effect=measured.effect,
        error=measured.error,
        total=measured.total,
        duals=term_duals(structure.term_rows, measured.actual.duals),
    )


def limits_of(batch: Batch, tightening: Floats) -> GroupTolerances:
    tests = np.empty((len(TESTS), batch.size))
    for place, name in enumerate(TESTS):
        tests[place] = batch.tolerance(name, tightening)
        if not batch.always_on(_SWITCH_OF[name]):
            tests[place] = np.where(batch.switched_on(_SWITCH_OF[name]), tests[place], OFF)
    return GroupTolerances(
        tests=tests, mvtol=np.full(batch.size, batch.tolerance("mvtol", tightening))
    )


@helper
def step_scales(given_bound: float, assumed: float) -> tuple[float, float, float]:
    """For CTOL, ATOL_A and ATOL_R, which bound abs(δ). A bound that was not given is NaN."""
    return given_bound, 1.0, abs(assumed)


@helper
def error_scales(effect: float, total: float) -> tuple[float, float, float, float, float, float]:
    """For MTOL_A, MTOL_R, ITOL_A, ITOL_R, STOL_A and STOL_R, which bound a term's error."""
    return 1.0, abs(effect), 1.0, total, 1.0, total


@helper
def tolerance_of(limit: float, own: float) -> float:
    """A variable's own tolerance replaces the setting's, unless the test is switched off."""
    return limit if np.isnan(own) | (limit == OFF) else own


@kernel
def term_duals(term_rows: Indices, row_duals: Floats) -> Floats:
    """The size of the dual of each term's row. The objective's is infinite: it is always active."""
    duals = np.full(len(term_rows), np.inf)
    for term, row in enumerate(term_rows):
        if row < len(row_duals):
            duals[term] = abs(row_duals[row])
    return duals


@helper
def is_active(dual: float, mvtol: float) -> bool:
    """abs(dual) ≥ MVTOL, or NaN."""
    return not dual < mvtol


@helper
def passes(value: float, scale: float, limit: float, own: float) -> bool:
    return value <= scale * tolerance_of(limit, own)


@lean
def _fill_codes(codes: Codes, evidence: VariableMeasures, limits: Matrix, mvtol: Floats) -> None:
    own = evidence.tolerance_sets
    for variable in range(len(codes)):
        step = abs(evidence.step[variable])
        steps = step_scales(evidence.given_bounds[variable], evidence.assumed[variable])
        for group in range(len(mvtol)):
            # Strict: the first test that holds.
            code = FX if evidence.held[variable] else UNCONVERGED
            for at in range(MTOL_A - CTOL):
                if not code and passes(step, steps[at], limits[at, group], own[variable, at]):
                    code = CTOL + at
            if code:
                codes[variable, group] = code
                continue
            # Extended: the highest code that any of its terms needs.
            code = MTOL_A
            for place in range(evidence.term_starts[variable], evidence.term_starts[variable + 1]):
                term, needed = evidence.terms[place], UNCONVERGED
                error = evidence.error[term]
                scales = error_scales(evidence.effect[term], evidence.total[term])
                for test in range(MTOL_A, FX):
                    if test >= STOL_A and is_active(evidence.duals[term], mvtol[group]):
                        break
                    at = test - CTOL
                    if passes(error, scales[test - MTOL_A], limits[at, group], own[variable, at]):
                        needed = test
                        break
                if needed == UNCONVERGED:
                    code = UNCONVERGED
                    break
                code = max(code, needed)
            codes[variable, group] = code


@kernel
def variable_codes(evidence: VariableMeasures, limits: Matrix, mvtol: Floats) -> Codes:
    """A row per nonlinear variable, and a column per group of settings."""
    codes = np.empty((len(evidence.step), len(mvtol)), np.int32)
    _fill_codes(codes, evidence, limits, mvtol)
    return codes
