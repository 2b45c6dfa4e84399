"""Convert Arrow columns to NumPy arrays."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.support.arrays import Flags, Floats, Indices
from sweep.spec.options import UNSET, Option

Column: TypeAlias = pa.Array | pa.ChunkedArray


def as_floats(column: Column) -> Floats:
    """The column as floats, with NaN for null."""
    if column.null_count and not pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False), dtype=np.float64)


def work_in(runs: pa.RecordBatch | pa.Table, column: str) -> Floats:
    """Time counts in milliseconds, so that a geometric mean's shift suits it as it does ticks."""
    return as_floats(runs[column]) * (1000 if column == "seconds" else 1)


def as_numbers(option: Option, column: pa.Array) -> Floats:
    """An option's column, as `Settings` hold it."""
    if not option.is_text:
        return np.nan_to_num(as_floats(column), nan=UNSET)
    coded = column.dictionary_encode()
    numbers = np.array([*map(option.number, coded.dictionary.to_pylist()), UNSET])
    return np.asarray(numbers.take(coded.indices.fill_null(-1).to_numpy()))


def is_true(column: Column) -> Flags:
    """A column of flags, with false for null."""
    filled = column.fill_null(False) if column.null_count else column
    return np.asarray(filled.to_numpy(zero_copy_only=False))


def is_in(column: Column, *words: str) -> Flags:
    """For each value, whether it is one of the words."""
    return by_word(column, lambda texts: _indices_in(texts, words) >= 0, False)


def indices_in(column: Column, words: list[str] | tuple[str, ...]) -> Indices:
    """For each value, its index among the words, or −1 if it is not one of them."""
    return by_word(column, lambda texts: _indices_in(texts, words), -1)


class Numbering:
    """As `indices_in`, for a long list that is used again: a call costs nothing per word."""

    def __init__(self, words: Sequence[str]) -> None:
        self._numbers = {word: number for number, word in enumerate(words)}

    def __call__(self, column: pa.Array) -> Indices:
        def numbers(texts: Column) -> Indices:
            return np.array([self._numbers.get(text, -1) for text in texts.to_pylist()], np.int64)

        return by_word(column.dictionary_encode(), numbers, -1)


def by_word(column: Column, convert: Callable[[Column], np.ndarray], null: int) -> np.ndarray:
    """Convert a column of text. Of a dictionary, each entry is converted just once."""
    if not isinstance(column, pa.DictionaryArray):
        return convert(column)
    values, codes = np.append(convert(column.dictionary), null), column.indices
    return np.asarray(values.take((codes.fill_null(-1) if codes.null_count else codes).to_numpy()))


def _indices_in(texts: Column, words: Sequence[str]) -> Indices:
    places = pc.index_in(texts, pa.array(words, pa.string())).fill_null(-1)
    return np.asarray(places.to_numpy(), dtype=np.int64)
