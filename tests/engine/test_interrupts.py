"""Ctrl-C is taken wherever it falls, and never crashes the process."""

import subprocess
import sys

import numpy as np
import pytest

from engine.model.pattern import Pattern
from engine.path.lp.crash import crash
from engine.path.work import Work

SCRIPT = """
import signal, engine
problem = engine.Problem(engine.random_pooling(30, 8, 14, 12, seed=0))
engine.solve(problem, iterlimit=1)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for attempt in range(40):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.005 + 0.001 * attempt)
        while True:
            engine.solve(problem)
    except KeyboardInterrupt:
        print(end=".")
assert signal.getsignal(signal.SIGALRM) is signal.default_int_handler
"""


def test_a_signal_that_arrives_within_a_kernel_raises_as_any_other():
    ended = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300, check=False
    )
    assert (ended.returncode, ended.stdout) == (0, "." * 40), ended.stderr


def test_a_crash_basis_that_fills_in_can_be_abandoned():
    """It would take minutes."""
    height, width, random = 12_000, 18_000, np.random.default_rng(0)
    places = np.unique(random.integers(0, height * width, 5 * width))
    pattern = Pattern(places % height, places // height, height, width)
    work = Work()

    def watcher(_):
        raise TimeoutError

    work.watcher = watcher
    freedom = np.append(np.full(width, 10.0), np.zeros(height))
    with work, pytest.raises(TimeoutError):
        crash(pattern, random.normal(size=len(places)), freedom, work)
