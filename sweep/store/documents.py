"""settings.csv, with the ids of the last spec's settings, and instances.parquet."""

import json
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from engine.support.errors import InputError
from sweep.spec.ids import Keys
from sweep.store.reader import Reader
from sweep.store.snapshot import SETTINGS, Description

_OWN = ("model", "family")


def settings_csv(keys: Keys) -> bytes:
    return b"setting\n" + np.unique(keys).astype(">u8").tobytes().hex("\n", 8).encode() + b"\n"


def settings_in(reader: Reader) -> Keys | None:
    """The sorted keys in settings.csv, if the folder has one."""
    if (content := reader.document(SETTINGS)) is None:
        return None
    with suppress(ValueError):
        if len(keys := np.frombuffer(bytes.fromhex(content.partition(b"\n")[2].decode()), ">u8")):
            return np.sort(keys.astype(np.uint64))
    raise InputError(f"{reader.folder.shown(SETTINGS)}: damaged; run the spec again")


def instances_of(snapshot: Description) -> pa.Table:
    """The arguments of the families' instances, as a table to join with `runs`."""
    models = snapshot.models
    arguments = [json.loads(each.arguments) for each in models.values()]
    columns = {
        "model": pa.array(models, pa.string()),
        "family": pa.array([each.family for each in models.values()], pa.string()),
    }
    for name in sorted(set().union(*arguments)):
        column = f"{name}_argument" if name in _OWN else name
        columns[column] = _column([each.get(name) for each in arguments])
    return pa.table(columns)


def instances_file(snapshot: Description) -> bytes | None:
    """As Parquet, if there are any families."""
    if not any(each.family for each in snapshot.models.values()):
        return None
    sink = pa.BufferOutputStream()
    pq.write_table(instances_of(snapshot), sink, compression="zstd", store_schema=False)
    return bytes(sink.getvalue())


def _column(values: list[object]) -> pa.Array:
    """Values of one plain type keep it. Lists, tables and mixtures become text."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds in ({bool}, {str}):
        try:
            return pa.array(values)
        except (OverflowError, pa.ArrowInvalid):
            pass
    texts = (each if each is None or isinstance(each, str) else json.dumps(each) for each in values)
    return pa.array(texts, pa.string())
