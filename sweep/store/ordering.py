"""Sort a dataset in little more memory than it takes."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.store.schema import keys_of

KEYS = {
    "runs": ["model", "setting"],
    "traces": ["model", "setting", "iteration"],
    "points": ["model", "path", "iteration"],
}
_CHUNK_ROWS = 2**18


def in_order(batches: Iterable[pa.RecordBatch], keys: list[str]) -> list[pa.Table]:
    """The rows by model, id and iteration, in pieces whose text stays far below Arrow's 2 GiB."""
    by_model: dict[str, list[pa.RecordBatch]] = defaultdict(list)
    for batch in batches:
        models = batch["model"].dictionary_encode()
        numbers = models.indices.to_numpy()
        order = np.argsort(numbers, kind="stable")
        places = np.split(order, np.cumsum(np.bincount(numbers))[:-1])
        for model, own in zip(models.dictionary.to_pylist(), places, strict=True):
            by_model[model].append(batch if len(own) == batch.num_rows else batch.take(own))
    return [piece for model in sorted(by_model) for piece in _sorted(by_model.pop(model), keys)]


def _sorted(batches: list[pa.RecordBatch], keys: list[str]) -> list[pa.Table]:
    """One model's rows, a column at a time."""
    ranks = [np.concatenate([keys_of(batch[keys[1]]) for batch in batches])]
    ranks += [np.concatenate([batch[key].to_numpy() for batch in batches]) for key in keys[2:]]
    order, layout = np.lexsort(ranks[::-1]), batches[0].schema
    columns = dict(zip(layout.names, pa.Table.from_batches(batches).columns, strict=True))
    batches.clear()
    chunks = np.split(order, range(_CHUNK_ROWS, len(order), _CHUNK_ROWS))
    pieces: list[list[pa.Array]] = [[] for _ in chunks]
    for field in layout:
        column = columns.pop(field.name)
        whole = (
            pc.dictionary_encode(column) if field.type == pa.string() else column
        ).combine_chunks()
        for piece, chunk in zip(pieces, chunks, strict=True):
            piece.append(whole.take(chunk).cast(field.type))
    return [pa.Table.from_arrays(piece, schema=layout) for piece in pieces]
