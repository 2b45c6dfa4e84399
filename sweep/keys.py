"""Find and collect 64-bit keys, at a cost per key that hardly depends on how many there are."""

import numpy as np
from numpy.typing import NDArray

from engine.support.arrays import Indices

_Keys = NDArray[np.uint64]
_STRETCH = np.arange(128)


class SortedKeys:
    """Distinct keys in order. Keys are hashes, so their first bits tell nearly where they stand,
    which saves a binary search and its misses of the processor's cache."""

    def __init__(self, keys: _Keys) -> None:
        self.keys = keys
        bits = len(keys).bit_length() + 1
        self._shift = np.uint64(64 - bits)
        self._starts = np.zeros(2**bits + 1, dtype=np.int32 if bits <= 32 else np.int64)
        np.add.at(self._starts, self._buckets(keys) + 1, self._starts.dtype.type(1))
        self._starts.cumsum(out=self._starts)

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, wanted: _Keys) -> Indices:
        """The index of each wanted key, or −1."""
        if not len(keys := self.keys):
            return np.full(len(wanted), -1)
        places = self._starts.take(self._buckets(wanted)).astype(np.int64)
        found = keys.take(places, mode="clip")
        behind = np.flatnonzero(found < wanted)
        for _ in range(2):
            places[behind] = further = places[behind] + 1
            found[behind] = there = keys.take(further, mode="clip")
            behind = behind[there < wanted[behind]]
        places[behind] = further = keys.searchsorted(wanted[behind])
        found[behind] = keys.take(further, mode="clip")
        places[found != wanted] = -1
        return places

    def _buckets(self, keys: _Keys) -> Indices:
        return (keys >> self._shift).view(np.int64)


class RecurringKeys:
    """Gives each of some keys a *slot*, in the order in which they are first met.

    Every model's runs list the settings in much the same order. So one key is searched for in each
    stretch, and the others are guessed and checked. This, and any array that is kept by slot, then
    goes through memory in sequence, and is as quick for a million settings as for a thousand.
    """

    def __init__(self, known: SortedKeys) -> None:
        self._known, self._count = known, 0
        self._keys = np.zeros(len(known), dtype=np.uint64)
        # The last entry of each is for a key that is not known.
        self._slots: Indices = np.full(len(known) + 1, -1)
        self._places: Indices = np.full(len(known) + 1, -1)

    @property
    def slot_of(self) -> Indices:
        """For each known key its slot, or −1 if it has not been met."""
        return self._slots[:-1]

    def find(self, keys: _Keys) -> Indices:
        """As `SortedKeys.find`."""
        return self._places[self.slots(keys)]

    def slots(self, keys: _Keys) -> Indices:
        """The slot of each key, or −1 if it is not known."""
        if not self._count:
            return self._searched(keys)
        firsts = self._slots[self._known.find(keys[:: len(_STRETCH)])]
        slots: Indices = np.add.outer(firsts, _STRETCH).ravel()[: len(keys)]
        slots.clip(0, self._count - 1, out=slots)
        if len(wrong := np.flatnonzero(self._keys[slots] != keys)):
            slots[wrong] = self._searched(keys[wrong])
        return slots

    def _searched(self, keys: _Keys) -> Indices:
        places = self._known.find(keys)
        if len(new := places[(self._slots[places] < 0) & (places >= 0)]):
            self._slots[new] = marks = np.arange(len(new))
            new = new[self._slots[new] == marks]  # one of each
            slots = self._count + np.arange(len(new))
            self._slots[new], self._places[slots] = slots, new
            self._keys[slots] = self._known.keys[new]
            self._count += len(new)
        return self._slots[places]


class DistinctKeys:
    """A growing set. New keys wait until they are as many as the old, so few sorts are needed."""

    def __init__(self) -> None:
        self._known = SortedKeys(np.zeros(0, dtype=np.uint64))
        self._waiting: list[_Keys] = []
        self._count = 0

    def add(self, keys: _Keys) -> None:
        if len(new := keys[self._known.find(keys) < 0]):
            self._waiting.append(new)
            self._count += len(new)
        if self._count > len(self._known):
            self.in_order()

    def in_order(self) -> SortedKeys:
        if self._waiting:
            keys = np.sort(np.concatenate([self._known.keys, *self._waiting]))
            self._known = SortedKeys(keys[np.append(True, keys[1:] != keys[:-1])])
            self._waiting, self._count = [], 0
        return self._known
