"""Apply today's judge and stop controls to a baseline's recorded measurements."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from engine.controls import PATH_CONTROLS
from engine.convergence.batch import Batch
from engine.convergence.user import Callback
from engine.support.errors import InputError
from engine.support.text import MEBIBYTE
from engine.walk import walk
from sweep import signals
from sweep.analysis.columns import as_floats
from sweep.analysis.control_ranges import control_ranges
from sweep.analysis.lookup import Lookup
from sweep.execution.tables import TableBuilder, TraceRecorder
from sweep.execution.task import RunOptions, Task
from sweep.execution.widening import further_columns
from sweep.regression.batches import SpillFile, equal_slices
from sweep.regression.digests import RunDigests
from sweep.regression.paths import RecordedPaths
from sweep.spec.ids import Keys, as_text, solver_code
from sweep.spec.settings import Columns, Settings
from sweep.spec.sources import Source
from sweep.store.parquet import BATCH_ROWS
from sweep.store.reader import Reader
from sweep.store.schema import keys_of, with_columns

BYTES_AT_ONCE = 128 * MEBIBYTE
"""The most memory for traces at one time, supposing that every run lasts its whole recording."""
_BYTES_PER_ROW, _BYTES_PER_CODE, _BYTES_PER_MEASUREMENT = 300, 4, 1000
_GOES_ON = "none yet: it goes on past the recording"


def judged_again(
    baseline: Reader,
    old: RunDigests,
    settings: Settings,
    callback: Callback | None,
    spill: SpillFile,
) -> RunDigests:
    """The digests of the runs that today's judge makes of the recordings.

    `settings` have today's values, but keep their recorded ids.
    """
    path_keys, as_walked = _recorded_paths(baseline, settings.keys)
    given, declared = settings.given | as_walked, settings.options
    settings = Settings(given, len(settings), declared, settings.keys, path_keys)
    solvers = {
        solver_code(each.name): (each, dict[str, bytes]()) for each in baseline.solver_sources()
    }
    columns = further_columns(None, (), declared, baseline.solver_sources())
    options = RunOptions(measurements=True, solvers=solvers, columns=columns)
    for source in map(baseline.source, baseline.models):
        for tables in _judge_model(source, settings, options, old.paths, callback):
            for dataset in tables.keys() & {"runs", "traces"}:
                table = with_columns(tables[dataset], old.scope.columns(dataset), {})
                for rows in table.to_batches(BATCH_ROWS):
                    spill.put(dataset, None, rows)
    return RunDigests(
        "today's verdicts", old.scope, lambda name, _: spill.batches(name, None), old.paths, True
    )


def _recorded_paths(baseline: Reader, keys: Keys) -> tuple[Keys, Columns]:
    """Each setting's path key, and the path controls that were recorded. All models share them."""
    ranges = control_ranges(baseline)
    controls: Columns = {name: ranges[name][0] for name in PATH_CONTROLS}
    varied = [name for name in PATH_CONTROLS if ranges[name][0] != ranges[name][1]]
    of_one_model = pc.field("model") == baseline.models[0]
    runs = baseline.table("runs", ["setting", "path", *varied], of_one_model)
    runs = runs.take(Lookup(keys_of(runs["setting"]))(keys))
    return keys_of(runs["path"]), controls | {name: as_floats(runs[name]) for name in varied}


def _judge_model(
    source: Source,
    settings: Settings,
    options: RunOptions,
    paths: RecordedPaths,
    callback: Callback | None,
) -> Iterator[dict[str, pa.Table]]:
    """Judge one model's recordings, and yield the result tables in pieces that fit in memory."""
    everyone = Batch(settings.columns, len(settings))
    task = Task(source=source, files={}, reference=None, settings=settings, options=options)
    builder, size, unfinished = TableBuilder(task), 0, list[str]()
    order = np.argsort(settings.path_keys, kind="stable")
    for positions in np.split(order, equal_slices(settings.path_keys[order])[0][1:]):
        path = as_text(settings.path_keys[positions[0]])
        if (recording := paths.recording(source.name, path)) is None:
            raise InputError(f"the baseline lacks a path of {source.name}; record it again")
        if recording.ending is None:
            unfinished.append(path)
            recording = replace(recording, ending="stalled")
        rows, variables = len(recording.measurements) + 1, len(recording.structure.nonlinear)
        each = rows * (_BYTES_PER_ROW + _BYTES_PER_CODE * variables)
        most = max(BYTES_AT_ONCE // each, 1)
        for part in np.split(positions, range(most, len(positions), most)):
            signals.check()
            cost = each * len(part) + rows * _BYTES_PER_MEASUREMENT
            if size and size + cost > BYTES_AT_ONCE:
                yield _tables(builder, unfinished)
                builder, size = TableBuilder(task), 0
            seen = TraceRecorder(traces=True, codes=True)
            walked = walk(recording, everyone.take(part), callback, seen, counting=True)
            builder.add(part, recording.structure, walked, seen)
            size += cost
    yield _tables(builder, unfinished)


def _tables(builder: TableBuilder, unfinished: list[str]) -> dict[str, pa.Table]:
    """The builder's tables, with a stop of its own for runs that outlast an unfinished recording.

    The judge takes those for stalled, which they are not.
    """
    tables = builder.tables()
    runs = tables["runs"]
    stops, paths = (runs[name].cast(pa.string()) for name in ("stop", "path"))
    goes_on = pc.and_(pc.equal(stops, "stalled"), pc.is_in(paths, pa.array(unfinished, "string")))
    stops = pc.if_else(goes_on, _GOES_ON, stops)
    return tables | {"runs": runs.drop_columns("stop").append_column("stop", stops)}
