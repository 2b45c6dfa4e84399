"""Make one run of a folder anew with other controls, and leave the folder as it is."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pyarrow.compute as pc

from engine.controls import PRESETS, ControlsLike, Given
from engine.support.errors import InputError
from sweep.analysis.lookup import find_model, find_stored_run
from sweep.execution.observer import Observer
from sweep.regression.baseline import fresh_run, settings_of
from sweep.regression.checking import current_solver
from sweep.regression.findings import Comparison
from sweep.regression.first_difference import Run, in_words
from sweep.regression.stored_spec import as_installed, last_spec, spec_of
from sweep.spec.expansion import parse_overrides
from sweep.spec.ids import ENGINE, as_text, solver_code
from sweep.spec.settings import Settings, changed
from sweep.store.reader import Reader


@contextmanager
def what_if(
    reader: Reader, model: str, setting: str | None, controls: ControlsLike
) -> Iterator[tuple[Reader, list[str]]]:
    """A temporary folder with that run, and lines that set it beside the stored one."""
    model, notes = find_model(reader, model), Comparison()
    solvers_run = reader.table("runs", ["solver"], pc.field("model") == model)["solver"]
    stored, given = _starting_point(reader, model, setting, len(solvers_run))
    with ExitStack() as stack:
        others: list[Given] = [
            {"solver": solver_code(name)} for name in solvers_run.unique().to_pylist()
        ]
        settings = Settings.of([given, *others], reader.snapshot.options)
        spec = stack.enter_context(spec_of(reader, settings, [model]))
        solvers = {each.name: each for each in spec.solvers}
        own = [name for name in solvers if solver_code(name) == given.get("solver")]
        for name in own:
            if reader.snapshot.kind == "baseline":  # as `check` does
                solvers[name] = current_solver(solvers[name], notes)
            solvers[name] = as_installed(solvers[name])
        overrides, options = parse_overrides(controls, settings, list(solvers.values()))
        if idle := [n for n in overrides if n in options and options[n].solver not in own]:
            notes.notes.append(f"These options are not of this run's solver: {', '.join(idle)}.")
        # A preset yields to what a setting gives, but here it is what the user asks about.
        if (preset := overrides.get("preset")) and stored:
            given = {n: value for n, value in given.items() if n not in PRESETS[str(preset)]}
        spec = replace(
            spec,
            solvers=[solvers[name] for name in own],
            settings=Settings.of([given | overrides], options),
        )
        fresh = stack.enter_context(fresh_run(spec, 0, None, Observer()))
        run = find_stored_run(fresh, model, None)
        if run["error"]:
            raise InputError(f"{model} fails with these controls: {run['error']}")
        lines = [*notes.notes, *notes.unmatched, f"Solved anew: {_ending(run)}."]
        if stored:
            lines.append(f"As stored, in setting {stored['setting']}: {_ending(stored)}.")
        yield fresh, lines


def _ending(run: Run) -> str:
    return in_words(run, bool(run.get("label")))


def _starting_point(
    reader: Reader, model: str, setting: str | None, runs: int
) -> tuple[Run | None, Given]:
    """The stored run that is meant, and its controls. If several may be, the spec's fixed ones."""
    if setting is None and runs != 1:
        with last_spec(reader, []) as spec:
            if "solver" in spec.fixed or not spec.solvers:
                return None, spec.fixed
    run = find_stored_run(reader, model, setting)
    if reader.snapshot.kind == "baseline":  # with today's defaults for what it did not set
        recorded = settings_of(reader)
        return run, recorded.as_given(list(map(as_text, recorded.keys)).index(run["setting"]))
    solver = run.get("solver") or ENGINE
    return run, {**changed(reader.controls_of(run)), "solver": solver_code(solver)}
