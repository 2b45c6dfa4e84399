"""One writer to a folder at a time. The lock also tells others how far that writer is."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from engine.support.errors import InputError
from sweep.progress import Progress
from sweep.store.folder import Folder

LOCK = ".lock"
LEASE_SECONDS = 60.0
_NEWS_SECONDS, _NEWS_BYTES = 1.0, 1024
_PATIENCE = 0.3
"""How long to wait for a glance by `status` to pass, or for a rival's lease to show."""


class TakenOver(InputError):
    def __init__(self, folder: Folder) -> None:
        super().__init__(
            f"{folder}: this sweep has lost its lease, and another has taken the folder over; it "
            "stops here, and what it had committed is kept"
        )


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Taking the lock also shows that the folder can be written to."""
    with ExitStack() as stack:
        stack.callback(setattr, folder, "guard", folder.guard)
        try:
            stack.enter_context(_file_lock(folder) if folder.is_local else _lease(folder))
        except OSError as error:
            cause = error.strerror or str(error).partition("cannot be written (")[2][:-1] or error
            raise InputError(f"{folder}: cannot be written to ({cause})") from None
        try:
            # An earlier writer may only be asleep. With its staged files gone, even a request that
            # is already on its way can publish nothing.
            folder.clear_staging()
            yield
        finally:
            with suppress(OSError, TakenOver):
                folder.without_retries().clear_staging()


def is_locked(folder: Folder) -> bool:
    if not folder.is_local:
        return _live_lease(folder) is not None
    try:
        with open(folder.path(LOCK), "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def progress_of(folder: Folder) -> Progress | None:
    """What a live writer last said, if anything. In a bucket that may be ten seconds old."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if is_locked(folder):
            return Progress.model_validate(json.loads(folder.read(LOCK))["progress"])
    return None


def _news(folder: Folder, **more: object) -> bytes:
    """Of one length, so that a write replaces the last. In a bucket, a reader asks for the length
    and then for the bytes, and would otherwise get a renewed lease cut short."""
    news = {**more, "progress": folder.progress and folder.progress.model_dump()}
    return json.dumps(news).encode().ljust(_NEWS_BYTES)


@contextmanager
def _repeating(call: Callable[[], object], seconds: float) -> Iterator[None]:
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            with suppress(OSError, TakenOver):
                call()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _refusal(folder: Folder, detail: str = "") -> InputError:
    return InputError(
        f"{folder}: another sweep is writing here{detail}; wait, or use another folder"
    )


@contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    """The system lets go of it however its holder dies."""
    Path(folder.root).mkdir(parents=True, exist_ok=True)
    with open(os.open(folder.path(LOCK), os.O_RDWR | os.O_CREAT, 0o666), "wb") as file:
        for wait in (0.0, _PATIENCE):
            time.sleep(wait)
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
        else:
            raise _refusal(folder)

        def guard() -> None:
            """Someone may have deleted the lock file, and begun a sweep with a new one."""
            with suppress(FileNotFoundError):
                if not os.path.samestat(os.stat(folder.path(LOCK)), os.fstat(file.fileno())):
                    raise TakenOver(folder)

        def tell() -> None:
            os.pwrite(file.fileno(), _news(folder), 0)

        folder.guard = guard
        file.truncate(0)
        try:
            with _repeating(tell, _NEWS_SECONDS):
                yield
        finally:
            with suppress(OSError):
                file.truncate(0)


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Object stores have no locks, so the holder keeps renewing a file."""
    if holder := _live_lease(folder):
        expiry = f"if it has died, its lease ends within {LEASE_SECONDS:.0f} s"
        raise _refusal(folder, f" (on {holder['host']}; {expiry})")
    token = uuid.uuid4().hex
    mine = {"host": socket.gethostname(), "process": os.getpid(), "token": token}
    at_once = folder.without_retries()

    def renew(through: Folder) -> None:
        through.write(LOCK, _news(folder, **mine, time=time.time()))

    def guard() -> None:
        """A lease that has run out still holds, so long as nobody else has taken it."""
        with suppress(FileNotFoundError):
            if token.encode() in at_once.read(LOCK):
                return
        raise TakenOver(folder)

    def keep() -> None:
        guard()
        renew(folder.without_retries())

    renew(folder)
    time.sleep(_PATIENCE)
    if (_live_lease(folder) or {}).get("token") != token:
        raise _refusal(folder)
    folder.guard = guard
    try:
        with _repeating(keep, LEASE_SECONDS / 6):
            yield
    finally:
        with suppress(OSError, TakenOver):  # it runs out by itself
            folder.without_retries().delete(LOCK)


def _live_lease(folder: Folder) -> dict[str, object] | None:
    try:
        lease = json.loads(folder.read(LOCK))
        if lease["host"] == socket.gethostname():
            with suppress(PermissionError):
                os.kill(lease["process"], 0)  # signal 0 only asks whether the process exists
        return dict(lease) if time.time() - lease["time"] < LEASE_SECONDS else None
    except (FileNotFoundError, ProcessLookupError, ValueError, KeyError, TypeError):
        return None
