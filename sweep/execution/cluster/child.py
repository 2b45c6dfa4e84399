"""An actor in a child process. It starts sooner than Ray, and a crash or a hang ends only it."""

import ctypes
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from sweep.execution.cluster.actor import actor_class, users_folders
from sweep.execution.cluster.interface import ActorLost

_START = f"""
import json, sys
sys.path[:] = json.loads(sys.argv[2])
from {__name__} import serve
serve(int(sys.argv[1]), json.loads(sys.argv[3]))
"""
_PR_SET_PDEATHSIG = 1


class Child:
    def __init__(self) -> None:
        self._pipe, its_end = Pipe()
        users = users_folders()  # last, or a user's numpy.py would be taken for the package
        path = sorted(map(os.path.abspath, sys.path), key=lambda at: os.path.realpath(at) in users)
        words = str(its_end.fileno()), json.dumps(path), json.dumps(users)
        with its_end:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *words],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[its_end.fileno()],
                start_new_session=True,
                env={"OMP_NUM_THREADS": "1"} | dict(os.environ),  # as Ray does for an actor
            )
        self._numbers, self._awaited = itertools.count(), dict[int, Future[Any]]()
        self._turn, self._is_lost = threading.Lock(), False
        threading.Thread(target=self._listen, daemon=True).start()

    def call(self, method: str, *arguments: object) -> Future[Any]:
        number, future = next(self._numbers), Future[Any]()
        with self._turn:
            if self._is_lost:
                future.set_exception(ActorLost("its process crashed or was killed"))
                return future
            self._awaited[number] = future
        with suppress(OSError):  # which the listener will tell
            self._pipe.send((number, method, arguments))
        return future

    def kill(self) -> None:
        """With all that it has started."""
        # macOS refuses with EPERM if all that is left of the group are zombies.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def _listen(self) -> None:
        try:
            with suppress(EOFError, OSError):
                while True:
                    number, value, error = self._pipe.recv()
                    future = self._awaited.pop(number)
                    if error:
                        future.set_exception(ActorLost(error, would_recur=True))
                    else:
                        future.set_result(value)
        finally:
            with self._turn:
                self._is_lost = True
            for future in self._awaited.values():
                future.set_exception(ActorLost("its process crashed or was killed"))


def serve(handle: int, users: list[str]) -> None:
    """The child's side. One thread works, and another answers the watchdog."""
    if sys.platform == "linux":  # even in native code that never returns
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.set_inheritable(handle, False)  # or what a user's code starts could hide this one's death
    pipe, actor = Connection(handle), actor_class(None, users)()
    threads, turn = ThreadPoolExecutor(2), threading.Lock()

    def answer(number: int, method: str, arguments: tuple[object, ...]) -> None:
        try:
            reply = number, getattr(actor, method)(*arguments), None
            if method == "load":  # after any progress of a first compile, it is as silent as Ray's
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            with turn:
                pipe.send(reply)
        except BaseException as error:
            with turn:
                pipe.send((number, None, f"its worker raised {error!r}"))

    try:
        while True:
            threads.submit(answer, *pipe.recv())
    finally:
        os._exit(1)
