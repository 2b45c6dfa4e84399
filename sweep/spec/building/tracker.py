"""Find out, with an audit hook, what each build in this process depends on.

Each event is a dependency, or harmless, or a reason not to cache the build. If it may also change
something that another build reads, the build first waits until it is the only one.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import source_from_cache
from types import CodeType, FrameType
from typing import Any

from sweep.spec.building.audit_events import add_audit_events
from sweep.spec.building.dependencies import UNKNOWN, Dependencies, StateReader
from sweep.spec.building.isolation import Isolation, generator_states, reseed
from sweep.spec.building.libraries import is_trusted

_EVENTS = (
    "open", "import", "exec", "sweep.", "os.", "tempfile.", "subprocess.", "ctypes.",
    "fcntl.", "socket.", "sqlite3.",
)  # fmt: skip
_HARMLESS = {"os.chdir", "os.walk", "os.putenv", "os.unsetenv"}
_FILE_CHANGES = {"os.chmod", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.utime"}
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_UNTRACKED_NAMES = {
    "now", "today", "utcnow", "uuid1", "timeit",
    "st_atime", "st_ctime", "st_mtime", "st_atime_ns", "st_ctime_ns", "st_mtime_ns", "st_size",
    "getatime", "getctime", "getmtime", "filecmp", "mimetypes",
    "st_dev", "st_ino", "st_nlink", "st_uid", "st_gid", "samefile", "sameopenfile", "samestat",
    "getpid", "getppid", "uname", "platform", "cpu_count", "sched_getaffinity", "disk_usage",
    "getlogin", "pwd", "grp",
    "casadi", "pyarrow", "posix", "linecache", "modules",
}  # fmt: skip
"""By these, code gets at the clock, the machine, files or earlier builds without any event."""
_CPUS = "/sys/fs/cgroup/"
"""Where pandas looks for how many threads to use."""
_UNSEEDED = "it draws unseeded random numbers"


@dataclass
class Trace:
    """What one build has used."""

    dependencies: Dependencies = field(default_factory=dict)
    uncacheable: str | None = None
    """Why its model may depend on more than those."""
    stamps: Dependencies = field(default_factory=dict)
    """Of the files that it has read. They tell even of a change that was taken back."""
    temporary: tuple[str, ...] = ()
    """What `tempfile` has made for it, which is nobody else's."""
    unseeded: dict[str, object] = field(default_factory=dict)
    """The first states of the global random generators that it has not seeded yet."""


class Tracker:
    def __init__(self, started: float, wait_until_alone: Callable[[], object]) -> None:
        self._states, self._wait_until_alone = StateReader(os.environ), wait_until_alone
        self._trace: Trace | None = None
        self._searched: Dependencies = {}
        self._logs: set[str] = set()
        self._is_alone = self._is_busy = False
        self._lock = threading.RLock()
        add_audit_events()
        self._isolation = Isolation(self._states, started)

        def hook(event: str, arguments: tuple[Any, ...]) -> None:
            if event != "builtins.id" and self._trace and event.startswith(_EVENTS):  # id is hot
                self._on_event(event, arguments, sys._getframe().f_back)

        sys.addaudithook(hook)

    @property
    def shared(self) -> Dependencies:
        """What every build from now on depends on, since modules stay loaded."""
        return self._isolation.stamps | self._searched

    @contextmanager
    def tracing(self) -> Iterator[Trace]:
        """Around one build. Its trace is complete afterwards."""
        self._trace = trace = Trace(uncacheable=self._isolation.leak, unseeded=reseed())
        try:
            yield trace
        finally:
            self._trace = None
        self._isolation.reset()
        reason = self._isolation.leak
        if any(generator_states()[name] != state for name, state in trace.unseeded.items()):
            reason = _UNSEEDED
        for dependency, state in (trace.dependencies | trace.stamps).items():
            if self._states.state(dependency) != state:
                reason = f"{dependency.partition(':')[2]} has changed meanwhile"
        trace.uncacheable = trace.uncacheable or reason

    def _on_event(self, event: str, arguments: tuple[Any, ...], frame: FrameType | None) -> None:
        with self._lock:
            if self._is_busy or not (trace := self._trace):
                return
            self._is_busy = True
            try:
                caller = frame and frame.f_back if event.startswith("sweep.") else frame
                reason = self._handle(trace, event, arguments, _library_calls(caller))
            except Exception as error:  # such as a path that is none, which is for the call to say
                reason = f"{event} was not understood ({error})"
            finally:
                self._is_busy = False
            trace.uncacheable = trace.uncacheable or reason

    def _handle(
        self, trace: Trace, event: str, arguments: tuple[Any, ...], calls: list[CodeType]
    ) -> str | None:
        """Note an event, and return why it keeps the build from being cached, if it does."""
        is_importer = bool(calls) and calls[0].co_filename.startswith("<frozen importlib")
        words: tuple[Any, ...] = event, *arguments
        match words:
            case ("sweep.find", name, folders):
                for folder in map(_absolute, folders):
                    if not is_trusted(f"{folder}/"):
                        self._depend(trace, "module", stem := f"{folder}/{name.rpartition('.')[2]}")
                        # A library is looked for only once, but a new file could hide it.
                        self._searched[f"module:{stem}"] = trace.dependencies[f"module:{stem}"]
            case ("import", name, native_file, *_):
                if native_file and not is_trusted(native_file):
                    return self._side_effect(f"it loads the native code of {name}", lasts=True)
            case ("tempfile.mkdtemp" | "tempfile.mkstemp", path):
                trace.temporary += (f"{os.path.abspath(os.fsdecode(path))}/",)
            case _ if event in _HARMLESS or any(map(_is_housekeeping, calls)):
                pass
            case ("exec", code):
                if not is_trusted(code.co_filename) and (found := _untracked_names(code)):
                    return f"{code.co_filename} mentions {min(found)}"
            case ("open" | "sweep.stat", int(), *_):  # a descriptor, whose opening was seen
                pass
            case ("open", path, _, flags) if not flags & _WRITING:
                if is_importer and str(path).endswith(".pyc"):
                    with suppress(ValueError):  # its source counts, since it may be written next
                        path = source_from_cache(path)
                return self._read(trace, "content", path)
            case _ if is_importer:  # it lists folders, and writes bytecode
                pass
            case ("open", path, _, flags):
                if flags & os.O_APPEND and flags & os.O_WRONLY:
                    return self._append(trace, _absolute(path))
                if not _is_private(trace, path):
                    return self._side_effect(f"it writes {path}")
            case ("sweep.stat", path, *_):
                return self._read(trace, "status", path)
            case ("os.listdir" | "os.scandir", path):
                # `sweep.find` is more exact, or each new folder of results would count.
                if not any(each.co_filename.endswith("loading/imports.py") for each in calls):
                    return self._read(trace, "listing", path)
            case ("sweep.variable", name):
                return self._depend(trace, "variable", os.fsdecode(name))
            case ("sweep.variables",):
                return self._depend(trace, "variables", "")
            case ("sweep.clock", *_):
                return None if calls else "it reads the clock"  # libraries time themselves
            case ("sweep.process", *_):
                return self._side_effect("it starts a process")
            case ("sweep.entropy", *_):
                return _UNSEEDED
            case ("sweep.seed" | "sweep.seed.random" | "sweep.seed.numpy", *seeds):
                first = trace.unseeded.pop(name := event.rpartition(".")[2], None)
                if not seeds or seeds[0] is None or (first and first != generator_states()[name]):
                    return _UNSEEDED
            case _:
                paths = arguments[: 2 if event == "os.rename" else 1]
                if not (event in _FILE_CHANGES and all(_is_private(trace, p) for p in paths)):
                    return self._side_effect(f"it calls {event}", lasts=event.startswith("ctypes."))
        return None

    def _read(self, trace: Trace, kind: str, path: Any) -> str | None:
        if (path := _absolute(path)) in self._logs:
            return self._side_effect(f"it writes {path}")
        if _is_private(trace, path) or is_trusted(os.path.normpath(path)) or path.startswith(_CPUS):
            return None
        if kind == "content":
            trace.stamps.setdefault(f"stamp:{path}", self._states.state(f"stamp:{path}"))
        return self._depend(trace, kind, path)

    def _depend(self, trace: Trace, kind: str, subject: str) -> str | None:
        """Note its state before the build gets to see it."""
        if (dependency := f"{kind}:{subject}") not in trace.dependencies:
            trace.dependencies[dependency] = self._states.state(dependency)
        if trace.dependencies[dependency] == UNKNOWN:
            return f"it reads {subject}, which is too large or no plain file"
        return None

    def _append(self, trace: Trace, path: str) -> str | None:
        """A file that is only appended to is a log, and no part of any model."""
        if _is_private(trace, path):
            return None
        self._logs.add(path)
        is_read = {f"content:{path}", f"status:{path}"} & trace.dependencies.keys()
        return self._side_effect(f"it writes {path}") if is_read else None

    def _side_effect(self, reason: str, lasts: bool = False) -> str:
        """If it `lasts`, later builds may do the same without an event."""
        if lasts:
            self._isolation.leak = self._isolation.leak or f"an earlier build: {reason}"
        if not self._is_alone:
            self._is_alone = True
            self._wait_until_alone()
        return reason


def _library_calls(frame: FrameType | None) -> list[CodeType]:
    """The trusted code between an event and the user's code that has led to it, innermost first."""
    calls = []
    while frame and is_trusted(frame.f_code.co_filename):
        calls.append(frame.f_code)
        frame = frame.f_back
    return calls


def _is_housekeeping(code: CodeType) -> bool:
    """What a library does while it is imported is its own affair, and so is what tempfile does."""
    return code.co_name == "<module>" or code.co_filename.endswith("/tempfile.py")


def _is_private(trace: Trace, path: Any) -> bool:
    return f"{os.path.abspath(os.fsdecode(path))}/".startswith((f"{os.devnull}/", *trace.temporary))


def _absolute(path: Any) -> str:
    """Without resolving anything, since a link on the way may come to point elsewhere."""
    return os.path.join(os.getcwd(), os.fsdecode(path or "")).removesuffix("/") or "/"


def _untracked_names(code: CodeType) -> set[str]:
    found = _UNTRACKED_NAMES & {name.partition(".")[0] for name in code.co_names}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            found |= _untracked_names(constant)
        elif constant in ("now", "today"):  # as NumPy and pandas take them
            found.add(constant)
    return found
