"""The status of an iteration, (a) to (e)."""

import numpy as np

from engine.convergence.variables import (
    FX,
    MTOL_A,
    UNCONVERGED,
    USER,
    is_active,
)
from engine.support.arrays import Codes, Floats, Indices
from engine.support.kernel import kernel
from engine.support.lean import lean

MEANINGS = {
    "a": "every variable has converged strictly",
    "b": "every variable has converged, some by an extended test; no step bound is active",
    "c": "every variable has converged, some by an extended test; a step bound is active",
    "d": "some variables are unconverged, but none has a term in an active row",
    "e": "an unconverged variable has a term in an active row",
}
STATUSES = "".join(MEANINGS)
A, B, C, D, E = range(len(STATUSES))


@lean
def largest_dual(term_starts: Indices, terms: Indices, duals: Floats, variable: int) -> float:
    """Among the rows in which a variable has a term; NaN if any is."""
    dual = 0.0
    for place in range(term_starts[variable], term_starts[variable + 1]):
        dual = np.maximum(dual, duals[terms[place]])
    return dual


@kernel
def status_of_variables(
    term_starts: Indices, terms: Indices, duals: Floats, codes: Codes, mvtol: Floats
) -> Indices:
    """Per group: (a) if all are strict, else (b) if all have converged, else (d), or (e) if an
    unconverged one has a term in an active row."""
    status = np.full(len(mvtol), A)
    for variable in range(len(codes)):
        dual = largest_dual(term_starts, terms, duals, variable)
        for group in range(len(mvtol)):
            code = codes[variable, group]
            if code == UNCONVERGED:
                status[group] = max(status[group], E if is_active(dual, mvtol[group]) else D)
            elif MTOL_A <= code < FX:
                status[group] = max(status[group], B)
    return status


@kernel
def with_step_bounds(
    by_group: Indices, groups: Indices, multipliers: Floats, djtol: Floats
) -> tuple[Indices, Indices]:
    """Per setting: the status, with (c) for (b) if a step bound is active, and how many are."""
    status, active = np.empty(len(groups), np.int64), np.empty(len(groups), np.int64)
    # Only those between the least and the largest DJTOL tell settings apart.
    least, most = djtol.min(), djtol.max()
    between, size, above = np.empty(len(multipliers)), 0, 0
    for reduced_cost in multipliers:
        if reduced_cost > most:
            above += 1
        elif reduced_cost > least:
            between[size], size = reduced_cost, size + 1
    between = np.sort(between[:size])
    for setting, group in enumerate(groups):
        count = (
            above + size - np.searchsorted(between, djtol[setting], side="right") if size else above
        )
        status[setting] = C if by_group[group] == B and count > 0 else by_group[group]
        active[setting] = count
    return status, active


@kernel
def count_codes(codes: Codes) -> Codes:
    """How many variables have each code: a row per code, and a column per group."""
    counts = np.zeros((USER + 1, codes.shape[1]), np.int32)
    for variable in range(len(codes)):
        for group in range(codes.shape[1]):
            counts[min(codes[variable, group], USER), group] += 1
    return counts
