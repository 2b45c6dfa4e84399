"""Whole paths as tables, and back: enough to judge them again with no solver."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from engine.controls import TOLERANCE_SET
from engine.measurement import Claim, Iterate, Measurement, Structure, Total
from sweep.store.schema import TEXT

_REALS, _INDICES, _NAMES = pa.list_(pa.float64()), pa.list_(pa.int64()), pa.list_(pa.string())
_ITERATE = {"x": _REALS, "duals": _REALS} | dict.fromkeys(
    ("objective", "infeasibility", "kkt"), pa.float64()
)
_MEASUREMENT = (
    {"iteration": pa.int64()}
    | dict.fromkeys(("assumed", "step", "pressure", "effect", "error", "total"), _REALS)
    | {"held": pa.list_(pa.bool_()), "lp_solves": pa.int64(), "lp_iterations": pa.int64()}
    | dict.fromkeys(("step_bound", "penalty", "seconds"), pa.float64())
    | {"claimed": pa.bool_()}
)
ATTRIBUTES = {"pressure": "step_bound_multipliers"}
"""The stored columns of a measurement whose attribute has another name."""
_STRUCTURE = (
    {"sense": pa.float64(), "variable_names": _NAMES, "row_names": _NAMES}
    | dict.fromkeys(("nonlinear", "term_rows", "term_starts", "terms"), _INDICES)
    | {"given_bounds": _REALS, "tolerance_sets": _REALS}
)
_FOREIGN = {"measures": _REALS, "claim": pa.string()}
"""These, and a path's `tolerances`, are null unless its solver has them. A claim is JSON."""
_TOTAL = {"lp_solves": pa.int64(), "lp_iterations": pa.int64(), "seconds": pa.float64()}
_IDENTITY = {"model": TEXT, "path": TEXT}
MEASUREMENTS = pa.schema(_IDENTITY | _MEASUREMENT | _ITERATE | _FOREIGN)
PATHS = pa.schema(
    _IDENTITY | {"ending": pa.string()} | _TOTAL | _STRUCTURE | _ITERATE | {"tolerances": _NAMES}
)
"""A row per path, with its start. `ending` and the total work are null if every run stopped before
the path did."""


@dataclass(frozen=True)
class Recording:
    structure: Structure
    start: Iterate
    measurements: Sequence[Measurement]
    ending: str | None
    total: Total | None = None

    def __iter__(self) -> Iterator[Measurement]:
        return iter(self.measurements)


def tables_of(model: str, path: str, recording: Recording) -> dict[str, pa.Table]:
    identity = {"model": model, "path": path}
    structure = _values(recording.structure)
    structure["tolerance_sets"] = recording.structure.tolerance_sets.ravel()
    structure["tolerances"] = recording.structure.tolerances or None
    head = identity | {"ending": recording.ending} | structure | _values(recording.start)
    head |= _values(recording.total) if recording.total else {}
    rows = [
        identity
        | {name: getattr(each, ATTRIBUTES.get(name, name)) for name in _MEASUREMENT}
        | _values(each.actual)
        | {"measures": each.measures, "claim": each.claim and json.dumps(_values(each.claim))}
        for each in recording
    ]
    return {
        "paths": pa.Table.from_pylist([head], PATHS),
        "measurements": pa.Table.from_pylist(rows, MEASUREMENTS),
    }


def recordings_of(paths: pa.Table, measurements: pa.Table) -> dict[str, Recording]:
    """One model's recordings, by the id of their path."""
    by_path: dict[str, list[Measurement]] = {}
    for row in _rows(measurements):
        values = {ATTRIBUTES.get(name, name): row[name] for name in _MEASUREMENT if name in row}
        if len(measures := row.get("measures", ())):
            values["measures"] = measures
        if claim := row.get("claim"):
            values["claim"] = Claim(**json.loads(claim))
        by_path.setdefault(row["path"], []).append(Measurement(actual=_iterate(row), **values))
    recordings = {}
    for row in _rows(paths):
        values = {name: row[name] for name in _STRUCTURE}
        values["tolerance_sets"] = row["tolerance_sets"].reshape(-1, len(TOLERANCE_SET))
        values["tolerances"] = tuple(row.get("tolerances") or ())
        walked = sorted(by_path.get(row["path"], []), key=lambda each: each.iteration)
        recordings[row["path"]] = Recording(
            structure=Structure(**values),
            start=_iterate(row),
            measurements=walked,
            ending=row["ending"],
            total=_total(row),
        )
    return recordings


def _values(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _total(row: dict[str, Any]) -> Total | None:
    return None if row.get("lp_solves") is None else Total(**{name: row[name] for name in _TOTAL})


def _iterate(row: dict[str, Any]) -> Iterate:
    return Iterate(**{name: row[name] for name in _ITERATE})


def _rows(table: pa.Table) -> Iterator[dict[str, Any]]:
    columns = {}
    for name in table.column_names:
        column = table[name].combine_chunks()
        if pa.types.is_list(column.type) and column.type != _NAMES and len(column):
            ends = column.offsets.to_numpy()
            flat = np.array(column.flatten().to_numpy(zero_copy_only=False))
            columns[name] = np.split(flat, ends[1:-1] - ends[0])
        else:
            columns[name] = column.to_pylist()
    for values in zip(*columns.values(), strict=True):
        yield dict(zip(columns, values, strict=True))
