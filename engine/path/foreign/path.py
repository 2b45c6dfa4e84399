"""The path of another solver."""

import math
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout

from engine.incumbent import FEASIBLE
from engine.measurement import Measurement, Total
from engine.model.diagnosis import missed_most
from engine.model.problem import Problem
from engine.path.foreign.gauge import Gauge
from engine.path.foreign.offers import Offer
from engine.path.foreign.relay import Relay
from engine.path.foreign.solver import Ending, Farewell, Solver
from engine.path.work import PULSE, Work
from engine.support.arrays import Floats
from engine.support.errors import InputError, located


class ForeignPath:
    """Iterate over it once. Its work is the solver's time, without that of measuring."""

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, float],
        solver: Solver,
        patience: float = math.inf,
    ) -> None:
        """The solver has hung if one iteration takes more seconds than `patience`."""
        self._problem, self._solver, self._patience = problem, solver, patience
        self._gauge = Gauge(problem, controls)
        self.start, self.structure = self._gauge.outset.start, self._gauge.structure
        self.work = work = Work()
        self._gauge.work.watcher = lambda _: work.watcher and work.watcher(work.total())
        self.ending: Ending | None = None
        self.total: Total | None = None
        self._words = ""
        with located(f"solver {solver.name}"):
            self._run = solver.load(problem, self.start.x)

    def __iter__(self) -> Iterator[Measurement]:
        answer, last = Farewell("infeasible"), self.start
        if not self._problem.bounds.contradict():
            relay = Relay(self._run, self._solver.is_python)
            close = weakref.finalize(self, relay.close)  # or at exit, while threads still run
            try:
                while isinstance(offer := self._next(relay), Offer):
                    measured = self._gauge.measure(offer, self.work)
                    last = measured.actual
                    yield measured
                answer = offer
            finally:
                with redirect_stdout(sys.stderr):
                    close()
        is_unproven = answer.ending == "unbounded" and not last.infeasibility <= FEASIBLE
        self.ending = "stalled" if is_unproven else answer.ending
        self.total, self._words = self.work.total(), answer.words

    def cause(self, x: Floats, feasible: bool) -> str:
        missed = "" if feasible else missed_most(self._problem, x, self._gauge.outset.reach)
        return "; ".join(filter(None, [self._words, missed]))

    def _next(self, relay: Relay) -> Offer | Farewell:
        work, deadline = self.work, self.work.elapsed() + self._patience
        place = f"solver {self._solver.name}, iteration {work.iterations + 1}"
        with located(place), redirect_stdout(sys.stderr), work:
            while (answer := relay.next(PULSE)) is None:
                work.pulse()
                if work.elapsed() > deadline:
                    raise InputError(f"it hung: no iterate for {self._patience:g} s (the watchdog)")
        return answer
