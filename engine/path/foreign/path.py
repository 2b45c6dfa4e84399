"""The path of another solver."""

import math
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import replace

from engine.incumbent import FEASIBLE
from engine.measurement import Iterate, Measurement, Total
from engine.model.diagnosis import missed_most
from engine.model.pattern import largest
from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.path.foreign.measurer import IterateMeasurer
from engine.path.foreign.solver import ForeignSolver, RunningSolver, SolverEnding, SolverExit
from engine.path.globalisation import FAR
from engine.path.work import PULSE, Work
from engine.support.arrays import Floats
from engine.support.errors import InputError, located


class ForeignPath:
    """Iterate over it once. Its work is the solver's time, without that of measuring."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        solver: ForeignSolver,
        patience: float = math.inf,
    ) -> None:
        """The solver has hung if one iteration takes more seconds than `patience`."""
        self._problem, self._solver, self._patience = problem, solver, patience
        self._measurer = IterateMeasurer(problem, controls)
        self.start = self._measurer.initial.start
        self.structure = replace(self._measurer.structure, tolerances=solver.tolerances)
        self.work = work = Work()
        self._measurer.work.watcher = lambda _: work.watcher and work.watcher(work.total())
        self.ending: SolverEnding | None = None
        self.total: Total | None = None
        self.output: Mapping[str, str] = {}
        """An executable's `message` and `log`, once it has ended."""
        self._exit = SolverExit("infeasible")  # if its bounds contradict each other
        with located(f"solver {solver.name}"):
            self._launch = solver.load(problem, self.start.x)

    def __iter__(self) -> Iterator[Measurement]:
        before = last = self.start
        for iterate in self._iterates():
            measured = self._measurer.measure(iterate, self.work)
            before, last = last, measured.actual
            yield measured
        self.ending, self.total = self._exit.ending, self.work.total()
        if self.ending == "unbounded" and not self._runs_away(before, last):
            self.ending = "stalled"

    def cause(self, x: Floats, feasible: bool) -> str:
        missed = "" if feasible else missed_most(self._problem, x, self._measurer.initial.reach)
        return "; ".join(filter(None, [self._exit.message, missed]))

    def _iterates(self) -> Iterator[ForeignIterate]:
        if self._problem.bounds.contradict():
            return
        running = self._launch()
        self.output = running.output
        close = weakref.finalize(self, running.close)  # or at exit, while threads still run
        try:
            while isinstance(answer := self._next(running), ForeignIterate):
                yield answer
        finally:
            with redirect_stdout(sys.stderr):
                close()
        self._exit = answer
        if answer.ending == "solver" and not self.work.iterations:
            yield ForeignIterate(self.start.x)  # which it claims, so that must be measured

    def _runs_away(self, before: Iterate, last: Iterate) -> bool:
        """A claim of no bound takes evidence, since it excuses every solver on that model."""
        improves = self._problem.sense * (last.objective - before.objective) < 0
        return improves and last.infeasibility <= FEASIBLE and largest(last.x) >= FAR

    def _next(self, running: RunningSolver) -> ForeignIterate | SolverExit:
        work, deadline = self.work, self.work.elapsed() + self._patience
        place = f"solver {self._solver.name}"
        place += f", iteration {work.iterations + 1}" * self._solver.has_iterates
        with located(place), redirect_stdout(sys.stderr), work:
            while (answer := running.next(PULSE)) is None:
                work.pulse()
                if work.elapsed() > deadline:
                    awaited = "iterate" if self._solver.has_iterates else "answer"
                    raise InputError(
                        f"it hung: no {awaited} for {self._patience:g} s (the watchdog)"
                    )
        return answer
