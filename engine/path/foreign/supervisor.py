"""A script that runs a command, and ends all its descendants however it or the caller ends.

    python supervisor.py FOLDER PROGRAM [ARGUMENT]...

It prints an empty line when it is ready, and starts the command at the first byte of its input.
Once that has ended it prints the exit code, or why it could not start. When its input closes, it
kills what is left and removes FOLDER.
"""

import ctypes
import os
import select
import shutil
import signal
import sys
from contextlib import suppress

_PR_SET_CHILD_SUBREAPER = 36


def _supervise(log: str, command: list[str]) -> None:
    awake, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    os.write(1, b"\n")
    if not os.read(0, 1):
        return
    streams = [
        (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
        (os.POSIX_SPAWN_OPEN, 1, log, os.O_WRONLY | os.O_APPEND, 0),
        (os.POSIX_SPAWN_DUP2, 1, 2),
    ]
    try:
        solver = os.posix_spawn(
            command[0],
            command,
            os.environ,
            file_actions=streams,
            setsid=True,
            setsigdef=[signal.SIGPIPE],
        )
    except OSError as error:
        os.write(1, f"{error.strerror}\n".encode())
        return
    while not (ended := os.waitpid(solver, os.WNOHANG))[0]:
        if 0 in select.select([0, awake], [], [])[0]:
            return
        os.read(awake, 1024)
    _kill_descendants()
    os.write(1, f"{os.waitstatus_to_exitcode(ended[1])}\n".encode())


def _kill_descendants() -> None:
    """An orphan becomes a child of this process, even one that has left its session."""
    with suppress(ChildProcessError):
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                for child in filter(_is_child, filter(str.isdigit, os.listdir("/proc"))):
                    os.kill(int(child), signal.SIGKILL)
                os.wait()


def _is_child(process: str) -> bool:
    with suppress(OSError, IndexError), open(f"/proc/{process}/stat", "rb") as file:
        return int(file.read().rpartition(b")")[2].split()[1]) == os.getpid()
    return False


if __name__ == "__main__":
    # Ray kills an actor's own children outright, so a grandchild does the work.
    if os.fork():
        os.wait()
        os._exit(0)
    os.setsid()
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda *_: None)  # Slurm signals every process of a job
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    with suppress(OSError):
        _supervise(f"{sys.argv[1]}/log", sys.argv[2:])
        os.read(0, 1)
    _kill_descendants()
    shutil.rmtree(sys.argv[1], ignore_errors=True)
