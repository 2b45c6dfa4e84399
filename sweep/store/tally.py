"""What stays the same however some rows are sorted, compressed or divided among files."""

import zlib
from typing import Self

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from sweep.spec.ids import mixed
from sweep.store.digests import words_of


class Tally(BaseModel, frozen=True):
    rows: int = 0
    checksum: int = 0
    """Over every value, with its column's name and the rest of its row. It is stored."""

    @classmethod
    def of(cls, rows: pa.RecordBatch) -> Self:
        digests = np.zeros(rows.num_rows, dtype=np.uint64)
        salts = mixed(
            np.array([zlib.crc32(name.encode()) for name in rows.schema.names], np.uint64)
        )
        for salt, column in zip(salts | np.uint64(1), rows.columns, strict=True):
            words = words_of(column)
            if pa.types.is_floating(column.type):  # other writers keep neither -0 nor a NaN's bits
                numbers = words.view(np.float64)
                words = np.where(numbers == numbers, numbers + 0.0, np.nan).view(np.uint64)
                words ^= words >> 32
            digests += words * salt
        digests += salts.sum()
        return cls(rows=rows.num_rows, checksum=int(mixed(digests).sum()))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(rows=self.rows + other.rows, checksum=(self.checksum + other.checksum) % 2**64)
