"""One child process as the driver sees it: start it, talk to it, and kill it."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

from sweep.spec.building.request import BuildRequest

_START = "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
_START += "from sweep.spec.building.child import main; main()"


class ChildLost(Exception):
    """The child process has died or hangs."""


class ChildProcess:
    def __init__(self, environment: Mapping[str, str], path: list[str], cache: Path) -> None:
        self.index: int | None = None
        """The number of the request that it is building."""
        self.is_ready = self.has_opened = False
        self._since = time.monotonic()
        """When it was last heard from, or given something to do."""
        (its_asking, self._asking), (self.answers, its_answers) = Pipe(False), Pipe(False)
        numbers = its_asking.fileno(), its_answers.fileno()
        words = *numbers, time.time(), cache, json.dumps(path)
        with its_asking, its_answers:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=numbers,
                start_new_session=True,
                env=environment,
            )

    @property
    def was_killed(self) -> bool:
        return self._process.returncode == -signal.SIGKILL

    def assign(self, index: int, request: BuildRequest, key: str) -> None:
        """`key` is the request's in the cache."""
        self.index, self.has_opened = index, False
        self.send((request, key))

    def send(self, message: object) -> None:
        self._since = time.monotonic()
        with suppress(BrokenPipeError):  # `receive` will say why
            self._asking.send(message)

    def receive(self, patience: float) -> object | None:
        """Its next message, or None if it has none yet and has been silent for less than that."""
        with suppress(EOFError, OSError):
            is_alive = self._process.poll() is None
            if self.answers.poll():
                self._since = time.monotonic()
                return self.answers.recv()  # type: ignore[no-any-return]
            if is_alive and time.monotonic() - self._since < patience:
                return None
            if is_alive:
                raise ChildLost(
                    f"it hung: no model after {patience:g} s; raise watchdog if it is slow"
                )
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=5)
        code = self._process.returncode or 0
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        raise ChildLost(f"it crashed its process ({how})")

    def kill(self) -> None:
        """Kill it, with all that it started."""
        # macOS refuses with EPERM if all that is left of the group are zombies.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._asking.close()
        self.answers.close()
