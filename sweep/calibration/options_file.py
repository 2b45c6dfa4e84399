"""A calibration's result as the solver itself reads it."""

from pathlib import Path

from engine.controls.ipopt import PINNED
from sweep.calibration.schema import CalibrationData
from sweep.spec.executables import by_own_names, options_text
from sweep.spec.reader import Spec
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Files
from sweep.store.snapshot import IPOPT_OPTIONS, OTHER_OPTIONS


def options_file(found: CalibrationData, spec: Spec, files: Files) -> dict[str, bytes]:
    """Its name and content, if the spec has any of the solver's options or tolerances. It keeps the
    other lines of an options file among the solver's `files`, since every run had those."""
    if not spec.settings.options:
        return {}
    (solver,), prefix = spec.solvers, f"{found.solver}."
    chosen = {
        name.removeprefix(prefix): value
        for name, value in found.controls.items()
        if name in spec.settings.options
    }
    program = Path(solver.origin.model).name if solver.is_executable and solver.origin else None
    name = IPOPT_OPTIONS if solver.is_ipopt or program == "ipopt" else OTHER_OPTIONS
    base = (
        by_own_names(files).get(definition_of(solver).options_file or name, b"") if program else b""
    )
    chosen = {**PINNED, **chosen} if solver.is_ipopt else chosen
    return {name: options_text(name, chosen, base).encode()}
