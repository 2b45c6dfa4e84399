"""Run a solver in a thread of its own, in lock step with its reader.

So a solver that calls back can be paused like a generator, and one that hangs can be left behind.
"""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from engine.path.foreign.iterates import ForeignIterate
from engine.path.foreign.solver import SolverExit
from engine.path.work import GRACE

Emit = Callable[[ForeignIterate | None], bool]
"""Returns once the next iterate is wanted, or with False once none is. None only asks that."""
Run = Callable[[Emit], SolverExit]

_INSISTING = (1e-3,) * 200
"""A bare `except` swallows an interruption, unless that strikes outside its `try`."""


class SolverThread:
    """Runs a solver, which waits after each iterate until the next is asked for."""

    def __init__(self, run: Run, is_python: bool) -> None:
        """Python can be interrupted anywhere, and other code only where it emits."""
        self.output: dict[str, str] = {}
        self._is_python, self._is_asked = is_python, False
        self._wanted = SimpleQueue[bool]()
        self._answers = SimpleQueue[ForeignIterate | SolverExit | BaseException]()
        self._thread = threading.Thread(target=self._serve, args=[run], name="solver", daemon=True)
        self._thread.start()

    def next(self, seconds: float) -> ForeignIterate | SolverExit | None:
        if not self._is_asked:
            self._is_asked = True
            self._wanted.put(True)
        try:
            answer = self._answers.get(timeout=seconds)
        except Empty:
            return None
        self._is_asked = False
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def close(self) -> None:
        """Compiled code is waited for: it would hold its libraries' locks, or crash at exit."""
        self._wanted.put(False)
        if self._thread is threading.current_thread():  # by the garbage collector
            return
        if not (self._is_python and self._is_asked):
            self._thread.join(GRACE if self._is_python else None)
            return
        for wait in (GRACE, *_INSISTING):
            if self._thread.is_alive():
                identity = ctypes.c_ulong(self._thread.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(SystemExit))
                self._thread.join(wait)

    def _serve(self, run: Run) -> None:
        with suppress(SystemExit):
            try:
                if self._wanted.get():
                    self._answers.put(run(self._emit))
            except BaseException as error:
                self._answers.put(error)

    def _emit(self, iterate: ForeignIterate | None) -> bool:
        if iterate is None:
            return self._wanted.empty()  # only `close` speaks while an answer is awaited
        self._answers.put(iterate)
        return self._wanted.get()
