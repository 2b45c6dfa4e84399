"""A process that clears away a private Ray, however its driver ends.

After `kill -9` of a driver, Ray's agents live on for a minute, and its scratch folder for good.
"""

import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

_FIRST_LOOK, _SLOWEST_LOOK = 0.3, 10.0
"""Seconds between looks, which grow: Ray starts its processes early."""


@contextmanager
def janitor(scratch: str) -> Iterator[None]:
    """Run the janitor beside a block. It cleans up when its pipe closes: at the block's end, or
    when the driver dies."""
    command = [sys.executable, "-P", __file__, scratch]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _watch(scratch: str) -> None:
    """Track Ray's processes until the pipe closes, then kill them and delete the scratch folder.
    They are the driver's children that name the folder, and their descendants."""
    myself, family = psutil.Process(), set[psutil.Process]()
    driver, closed, wait = myself.parent(), False, _FIRST_LOOK
    while not closed:
        closed = bool(select.select([sys.stdin], [], [], wait)[0])
        wait = min(1.1 * wait, _SLOWEST_LOOK)
        family = {member for member in family if member.is_running()}
        with suppress(psutil.Error):
            for child in driver.children() if driver else ():
                if child != myself and scratch in " ".join(child.cmdline()):
                    family.update([child, *child.children(recursive=True)])
    for member in family:
        with suppress(psutil.Error):
            # An executable's supervisor must live to end that program's processes, known or not.
            if not any(word.endswith("foreign/supervisor.py") for word in member.cmdline()):
                member.kill()  # psutil makes sure that the id has not passed to another process
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    # Slurm signals every process of a job.
    for ending in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(ending, signal.SIG_IGN)
    _watch(sys.argv[1])
