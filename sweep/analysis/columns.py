"""Columns of runs as arrays."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags, Floats, Indices

Column: TypeAlias = pa.Array | pa.ChunkedArray


def numbers(column: Column) -> Floats:
    """A column as floats, with NaN for null."""
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))


def among(column: Column, *words: str) -> Flags:
    return np.asarray(pc.is_in(column, pa.array(words)).to_numpy(zero_copy_only=False))


def places_in(column: Column, words: list[str] | tuple[str, ...]) -> Indices:
    """Each value's place among the words, or −1."""
    places = pc.index_in(column, pa.array(words, pa.string())).fill_null(-1)
    return np.asarray(places.to_numpy(), dtype=np.int64)
