"""The status and the counts of codes for many groups, without a code per variable and group.

A variable that has the same code under the loosest tolerances as under the tightest has it in every
group. For each of the others, the tests are applied to sets of groups, a word at a time.
"""

import numpy as np

from engine.convergence.counters import Counters, count, counts_of, new_counters
from engine.convergence.ladder import (
    MVTOL,
    WORD,
    Ladder,
    lowest_inactive,
    lowest_passing,
    set_from,
)
from engine.convergence.names import CTOL, FX, MTOL_A, STOL_A, UNCONVERGED, USER, A, B, D, E
from engine.convergence.status import largest_dual
from engine.convergence.variables import (
    VariableMeasures,
    error_scales,
    is_active,
    passes,
    step_scales,
)
from engine.support.arrays import Codes, Floats, Indices, Matrix
from engine.support.kernel import kernel, lean

# Set k, below FX, has the groups in which the variable at hand would have code k, or a lower one.
# The next has those in which it has no code yet.
_OPEN, _BY_TEST, _BY_TERM, _INACTIVE = range(FX, FX + 4)
# Over all variables: the groups in which one is not strict, is unconverged, and is so in an active
# row.
_NOT_STRICT, _UNCONVERGED, _BLOCKED, _SETS = range(FX + 4, FX + 8)
_LOOSEST, _TIGHTEST = range(2)


@lean
def _fill(sets: Codes, target: int, bits: int) -> None:
    for word in range(sets.shape[1]):
        sets[target, word] = bits


@lean
def _has(sets: Codes, which: int, group: int) -> bool:
    return bool(sets[which, group // WORD] >> group % WORD & 1)


@lean
def _step_tests(sets: Codes, evidence: VariableMeasures, ladder: Ladder, variable: int) -> int:
    """Fill the sets of the strict tests that hold in any group, and return a bit for each."""
    step, own, useful = abs(evidence.step[variable]), evidence.tolerance_sets, 0
    scales = step_scales(evidence.given_bounds[variable], evidence.assumed[variable])
    for row in range(MTOL_A - CTOL):
        rung = lowest_passing(ladder, row, step, scales[row], own[variable, row])
        if rung < ladder.heights[row]:
            set_from(sets, CTOL + row, ladder, row, rung)
            useful |= 1 << CTOL + row
    return useful


@lean
def _term_tests(
    sets: Codes, evidence: VariableMeasures, ladder: Ladder, corners: Matrix, variable: int
) -> int:
    """The same for the extended tests, where every term must pass this one or an earlier."""
    own, useful = evidence.tolerance_sets, 0
    first, end = evidence.term_starts[variable], evidence.term_starts[variable + 1]
    for place in range(first, end):
        term = evidence.terms[place]
        scales = error_scales(evidence.effect[term], evidence.total[term])
        for test in range(MTOL_A, FX):
            if test == STOL_A and is_active(evidence.duals[term], corners[MVTOL, _LOOSEST]):
                break
            limit, own_limit = corners[test - CTOL, _LOOSEST], own[variable, test - CTOL]
            useful |= passes(evidence.error[term], scales[test - MTOL_A], limit, own_limit) << test
    for test in range(MTOL_A, FX):
        if useful >> test & 1:
            _fill(sets, test, -1)
    for place in range(first, end):
        term = evidence.terms[place]
        error, dual = evidence.error[term], evidence.duals[term]
        scales = error_scales(evidence.effect[term], evidence.total[term])
        _fill(sets, _BY_TERM, 0)
        for test in range(MTOL_A, FX):
            if not useful >> test & 1:
                continue
            row = test - CTOL
            rung = lowest_passing(ladder, row, error, scales[test - MTOL_A], own[variable, row])
            if rung == 0 and test < STOL_A:  # from here on the term holds no group back
                break
            set_from(sets, _BY_TEST, ladder, row, rung)
            if test >= STOL_A:
                set_from(sets, _INACTIVE, ladder, MVTOL, lowest_inactive(ladder, dual))
                for word in range(sets.shape[1]):
                    sets[_BY_TEST, word] &= sets[_INACTIVE, word]
            for word in range(sets.shape[1]):
                sets[_BY_TERM, word] |= sets[_BY_TEST, word]
                sets[test, word] &= sets[_BY_TERM, word]
    return useful


@lean
def _test_those_that_differ(
    sets: Codes,
    counters: Counters,
    evidence: VariableMeasures,
    ladder: Ladder,
    corners: Matrix,
    extremes: Codes,
    counting: bool,
) -> None:
    words = sets.shape[1]
    for variable in range(len(extremes)):
        worst = extremes[variable, _TIGHTEST]
        if worst == extremes[variable, _LOOSEST]:
            continue
        useful = _step_tests(sets, evidence, ladder, variable)
        if not CTOL <= worst < MTOL_A:
            useful |= _term_tests(sets, evidence, ladder, corners, variable)
        _fill(sets, _OPEN, -1)
        for test in range(CTOL, FX if worst == UNCONVERGED else worst + 1):
            if test == MTOL_A:
                for word in range(words):
                    sets[_NOT_STRICT, word] |= sets[_OPEN, word]
            if useful >> test & 1:
                for word in range(words):
                    without_a_code, passing = sets[_OPEN, word], sets[test, word]
                    sets[test, word] = without_a_code & passing
                    sets[_OPEN, word] = without_a_code & ~passing
                if counting:
                    count(counters, test, sets, test)
        if worst == UNCONVERGED:
            dual = largest_dual(evidence.term_starts, evidence.terms, evidence.duals, variable)
            set_from(sets, _INACTIVE, ladder, MVTOL, lowest_inactive(ladder, dual))
            for word in range(words):
                sets[_UNCONVERGED, word] |= sets[_OPEN, word]
                sets[_BLOCKED, word] |= sets[_OPEN, word] & ~sets[_INACTIVE, word]
            if counting:
                count(counters, UNCONVERGED, sets, _OPEN)


@lean
def _count_those_alike(alike: Indices, evidence: VariableMeasures, extremes: Codes) -> float:
    """Count the variables whose code is the same in every group. Return the largest dual in a
    row with one that is unconverged."""
    blocking = -np.inf
    for variable in range(len(extremes)):
        code = extremes[variable, _LOOSEST]
        if code == extremes[variable, _TIGHTEST]:
            alike[code] += 1
            if code == UNCONVERGED:
                dual = largest_dual(evidence.term_starts, evidence.terms, evidence.duals, variable)
                blocking = np.maximum(blocking, dual)
    return blocking


@kernel
def tally(
    evidence: VariableMeasures,
    ladder: Ladder,
    corners: Matrix,
    extremes: Codes,
    mvtol: Floats,
    counting: bool,
) -> tuple[Indices, Codes]:
    """Per group, the status before step bounds and, if `counting`, how many variables have each
    code. `extremes` has each variable's codes in the ladder's two `corners`."""
    groups, words, alike = len(mvtol), ladder.table.shape[1], np.zeros(USER + 1, np.int64)
    blocking = _count_those_alike(alike, evidence, extremes)
    sets, counters = np.zeros((_SETS, words), np.int32), new_counters(len(alike), words)
    if counting or not is_active(blocking, corners[MVTOL, _LOOSEST]):  # otherwise all are (e)
        _test_those_that_differ(sets, counters, evidence, ladder, corners, extremes, counting)
    status, floor = np.empty(groups, np.int64), A
    for code in range(MTOL_A, FX):
        floor = B if alike[code] else floor
    for group in range(groups):
        if _has(sets, _BLOCKED, group) or is_active(blocking, mvtol[group]):
            status[group] = E
        elif _has(sets, _UNCONVERGED, group) or alike[UNCONVERGED]:
            status[group] = D
        else:
            status[group] = B if _has(sets, _NOT_STRICT, group) else floor
    return status, counts_of(counters, alike, groups if counting else 0)
