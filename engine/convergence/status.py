"""The status of an iteration, (a) to (e)."""

import numpy as np

from engine.convergence.names import FX, MTOL_A, UNCONVERGED, USER, A, B, C, D, E
from engine.convergence.variables import is_active
from engine.support.arrays import Codes, Floats, Indices
from engine.support.kernel import kernel, lean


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
    by_group: Indices, groups: Indices, multipliers: Floats, djtols: Floats, ranks: Indices
) -> tuple[Indices, Indices]:
    """Per setting: the status, with (c) for (b) if a step bound is active, and how many are.
    `djtols` has the distinct values in rising order, and `ranks` each setting's place there."""
    counts = np.zeros(len(djtols) + 1, np.int64)
    for reduced_cost in multipliers:
        low, high = 0, len(djtols)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if reduced_cost > djtols[middle] else (low, middle)
        counts[low] += 1
    for rank in range(len(djtols) - 1, 0, -1):
        counts[rank] += counts[rank + 1]
    status, active = np.empty(len(groups), np.int64), np.empty(len(groups), np.int64)
    for setting, group in enumerate(groups):
        active[setting] = count = counts[ranks[setting] + 1]
        status[setting] = C if by_group[group] == B and count > 0 else by_group[group]
    return status, active


@kernel
def count_codes(codes: Codes) -> Codes:
    """How many variables have each code: a row per code, and a column per group."""
    counts = np.zeros((USER + 1, codes.shape[1]), np.int32)
    for variable in range(len(codes)):
        for group in range(codes.shape[1]):
            counts[min(codes[variable, group], USER), group] += 1
    return counts
