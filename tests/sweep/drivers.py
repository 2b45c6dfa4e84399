"""Sweeps in processes of their own, on models that can be held up or made to misbehave."""

import subprocess
from contextlib import contextmanager, suppress

import psutil
import pyarrow.parquet as pq

import sweep
from tests.support import COMMAND, assert_same_results, wait_until, write

GRID = """
[grid]
acceleration = [true, false]
validationtarget_k = { log = [1e-8, 1], n = 3 }
mtol_a = ["auto", 1e-2]
"""
# Workers run none of a model's code, so it is the callback that misbehaves, on these models.
MODELS = """
import ctypes, os, pathlib, time
import engine

def marked(name):
    model = engine.load("builtin:hs71")
    model.variables[0].name = name
    return model

gated, crashes, hangs, spins = map(marked, ("gated", "crashes", "hangs", "spins"))

def raises():
    raise RuntimeError("no licence")

def callback(state):
    here = pathlib.Path(__file__).parent
    if state.name == "gated" and not (here / "open").exists():
        (here / "pid").write_text(str(os.getpid()))
        (here / "pid").replace(here / "waiting")
        while not (here / "open").exists():
            time.sleep(0.05)
    if state.name == "crashes":
        ctypes.string_at(0)
    if state.name == "hangs":
        ctypes.PyDLL(None).sleep(1000)  # in native code, holding the interpreter's lock
    while state.name == "spins":
        pass
    return 0
"""


def spec_in(folder, *functions):
    write(folder / "models.py", MODELS)
    models = ["builtin:hs5", "builtin:haverly*", *(f"models.py:{name}" for name in functions)]
    callback = 'callback = "models.py:callback"\n' * bool(set(functions) - {"raises"})
    return write(
        folder / "spec.toml", f"models = {models}\n{callback}[fixed]\niterlimit = 40\n{GRID}"
    )


@contextmanager
def driver(*words, start=COMMAND, **options):
    """The command in the background. Ends by checking that none of its processes is left."""
    process = psutil.Popen(
        [*start, *map(str, words)],
        start_new_session=True,
        text=True,
        **{"stderr": subprocess.PIPE} | options,
    )
    process.family = [process]
    try:
        yield process
        wait_until(lambda: not any(map(_is_alive, process.family)), 45)
    finally:
        for member in process.family:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def reach_the_gate(process, folder):
    """Wait until one actor is held at the gate and the other's results are on disk."""
    wait_until(lambda: (folder / "waiting").exists() and list(folder.glob("out/runs/*.parquet")))
    process.family += process.children(recursive=True)
    return int((folder / "waiting").read_text())


def assert_resumes_to_the_unbroken_result(spec):
    folder = spec.parent
    for file in folder.glob("out/*/*.parquet"):
        pq.read_table(file)
    write(folder / "open", "")
    sweep.run(spec, folder / "out", workers=0)
    sweep.run(spec, folder / "unbroken", workers=0)
    assert_same_results(folder / "out", folder / "unbroken")
