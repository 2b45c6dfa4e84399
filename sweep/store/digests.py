"""64 bits that stand for a row's values. Tallies are made of them, so they never change."""

import zlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from engine.support.arrays import Indices
from sweep.spec.ids import Keys, mixed

_NULL = np.uint64(0x9E3779B97F4A7C15)


class Lookup:
    """Where each key first stands in an array, or −1."""

    def __init__(self, keys: Keys) -> None:
        self._keys, self._places = np.unique(keys, return_index=True)

    def __call__(self, wanted: Keys) -> Indices:
        if not len(self._keys):
            return np.full(len(wanted), -1)
        at = np.minimum(self._keys.searchsorted(wanted), len(self._keys) - 1)
        return np.where(self._keys[at] == wanted, self._places[at], -1)


def row_digests(rows: pa.RecordBatch, columns: Iterable[str]) -> Keys:
    """Each step is one to one, so rows that differ in a single number never share a digest."""
    digests = np.full(rows.num_rows, _NULL)
    for name in columns:
        digests = mixed(digests + words_of(rows[name]))
    return digests


def words_of(column: pa.Array) -> Keys:
    """A number's own bits, or a digest of any other value."""
    kind = column.type
    if column.null_count == len(column):
        return np.full(len(column), _NULL)
    if pa.types.is_string(kind) or pa.types.is_binary(kind) or pa.types.is_dictionary(kind):
        coded = column.dictionary_encode()
        texts = coded.dictionary.cast(pa.binary()).to_numpy(zero_copy_only=False)
        high, low = (
            np.fromiter(map(each, texts), np.uint64) for each in (zlib.adler32, zlib.crc32)
        )
        hashes = high << 32 | low
        return np.asarray(np.append(hashes, _NULL).take(coded.indices.fill_null(-1).to_numpy()))
    if column.null_count:
        words, valid = np.full(len(column), _NULL), column.is_valid()
        words[valid.to_numpy(zero_copy_only=False)] = words_of(column.filter(valid))
        return words
    if pa.types.is_list(kind):
        return _of_lists(column)
    wide = np.float64 if pa.types.is_floating(kind) else np.int64
    return np.asarray(column.to_numpy(zero_copy_only=False), wide).view(np.uint64)


def _of_lists(column: pa.Array) -> Keys:
    """The sum over a list's entries, each mixed with its place."""
    offsets = column.offsets.to_numpy().astype(np.int64)
    offsets -= offsets[0]
    places = np.arange(1, offsets[-1] + 1) - np.repeat(offsets[:-1], np.diff(offsets))
    entries = mixed(mixed(places.view(np.uint64)) + words_of(column.flatten()))
    return np.asarray(np.diff(np.append(np.uint64(0), entries.cumsum())[offsets]))
