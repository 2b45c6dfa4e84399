"""Count codes in every group at once, from sets of groups."""

from typing import NamedTuple

import numpy as np

from engine.convergence.ladder import WORD
from engine.convergence.variables import CTOL, FX, UNCONVERGED, USER
from engine.support.arrays import Codes, Indices
from engine.support.kernel import helper
from engine.support.lean import lean

_DIGITS = 32


class Counters(NamedTuple):
    """For each code from 1 to 9, how many variables have it or a lower one that is not 0."""

    digits: Codes
    """Carry-save adders. Per code and binary digit there is a set of sums, and a set that waits
    while that digit of `added` is 1. So a carry goes on only every second time."""
    added: Indices
    """Per code, the number of sets so far."""
    at_worst: Indices
    """Per code, the variables that count in every group from that code on; FX for unconverged."""


@helper
def new_counters(words: int) -> Counters:
    digits = np.zeros((FX * _DIGITS * 2, words), np.int32)
    return Counters(digits, np.zeros(FX, np.int64), np.zeros(FX + 1, np.int64))


@lean
def count(counters: Counters, sets: Codes, code: int) -> None:
    """Count one for each group in the set `code`, which is used up."""
    digits, sums, waiting = counters.digits, code * _DIGITS * 2, counters.added[code]
    while waiting & 1:
        for word in range(sets.shape[1]):
            first, second, third = digits[sums, word], digits[sums + 1, word], sets[code, word]
            digits[sums, word] = first ^ second ^ third
            sets[code, word] = (first & second) | (third & (first ^ second))
        sums, waiting = sums + 2, waiting >> 1
    for word in range(sets.shape[1]):
        digits[sums + 1, word] = sets[code, word]
    counters.added[code] += 1


@helper
def counts_of(counters: Counters, alike: Indices, groups: int) -> Codes:
    """A row per code and a column per group, with the variables that are `alike` in all."""
    digits, added, at_worst = counters
    counts, everywhere = np.zeros((USER + 1, groups), np.int32), 0
    lower, reached = np.zeros(groups, np.int32), np.zeros((digits.shape[1], WORD), np.int32)
    for code in range(CTOL, FX):
        everywhere += at_worst[code]
        digit = 0
        while added[code] >> digit:
            sums, waits = (code * _DIGITS + digit) * 2, added[code] >> digit & 1
            for word in range(len(reached)):
                first, second = digits[sums, word], digits[sums + 1, word]
                for bit in range(WORD):
                    reached[word, bit] += ((first >> bit & 1) + (second >> bit & waits)) << digit
            digit += 1
        flat, same = reached.reshape(-1), alike[code]
        for group in range(groups):
            here, flat[group] = everywhere + flat[group], 0
            counts[code, group], lower[group] = same + here - lower[group], here
    for group in range(groups):
        counts[UNCONVERGED, group] = alike[UNCONVERGED] + everywhere + at_worst[FX] - lower[group]
        counts[FX, group] = alike[FX]
    return counts
