"""The convergence rules, for the iterates of a loop that the user runs."""

import numpy as np

from engine.controls import ControlsLike, resolve
from engine.controls.foreign import controls_for_another
from engine.convergence.batch import Batch
from engine.convergence.judge import Verdict
from engine.convergence.names import STATUSES, E
from engine.convergence.user import Callback
from engine.loading.sources import Loadable, load
from engine.model.problem import Problem
from engine.path import ForeignIterate, IterateMeasurer, Oracle, Values, Work, vector_of
from engine.result import Result, codes_of, result_of
from engine.support.errors import InputError, located
from engine.support.interrupts import interruptible
from engine.walk import Walker


class Monitor:
    """Applies the convergence rules to the iterates of your own loop, and says when to stop.

    Call `step` after each iteration, until it returns a `Result`.
    """

    @interruptible
    def __init__(
        self,
        model: Loadable | Problem,
        controls: ControlsLike | None = None,
        *,
        start: Values | None = None,
        callback: Callback | None = None,
        **more_controls: object,
    ) -> None:
        """The model, controls and callback are as `solve` takes them."""
        resolved = resolve(controls_for_another(controls, more_controls), is_engine=False)
        problem = self._problem = model if isinstance(model, Problem) else Problem(load(model))
        x = None if start is None else vector_of(start, problem.variable_names, "start")
        measurer = self._measurer = IterateMeasurer(problem, resolved, x)
        self._walker = Walker(measurer.structure, measurer.initial.start, Batch(resolved), callback)
        self.problem = Oracle(problem, measurer.initial.start.x)
        """Its bounds, start, values and derivatives."""
        self._verdict: Verdict | None = None
        self._result: Result | None = None
        self._is_sound = True
        self._work = Work()
        self._work.resume()

    @property
    def status(self) -> str:
        """The last iteration's status, "a" to "e"."""
        return STATUSES[self._verdict.status[0] if self._verdict else E]

    @property
    def codes(self) -> dict[str, int]:
        """Each nonlinear variable's convergence code in the last iteration."""
        return codes_of(self._problem, self._verdict)

    @interruptible
    def step(
        self,
        x: Values,
        *,
        duals: Values | None = None,
        assumed: Values | None = None,
        active_step_bounds: Values | None = None,
    ) -> Result | None:
        """Judge the point that an iteration has reached. None means: go on."""
        if self._result is not None:
            return self._result
        with located(f"iteration {self._work.iterations + 1}"):
            iterate = ForeignIterate.of(self._problem, x, duals, assumed, active_step_bounds)
        self._begin()
        self._verdict = (
            self._walker.take(self._measurer.measure(iterate, self._work)) or self._verdict
        )
        self._is_sound = True
        self._work.resume()
        return self.finish() if self._walker.is_done else None

    def finish(self) -> Result:
        """The result of a loop that has ended by its own rule."""
        if not self._work.iterations:
            self.step(self._measurer.initial.start.x)
        if self._result is None:
            self._begin()
            with np.errstate(all="ignore"):
                walked = self._walker.end("solver", self._work.total())
            spent = self._work.total()
            self._result = result_of(self._problem, walked, self._verdict, spent)
        return self._result

    def _begin(self) -> None:
        if not self._is_sound:
            raise InputError("this monitor cannot go on, since an exception cut a step short")
        self._is_sound = False
        self._work.pause()
