"""The columns of `runs` and `traces`, each with its type and meaning."""

from binascii import unhexlify
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from engine.controls import CONTROLS, ORDINARY_CONTROLS
from engine.controls.domains import Count, Mask, Switch
from engine.convergence.names import CODE_NAMES
from sweep.spec.ids import ENGINE, Keys

FAILED = "failed"
"""The `stop` of a run whose model raised, crashed or hung."""
LABELS = ("accurate", "too_early", "infeasible_claim", "not_converged", "unjudged")

TEXT = pa.dictionary(pa.int32(), pa.string())
"""How repeated text travels. In the files it is a plain string."""
_REAL, _WHOLE, _FLAG = pa.float64(), pa.int64(), pa.bool_()

Described = dict[str, tuple[Any, str]]

_IDENTITY: Described = {
    "model": (TEXT, "The model's name."),
    "setting": (TEXT, "An id computed from the solver and the values of the controls."),
}
RUN_COLUMNS: Described = _IDENTITY | {
    "path": (TEXT, "The same from the solver and path controls. Its runs share their iterates."),
    "solver": (TEXT, f"Whose iterates they are; `{ENGINE}` is the engine."),
    "stop": (TEXT, f"Why the run ended; `{FAILED}` if the model raised, crashed or hung."),
    "status": (TEXT, "Status of the point returned, `a` to `e`."),
    "converged": (_FLAG, "A stop test ended the run, at a feasible point."),
    "feasible": (_FLAG, "The point meets `validationtarget_r`."),
    "optimal": (_FLAG, "The point meets `validationtarget_k`."),
    "maximize": (_FLAG, "The model's sense."),
    "objective": (_REAL, "In the model's own sense."),
    "infeasibility": (_REAL, "Largest relative violation."),
    "kkt": (_REAL, "Scaled first-order residual."),
    "iterations": (_WHOLE, "Iterations made; of an executable, as its log counts them."),
    "returned_iteration": (_WHOLE, "The iteration whose point is returned; 0 is the start."),
    "lp_solves": (_WHOLE, "LPs solved for the run, with retries and any that failed at its end."),
    "lp_iterations": (_WHOLE, "Simplex pivots in those LPs."),
    "seconds": (_REAL, "Time on the path; loading and judging left out."),
    "ticks": (_REAL, "Counted work that tracks that time: about a millisecond each."),
    "error": (TEXT, "What went wrong, in a failed run."),
    "reference": (_REAL, "The best known objective, where there is one."),
    "reference_gap": (_REAL, "How much worse the objective is, over max(1, abs(reference))."),
    "label": (TEXT, "With `labels`: " + ", ".join(f"`{label}`" for label in LABELS) + "."),
    "path_best": (
        _REAL,
        "With `labels`: the best feasible objective of the path, or its evidence.",
    ),
    "path_ticks": (_REAL, "With `labels`: the ticks that following the path to its end took."),
    "perfect_iterations": (_WHOLE, "With `labels`: the path's earliest accurate iteration."),
    "perfect_lp_solves": (_WHOLE, "With `labels`: LPs up to that iteration."),
    "perfect_lp_iterations": (_WHOLE, "With `labels`: pivots up to that iteration."),
    "perfect_ticks": (_REAL, "With `labels`: ticks up to that iteration."),
    "wasted_iterations": (_WHOLE, "With `labels`: iterations made after that one."),
}
CLAIM_COLUMNS: Described = {
    "claim": (TEXT, "One of solved, solved?, infeasible, unbounded, limit, failure and unknown."),
    "claim_code": (_WHOLE, "The number in the `.sol` file that this word stands for."),
    "message": (TEXT, "The message in the `.sol` file."),
    "log": (TEXT, "What the solver printed: the first 8 kB and the last 24 kB."),
}
"""Those of `runs` in a folder with an executable."""
PATH_COLUMNS: Described = {
    "objective": (_REAL, "At the actual point, in the model's own sense."),
    "infeasibility": (_REAL, "At the actual point."),
    "kkt": (_REAL, "At the actual point."),
    "step": (_REAL, "Largest abs(δ) of a nonlinear variable."),
    "relative_step": (_REAL, "Largest abs(δ) / max(1, abs(x0))."),
    "step_bound": (_REAL, "Largest step bound in force, over its variable's size; else infinity."),
    "penalty": (_REAL, "Cost of a unit of scaled violation in the LP."),
    "lp_solves": (_WHOLE, "LPs solved so far."),
    "lp_iterations": (_WHOLE, "Simplex pivots so far."),
}
VERDICT_COLUMNS: Described = {
    **{
        f"count_{name}": (pa.int32(), f"Variables with code {code}{'+' * (name == 'user')}.")
        for code, name in enumerate(CODE_NAMES)
    },
    "active_step_bounds": (pa.int32(), "Variables on an active step bound."),
    "status": (TEXT, "Status of the iteration, `a` to `e`."),
    "saved": (_FLAG, "WTOL saved this iteration."),
    "proposal": (TEXT, "The test that proposed a stop here, if any."),
    "vetoed": (_FLAG, "The proposal was vetoed."),
    "restored": (_FLAG, "WTOL restored its saved iteration here."),
}
TRACE_COLUMNS: Described = (
    _IDENTITY
    | {"iteration": (pa.int32(), "From 1.")}
    | PATH_COLUMNS
    | VERDICT_COLUMNS
    | {"seconds": (_REAL, "Time on the path so far.")}
)
CONTROL_TYPES = {
    name: {Count: _WHOLE, Mask: _WHOLE, Switch: _FLAG}.get(type(control.domain), _REAL)
    for name, control in CONTROLS.items()
}


OPTION_TYPES = {"whole": _WHOLE, "flag": _FLAG, "text": TEXT, "mixed": TEXT}
OPTION_TYPES |= dict.fromkeys(("real", "number"), _REAL)


class FurtherColumns(NamedTuple):
    """The names and types of those that a folder has only once a spec calls for them."""

    runs: tuple[tuple[str, Any], ...] = ()
    """Expert controls, other solvers' options, and what executables tell."""
    traces: tuple[tuple[str, Any], ...] = ()
    """Other solvers' measures."""


@cache
def runs_layout(further: FurtherColumns) -> pa.Schema:
    controls = {name: CONTROL_TYPES[name] for name in ORDINARY_CONTROLS}
    usual = {name: kind for name, (kind, _) in RUN_COLUMNS.items()} | controls
    return pa.schema(usual | dict(further.runs))


@cache
def traces_layout(further: FurtherColumns) -> pa.Schema:
    usual = {name: kind for name, (kind, _) in TRACE_COLUMNS.items()}
    return pa.schema(usual | dict(further.traces))


RUNS, TRACES = runs_layout(FurtherColumns()), traces_layout(FurtherColumns())
POINTS = pa.schema(
    {
        "model": TEXT,
        "path": TEXT,
        "iteration": _WHOLE,
        "x": pa.list_(_REAL),
        "duals": pa.list_(_REAL),
    }
)


def with_columns(runs: Any, names: Sequence[str], defaults: Mapping[str, float]) -> Any:
    """These columns of a table or batch of runs. A control that it lacks was at its default, the
    solver was the engine, and any other column is null."""
    present, types = set(runs.column_names), _TYPES["runs"]
    for name in (name for name in names if name not in present and name in types):
        value = pa.scalar(ENGINE if name == "solver" else defaults.get(name)).cast(types[name])
        runs = runs.append_column(name, pa.repeat(value, runs.num_rows))
    runs = runs.select(names)
    if all(field.nullable for field in runs.schema):
        return runs
    return runs.from_arrays(runs.columns, names=list(names))  # DuckDB writes some as `not null`


def ids_of(keys: Keys) -> pa.Array:
    """Keys as 16 hexadecimal digits."""
    digits = pa.py_buffer(keys.astype(">u8").tobytes().hex().encode())
    offsets = pa.py_buffer(np.arange(0, 16 * len(keys) + 1, 16, dtype=np.int32))
    return pa.StringArray.from_buffers(len(keys), offsets, digits)


def keys_of(ids: pa.Array | pa.ChunkedArray) -> Keys:
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.combine_chunks()
    if not len(ids):
        return np.zeros(0, dtype=np.uint64)
    if pa.types.is_dictionary(ids.type) and len(ids.dictionary) <= len(ids):
        return np.asarray(keys_of(ids.dictionary).take(ids.indices.to_numpy()))
    fixed = ids.cast(pa.string()).cast(pa.binary(16))
    digits = fixed.buffers()[1].slice(16 * fixed.offset, 16 * len(fixed))
    return np.frombuffer(unhexlify(digits), dtype=">u8").astype(np.uint64)


def plain(table: pa.Table) -> pa.Table:
    """A table with the types that it has in a file."""
    fields = [
        field.with_type(pa.string()) if field.type == TEXT else field for field in table.schema
    ]
    return table.cast(pa.schema(fields))


LAYOUTS = {
    name: plain(layout.empty_table()).schema
    for name, layout in (("runs", RUNS), ("traces", TRACES), ("points", POINTS))
}
"""The columns that every file of a dataset is written with."""
_TYPES = {name: {each.name: each.type for each in layout} for name, layout in LAYOUTS.items()}
_TYPES["runs"] |= CONTROL_TYPES | {"claim": pa.string()}


def has_right_types(dataset: str, found: pa.Schema) -> bool:
    """Whether each column that the dataset is known to have is of its usual type."""
    return all(_TYPES.get(dataset, {}).get(each.name, each.type) == each.type for each in found)
