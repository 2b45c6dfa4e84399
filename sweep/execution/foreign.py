"""Another solver, with one setting's options, ready for one model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from engine.controls import DEFAULTS
from engine.model.nl.writer import nl_text
from engine.path import STUB, ForeignSolver, executable_solver, generator_solver, ipopt_with
from engine.support.arrays import Floats
from sweep.spec.executables import command_for
from sweep.spec.options import OptionValue
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Files, Source
from sweep.spec.unpacking import function_of, model_of, nl_content


@dataclass(frozen=True)
class SolverOnModel:
    solver: Source
    solver_files: Files
    model: Source
    model_files: Files
    controls: Mapping[str, float]

    def given(self, options: Mapping[str, OptionValue]) -> ForeignSolver:
        solver, definition = self.solver, definition_of(self.solver)
        if solver.is_ipopt:
            return ipopt_with(options)
        if solver.is_executable:
            command = command_for(solver, definition, self.solver_files, options)
            return executable_solver(solver.name, command, self._nl_files)

        def loaded() -> tuple[Callable[..., Any], Path | str]:
            function, file = function_of(solver, self.solver_files)
            # No partial, which would unwrap the function and so let its files go.
            return lambda problem: function(problem, **options), file

        own = {
            f"{solver.name}.{name}": each.measure for name, each in definition.tolerances.items()
        }
        return generator_solver(solver.name, loaded, own, self.model.name, self._nl_files)

    def _nl_files(self, start: Floats) -> Files:
        """A model's own .nl file is passed as it is, unless a control has moved its start."""
        model, files = self.model, self.model_files
        is_moved = any(self.controls[n] != DEFAULTS[n] for n in ("startseed", "startoffset"))
        if model.is_nl and not is_moved:
            return {f"{STUB}.nl": nl_content(model, files)}
        return {f"{STUB}.nl": nl_text(model_of(model, files), start.tolist()).encode()}
