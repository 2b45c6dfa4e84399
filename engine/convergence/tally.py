"""The status and the counts of codes for many groups, without a code per variable and group.

A variable that has the same code under the loosest tolerances as under the tightest has it in every
group. For each of the others, the tests are applied to sets of groups, a word at a time.
"""

import numpy as np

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
from engine.support.kernel import helper, kernel

# Set k, below FX, has the groups in which the variable at hand has a code from 1 to k.
_BY_TERM, _BY_STOL, _INACTIVE = range(FX, FX + 3)
# Over all variables: the groups in which one is not strict, is unconverged, and is so in an active
# row.
_NOT_STRICT, _UNCONVERGED, _BLOCKED, _SETS = range(FX + 3, FX + 7)
_DIGITS = 32
"""Binary digits of a count."""


@helper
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


@helper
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


@helper
def _count(counters: Codes, added: Indices, sets: Codes, code: int) -> None:
    """Count one for each group in a code's set, which is used up.

    These are carry-save adders: each binary digit has a set of sums, and a set that waits while
    that digit of `added` is 1. So a carry goes on only every second time.
    """
    sums, waiting = code * 2 * _DIGITS, added[code]
    while waiting & 1:
        for word in range(sets.shape[1]):
            first, second, third = counters[sums, word], counters[sums + 1, word], sets[code, word]
            counters[sums, word] = first ^ second ^ third
            sets[code, word] = (first & second) | (third & (first ^ second))
        sums, waiting = sums + 2, waiting >> 1
    for word in range(sets.shape[1]):
        counters[sums + 1, word] = sets[code, word]
    added[code] += 1


@helper
def _read_counts(
    counts: Codes, counters: Codes, added: Indices, alike: Indices, at_worst: Indices
) -> None:
    """A code's count is the difference between how many have it or better, and how many better."""
    groups, words = counts.shape[1], counters.shape[1]
    better, reached = np.zeros(groups, np.int32), np.empty((WORD, words), np.int32)
    for code in range(CTOL, FX):
        reached[:] = at_worst[: code + 1].sum()
        for digit in range(_DIGITS):
            if not added[code] >> digit:
                break
            sums, waits = (code * _DIGITS + digit) * 2, added[code] >> digit & 1
            for bit in range(WORD):
                for word in range(words):
                    ones = counters[sums, word] >> bit & 1
                    ones += counters[sums + 1, word] >> bit & waits
                    reached[bit, word] += ones << digit
        for group in range(groups):
            here = reached[group % WORD, group // WORD]
            counts[code, group], better[group] = alike[code] + here - better[group], here
    undecided = at_worst.sum()
    for group in range(groups):
        counts[UNCONVERGED, group] = alike[UNCONVERGED] + undecided - better[group]
        counts[FX, group] = alike[FX]


@helper
def _has(sets: Codes, which: int, group: int) -> bool:
    return bool(sets[which, group // WORD] >> group % WORD & 1)


@helper
def _fill(sets: Codes, target: int, bits: int) -> None:
    for word in range(sets.shape[1]):
        sets[target, word] = bits


@helper
def _copy(sets: Codes, target: int, source: int) -> None:
    for word in range(sets.shape[1]):
        sets[target, word] = sets[source, word]


@kernel
def tally(
    evidence: Evidence, ladder: Ladder, mvtol: Floats, corners: Codes, counting: bool
) -> tuple[Indices, Codes]:
    """Per group, the status before step bounds and, if `counting`, how many variables have each
    code. `corners` has each variable's codes under the loosest and the tightest tolerances."""
    groups, words = len(mvtol), ladder.table.shape[1]
    alike, blocking = np.zeros(USER + 1, np.int64), -np.inf
    for variable in range(len(corners)):
        if corners[variable, 0] == corners[variable, 1]:
            alike[corners[variable, 0]] += 1
            if corners[variable, 0] == UNCONVERGED:
                dual = largest_dual(evidence.term_starts, evidence.terms, evidence.duals, variable)
                blocking = np.maximum(blocking, dual)
    counts = np.zeros((USER + 1, groups if counting else 0), np.int32)
    if not counting and is_active(blocking, mvtol.max()):
        return np.full(groups, E), counts

    sets = np.zeros((_SETS, words), np.int32)
    counters, added = np.zeros((FX * 2 * _DIGITS, words), np.int32), np.zeros(FX, np.int64)
    at_worst = np.zeros(FX + 1, np.int64)
    for variable in range(len(corners)):
        best, worst = corners[variable, 0], corners[variable, 1]
        if best == worst:
            continue
        worst = FX if worst == UNCONVERGED else worst  # after every test; none of these is held
        _find_sets(sets, evidence, ladder, variable, worst)
        _note_status(sets, evidence, ladder, variable, worst)
        if counting:
            at_worst[worst] += 1
            for code in range(best, worst):
                _count(counters, added, sets, code)

    status, floor = np.empty(groups, np.int64), B if alike[MTOL_A:FX].any() else A
    for group in range(groups):
        if _has(sets, _BLOCKED, group) or is_active(blocking, mvtol[group]):
            status[group] = E
        elif _has(sets, _UNCONVERGED, group) or alike[UNCONVERGED]:
            status[group] = D
        else:
            status[group] = B if _has(sets, _NOT_STRICT, group) else floor
    if counting:
        _read_counts(counts, counters, added, alike, at_worst)
    return status, counts
