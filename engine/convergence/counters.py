"""Count in every group at once, from sets of groups."""

from typing import NamedTuple

import numpy as np

from engine.convergence.ladder import WORD
from engine.support.arrays import Codes, Indices
from engine.support.kernel import helper, lean

_DIGITS = 32


class Counters(NamedTuple):
    """Carry-save adders, one per code."""

    digits: Codes
    """Per code and binary digit, a set of sums, and a set that waits while that digit of `added`
    is 1. So a carry goes on only every second time."""
    added: Indices
    """Per code, the number of sets so far."""


@helper
def new_counters(codes: int, words: int) -> Counters:
    return Counters(np.zeros((codes * _DIGITS * 2, words), np.int32), np.zeros(codes, np.int64))


@lean
def count(counters: Counters, code: int, sets: Codes, which: int) -> None:
    """Count one for each group in a set, which is used up."""
    digits, sums, waiting = counters.digits, code * _DIGITS * 2, counters.added[code]
    while waiting & 1:
        for word in range(sets.shape[1]):
            first, second, third = digits[sums, word], digits[sums + 1, word], sets[which, word]
            digits[sums, word] = first ^ second ^ third
            sets[which, word] = (first & second) | (third & (first ^ second))
        sums, waiting = sums + 2, waiting >> 1
    for word in range(sets.shape[1]):
        digits[sums + 1, word] = sets[which, word]
    counters.added[code] += 1


@helper
def counts_of(counters: Counters, alike: Indices, groups: int) -> Codes:
    """A row per code and a column per group, with what is `alike` in all of them."""
    digits, added = counters
    counts, by_bit = np.empty((len(alike), groups), np.int32), np.zeros(groups + WORD, np.int32)
    for code in range(len(alike)):
        digit = 0
        while added[code] >> digit:
            sums, waits = (code * _DIGITS + digit) * 2, added[code] >> digit & 1
            for word in range(digits.shape[1]):
                first, second = digits[sums, word], digits[sums + 1, word]
                for bit in range(WORD):
                    ones = (first >> bit & 1) + (second >> bit & waits)
                    by_bit[word * WORD + bit] += ones << digit
            digit += 1
        for group in range(groups):
            counts[code, group], by_bit[group] = alike[code] + by_bit[group], 0
    return counts
