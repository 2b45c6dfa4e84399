"""64 bits that stand for some rows' values. Checksums are stored, so none of this may change."""

import zlib
from collections.abc import Iterable
from typing import Self

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from sweep.spec.ids import Keys, mixed

_NULL = np.uint64(0x9E3779B97F4A7C15)


class Checksum(BaseModel, frozen=True):
    """What stays the same however some rows are sorted, compressed or divided among files."""

    rows: int = 0
    value: int = 0
    """A sum over every cell, mixed with its column's name and the rest of its row."""

    @classmethod
    def of(cls, rows: pa.RecordBatch) -> Self:
        digests = np.zeros(rows.num_rows, dtype=np.uint64)
        names = [zlib.crc32(name.encode()) for name in rows.schema.names]
        salts = mixed(np.array(names, np.uint64))
        for salt, column in zip(salts | np.uint64(1), rows.columns, strict=True):
            words = words_of(column)
            if pa.types.is_floating(column.type):  # other writers keep neither -0 nor a NaN's bits
                numbers = words.view(np.float64)
                words = np.where(numbers == numbers, numbers + 0.0, np.nan).view(np.uint64)
                words ^= words >> 32
            digests += words * salt
        digests += salts.sum()
        return cls(rows=rows.num_rows, value=int(mixed(digests).sum()))

    def __add__(self, other: "Checksum") -> "Checksum":
        return Checksum(rows=self.rows + other.rows, value=(self.value + other.value) % 2**64)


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
