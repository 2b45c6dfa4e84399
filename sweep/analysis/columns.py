"""Convert Arrow columns to NumPy arrays."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags, Floats, Indices

Column: TypeAlias = pa.Array | pa.ChunkedArray


def as_floats(column: Column) -> Floats:
    """The column as floats, with NaN for null."""
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))


def is_in(column: Column, *words: str) -> Flags:
    """For each value, whether it is one of the words."""
    return np.asarray(pc.is_in(column, pa.array(words)).to_numpy(zero_copy_only=False))


def indices_in(column: Column, words: list[str] | tuple[str, ...]) -> Indices:
    """For each value, its index among the words, or −1 if it is not one of them."""
    places = pc.index_in(column, pa.array(words, pa.string())).fill_null(-1)
    return np.asarray(places.to_numpy(), dtype=np.int64)
