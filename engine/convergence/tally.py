"""The status and the counts of codes for many groups, without a code per variable and group.

A variable that has the same code under the loosest tolerances as under the tightest has it in every
group. For each of the others, the tests are applied to sets of groups, a word at a time.
"""

import numpy as np

from engine.convergence.counters import Counters, count, counts_of, new_counters
from engine.convergence.ladder import WORD, Ladder, add_inactive, add_passing
from engine.convergence.status import A, B, D, E, largest_dual
from engine.convergence.variables import (
    CTOL,
    FX,
    MTOL_A,
    STOL_A,
    UNCONVERGED,
    USER,
    Evidence,
    error_scales,
    is_active,
    step_scales,
)
from engine.support.arrays import Codes, Floats, Indices
from engine.support.kernel import kernel
from engine.support.lean import lean

# Set k, below FX, has the groups in which the variable at hand has a code from 1 to k.
_BY_TERM, _BY_STOL, _INACTIVE = range(FX, FX + 3)
# Over all variables: the groups in which one is not strict, is unconverged, and is so in an active
# row.
_NOT_STRICT, _UNCONVERGED, _BLOCKED, _SETS = range(FX + 3, FX + 7)


@lean
def _find_sets(sets: Codes, evidence: Evidence, ladder: Ladder, variable: int, worst: int) -> None:
    """Fill the sets of the codes below `worst`. The later ones would have every group."""
    own, step = evidence.tolerance_sets, abs(evidence.step[variable])
    steps = step_scales(evidence.given_bounds[variable], evidence.assumed[variable])
    for test in range(CTOL, min(worst, MTOL_A)):
        _copy(sets, test, test - 1)
        add_passing(sets, test, ladder, test, step, steps[test - CTOL], own[variable, test - CTOL])
    if worst <= MTOL_A:
        return
    for test in range(MTOL_A, worst):
        _fill(sets, test, -1)
    for place in range(evidence.term_starts[variable], evidence.term_starts[variable + 1]):
        term = evidence.terms[place]
        error, scales = (
            evidence.error[term],
            error_scales(evidence.effect[term], evidence.total[term]),
        )
        _copy(sets, _BY_TERM, MTOL_A - 1)
        for test in range(MTOL_A, worst):
            scale, own_limit = scales[test - MTOL_A], own[variable, test - CTOL]
            if test == STOL_A:
                _fill(sets, _BY_STOL, 0)
                _fill(sets, _INACTIVE, 0)
                add_inactive(sets, _INACTIVE, ladder, evidence.duals[term])
            target = _BY_TERM if test < STOL_A else _BY_STOL
            add_passing(sets, target, ladder, test, error, scale, own_limit)
            if test >= STOL_A:
                for word in range(sets.shape[1]):
                    sets[_BY_TERM, word] |= sets[_BY_STOL, word] & sets[_INACTIVE, word]
            for word in range(sets.shape[1]):
                sets[test, word] &= sets[_BY_TERM, word]


@lean
def _note_status(
    sets: Codes, evidence: Evidence, ladder: Ladder, variable: int, worst: int
) -> None:
    if worst >= MTOL_A:
        for word in range(sets.shape[1]):
            sets[_NOT_STRICT, word] |= ~sets[MTOL_A - 1, word]
    if worst == FX:
        dual = largest_dual(evidence.term_starts, evidence.terms, evidence.duals, variable)
        _fill(sets, _INACTIVE, 0)
        add_inactive(sets, _INACTIVE, ladder, dual)
        for word in range(sets.shape[1]):
            sets[_UNCONVERGED, word] |= ~sets[FX - 1, word]
        for word in range(sets.shape[1]):
            sets[_BLOCKED, word] |= ~(sets[FX - 1, word] | sets[_INACTIVE, word])


@lean
def _has(sets: Codes, which: int, group: int) -> bool:
    return bool(sets[which, group // WORD] >> group % WORD & 1)


@lean
def _fill(sets: Codes, target: int, bits: int) -> None:
    for word in range(sets.shape[1]):
        sets[target, word] = bits


@lean
def _copy(sets: Codes, target: int, source: int) -> None:
    for word in range(sets.shape[1]):
        sets[target, word] = sets[source, word]


@lean
def _count_alike(alike: Indices, evidence: Evidence, corners: Codes) -> float:
    """Count the variables whose code is the same in every group. Return the largest dual in a
    row with one that is unconverged."""
    blocking = -np.inf
    for variable in range(len(corners)):
        if corners[variable, 0] == corners[variable, 1]:
            alike[corners[variable, 0]] += 1
            if corners[variable, 0] == UNCONVERGED:
                dual = largest_dual(evidence.term_starts, evidence.terms, evidence.duals, variable)
                blocking = np.maximum(blocking, dual)
    return blocking


@lean
def _test_the_others(
    sets: Codes,
    counters: Counters,
    evidence: Evidence,
    ladder: Ladder,
    corners: Codes,
    counting: bool,
) -> None:
    for variable in range(len(corners)):
        best, worst = corners[variable, 0], corners[variable, 1]
        if best == worst:
            continue
        worst = FX if worst == UNCONVERGED else worst  # after every test; none of these is held
        _find_sets(sets, evidence, ladder, variable, worst)
        _note_status(sets, evidence, ladder, variable, worst)
        if counting:
            counters.at_worst[worst] += 1
            for code in range(best, worst):
                count(counters, sets, code)


@kernel
def tally(
    evidence: Evidence, ladder: Ladder, mvtol: Floats, corners: Codes, counting: bool
) -> tuple[Indices, Codes]:
    """Per group, the status before step bounds and, if `counting`, how many variables have each
    code. `corners` has each variable's codes under the loosest and the tightest tolerances."""
    groups, words, alike = len(mvtol), ladder.table.shape[1], np.zeros(USER + 1, np.int64)
    blocking, counts = _count_alike(alike, evidence, corners), np.zeros((0, 0), np.int32)
    if not counting and is_active(blocking, ladder.rungs[-1, ladder.heights[-1] - 1]):
        return np.full(groups, E), counts
    sets, counters = np.zeros((_SETS, words), np.int32), new_counters(words)
    _test_the_others(sets, counters, evidence, ladder, corners, counting)

    status, floor = np.empty(groups, np.int64), B if alike[MTOL_A:FX].sum() else A
    for group in range(groups):
        if _has(sets, _BLOCKED, group) or is_active(blocking, mvtol[group]):
            status[group] = E
        elif _has(sets, _UNCONVERGED, group) or alike[UNCONVERGED]:
            status[group] = D
        else:
            status[group] = B if _has(sets, _NOT_STRICT, group) else floor
    return status, counts_of(counters, alike, groups) if counting else counts
