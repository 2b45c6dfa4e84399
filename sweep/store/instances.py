"""The arguments of a family's instances, as a table to join with `runs`."""

import json

import pyarrow as pa

from sweep.store.folder import Folder
from sweep.store.parquet import write_table
from sweep.store.snapshot import Manifest

INSTANCES = "instances.parquet"
_OWN = ("model", "family")


def instances_of(manifest: Manifest) -> pa.Table:
    models = manifest.models
    arguments = [json.loads(each.arguments) for each in models.values()]
    columns = {
        "model": pa.array(models, pa.string()),
        "family": pa.array([each.family for each in models.values()], pa.string()),
    }
    for name in sorted(set().union(*arguments)):
        column = f"{name}_argument" if name in _OWN else name
        columns[column] = _column([each.get(name) for each in arguments])
    return pa.table(columns)


def write_instances(folder: Folder, manifest: Manifest) -> None:
    if any(each.family for each in manifest.models.values()):
        write_table(folder, INSTANCES, instances_of(manifest))
    else:
        folder.delete(INSTANCES)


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
