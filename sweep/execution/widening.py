"""The columns that a folder has beyond the usual ones. All files of a dataset have the same, since
a glob takes them from the first."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from engine.controls import EXPERT_CONTROLS
from sweep.spec.options import Options
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Source
from sweep.store import schema
from sweep.store.reader import Reader
from sweep.store.schema import FurtherColumns

_DECLARED = {name: kind for name, (kind, _) in schema.CLAIM_COLUMNS.items()}


def further_columns(
    reader: Reader | None, experts: Iterable[str], options: Options, solvers: Sequence[Source]
) -> FurtherColumns:
    """Those that these controls and solvers call for, and those that the folder has."""
    runs, traces = {}, {}
    if reader:
        runs = _beyond(schema.RUNS, reader.layouts("runs").values())
        traces = {name: pa.float64() for name in measure_columns(reader.snapshot.options).values()}
    wanted = {*experts, *runs}
    first = [(name, schema.CONTROL_TYPES[name]) for name in EXPERT_CONTROLS if name in wanted]
    runs |= {name: schema.OPTION_TYPES[each.type] for name, each in options.items()}
    traces |= dict.fromkeys(measure_columns(options).values(), pa.float64())
    for solver in (each for each in solvers if each.is_executable):
        counts = definition_of(solver).counts.keys() - {"iterations"}
        runs |= _DECLARED | {f"{solver.name}.{name}": pa.float64() for name in counts}
    rest = sorted((name, kind) for name, kind in runs.items() if name not in EXPERT_CONTROLS)
    return FurtherColumns((*first, *rest), tuple(sorted(traces.items())))


def measure_columns(options: Options) -> dict[str, str]:
    """For each tolerance, the column of `traces` that has its measure."""
    return {name: f"{each.solver}.{each.measure}" for name, each in options.items() if each.measure}


def stored_layouts(further: FurtherColumns) -> dict[str, pa.Schema]:
    """What the files of `runs` must look like, and those of `traces` if they have any measures."""
    layouts = {"runs": schema.runs_layout(further)}
    layouts |= {"traces": schema.traces_layout(further)} if further.traces else {}
    return {name: schema.plain(each.empty_table()).schema for name, each in layouts.items()}


def fits(found: pa.Schema, layout: pa.Schema) -> bool:
    return bool((found.names, found.types) == (layout.names, layout.types))


def widened(rows: pa.Table, layout: pa.Schema, defaults: Mapping[str, float]) -> pa.Table:
    """An option changes its type only as its solver's runs go, so its column is then empty."""
    for field in (each for each in layout if "." in each.name or each.name in _DECLARED):
        if field.name in rows.column_names and rows[field.name].type != field.type:
            rows = rows.drop_columns(field.name)
        if field.name not in rows.column_names:
            rows = rows.append_column(field, pa.nulls(rows.num_rows, field.type))
    return schema.with_columns(rows, layout.names, defaults)


def _beyond(usual: pa.Schema, layouts: Iterable[pa.Schema]) -> dict[str, pa.DataType]:
    known, found = set(usual.names), dict[str, pa.DataType]()
    for layout in layouts:
        for name in set(layout.names) - known - found.keys():
            kind = layout.field(name).type
            if name in EXPERT_CONTROLS or name in _DECLARED or "." in name:
                found[name] = schema.TEXT if kind == pa.string() else kind
    return found
