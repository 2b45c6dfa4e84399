"""Build models. Those that are named in a file are built in a child process, which is restarted
if a builder crashes or hangs."""

import itertools
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from engine.loading.references import Reference
from engine.support.blame import file_of
from engine.support.errors import InputError, Notice
from sweep import signals
from sweep.spec.building.child import BuildReply
from sweep.spec.building.request import BuildRequest, build_sources
from sweep.spec.sources import Source

_START = "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
_START += "from sweep.spec.building.child import main; main()"
_START_SECONDS, _LOOK_SECONDS, _LINE_SECONDS = 300.0, 0.2, 15.0


class _ChildLost(Exception):
    """The child process has died or hangs."""


def build(
    requests: Sequence[BuildRequest],
    watchdog: float,
    say: Callable[[str], object],
    strict: bool = True,
) -> list[list[Source]]:
    """The sources of each request. An invalid request raises if `strict`, and otherwise gives a
    failed source."""
    built, told = [], time.monotonic()
    in_files = deque(request for request in requests if isinstance(request.maker, Reference))
    with signals.handled(), closing(_from_files(in_files, watchdog)) as answers:
        for request in requests:
            if not isinstance(request.maker, Reference):
                built.append(
                    signals.abandonable(
                        partial(build_sources, request, request.maker, file_of(request.maker))
                    )
                )
            elif (reply := next(answers)).error and strict:
                raise InputError(reply.error)
            else:
                built.append(reply.sources or [request.failed(InputError(reply.error))])
                for notice in reply.notices:
                    warnings.warn(notice, Notice, stacklevel=2)
            if time.monotonic() - told >= _LINE_SECONDS:
                told = time.monotonic()
                say(f"{len(built):,} of {len(requests):,} models built")
    return built


def _from_files(
    requests: deque[BuildRequest], watchdog: float
) -> Generator[BuildReply, None, None]:
    while requests:
        is_opening = True
        try:
            with _child(list(requests)) as receive:
                receive(max(watchdog, _START_SECONDS))
                while requests:
                    is_opening = True
                    receive(watchdog)
                    is_opening = False
                    reply = receive(watchdog)
                    assert isinstance(reply, BuildReply)
                    requests.popleft()
                    yield reply
        except _ChildLost as cause:
            # A file that cannot even be run would do the same for the rest of its family.
            _, family = next(itertools.groupby(requests, key=lambda request: request.maker))
            for request in list(family) if is_opening else [requests[0]]:
                requests.popleft()
                yield BuildReply([request.failed(InputError(f"{request.maker}: {cause}"))], [])


@contextmanager
def _child(requests: list[BuildRequest]) -> Iterator[Callable[[float], object]]:
    """Start a child on the requests, and yield a function that waits so many seconds for its next
    message. Afterwards the child is killed, with all that it started."""
    (its_asking, asking), (answers, its_answers) = Pipe(duplex=False), Pipe(duplex=False)
    numbers = its_asking.fileno(), its_answers.fileno()
    path = json.dumps([os.path.abspath(each) for each in sys.path])
    with asking, answers:
        with its_asking, its_answers:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, numbers), path],
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=numbers,
                start_new_session=True,
                # A builder that walks a set of names then makes the same model every time.
                env=os.environ | {"PYTHONHASHSEED": "0"},
            )
        try:
            with suppress(BrokenPipeError):
                asking.send(requests)
            yield lambda seconds: _receive(process, answers, seconds)
        finally:
            # macOS refuses with EPERM if all that is left of the group are zombies.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _receive(process: subprocess.Popen[bytes], answers: Connection, seconds: float) -> object:
    signals.check()
    deadline = time.monotonic() + seconds
    with suppress(EOFError, OSError):
        while not answers.poll(_LOOK_SECONDS) and process.poll() is None:
            signals.check()
            if time.monotonic() >= deadline:
                raise _ChildLost(
                    f"it hung: no model after {seconds:g} s; raise watchdog if it is slow"
                )
        if answers.poll():
            return answers.recv()
    with suppress(subprocess.TimeoutExpired):
        process.wait(timeout=5)
    code = process.returncode or 0
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    raise _ChildLost(f"it crashed its process ({how})")
