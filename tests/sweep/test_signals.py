"""Ctrl-C, SIGTERM and SIGHUP in each phase of a command or a Python call, in real processes.

How a private Ray ends is in test_private_ray.py."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

import sweep
from tests.support import dataset, wait_until, write
from tests.sweep.drivers import driver

SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
TWO_MODELS = 'models = ["builtin:hs5", "builtin:hs71"]\n'
RESUME = "Interrupted. Finished runs are kept: run the same command again to go on.\n"

# The tests may themselves run under nohup, or in the background, where Ctrl-C is ignored.
PRELUDE = """
import os, pathlib, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
"""
THE_COMMAND = "from sweep.cli import main\nsys.exit(main())"
A_PYTHON_CALL = """
import sweep
try:
    sweep.run(sys.argv[2], sys.argv[4], workers=0)
except KeyboardInterrupt:
    print("caught", file=sys.stderr)
"""


@pytest.fixture
def start(tmp_path):
    """Start a program in a folder with an empty `tmp`, after some code of the test's."""
    (tmp_path / "tmp").mkdir()

    def started(*words, before="", program=THE_COMMAND):
        script = [sys.executable, "-c", "\n".join([PRELUDE, before, program])]
        env = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
        return driver(*words, start=script, cwd=tmp_path, env=env)

    return started


def ending(process):
    """Its exit code, and what it said."""
    said = process.communicate(timeout=200)[1]
    assert "Traceback" not in said, said
    return process.returncode, said


def run_words(folder, callback=None, workers=0, spec=TWO_MODELS):
    """The `callback` is some lines that run on the second model, after the first has finished."""
    if callback:
        body = "".join(f"        {line}\n" for line in callback.strip().splitlines())
        code = "import os, pathlib, signal, time\ndef test(state):\n    if state.name == 'x4':\n"
        write(folder / "user.py", f"{code}{body}    return 0")
        spec = f'callback = "user.py:test"\n{spec}'
    return "run", write(folder / "spec.toml", spec), "--out", folder / "out", "--workers", workers


def stored(folder):
    """The runs' models. None of them has failed, and nothing is left half written."""
    runs = dataset(folder / "out", "runs")
    assert runs["error"].null_count == runs.num_rows == sweep.load(folder / "out").runs.num_rows
    assert not (folder / "out" / ".staging").exists()
    return runs["model"].to_pylist()


SIGNALLED_WRITE = """
import pyarrow.parquet as pq
from sweep.cli.display import Display

def signalled(writer, table, *more, write=pq.ParquetWriter.write_table, **options):
    if "converged" in table.column_names and not sent:
        sent.append(True)
        signal.raise_signal({number})
    return write(writer, table, *more, **options)

def counted(display, runs):
    finished.append(runs)
    pathlib.Path("finished").write_text(str(sum(finished)))

sent, finished = [], []
pq.ParquetWriter.write_table, Display.advance = signalled, counted
"""


@pytest.mark.parametrize(
    ("number", "workers"),
    [
        (signal.SIGINT, 0),
        (signal.SIGTERM, 0),
        pytest.param(signal.SIGINT, 2, marks=pytest.mark.slow),
    ],
)
def test_a_signal_within_a_parquet_write_loses_no_finished_run(tmp_path, start, number, workers):
    spec = f"{TWO_MODELS}[grid]\nstartseed = {list(range(1000))}"
    words = run_words(tmp_path, "time.sleep(0.05)", workers, spec)
    with start(*words, before=SIGNALLED_WRITE.format(number=int(number))) as process:
        code, said = ending(process)
    assert code == 130 and said.endswith(RESUME)
    assert 0 < len(stored(tmp_path)) == int((tmp_path / "finished").read_text()) < 2000


def test_a_signal_within_the_last_commit_still_interrupts(tmp_path, start):
    before = SIGNALLED_WRITE.format(number=int(signal.SIGINT))
    with start(*run_words(tmp_path), before=before) as process:
        assert ending(process)[0] == 130
    assert len(stored(tmp_path)) == int((tmp_path / "finished").read_text()) > 0


BLOCKS = "pathlib.Path('waiting').touch()\ntime.sleep(1000)"


@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize("program", [THE_COMMAND, A_PYTHON_CALL], ids=["command", "call"])
def test_a_signal_ends_blocking_code_and_keeps_the_finished_runs(tmp_path, start, program, number):
    with start(*run_words(tmp_path, BLOCKS), program=program) as process:
        wait_until((tmp_path / "waiting").exists)
        process.send_signal(number)
        code, said = ending(process)
    if program == THE_COMMAND:
        assert (code, said.count("Interrupted"), said.endswith(RESUME)) == (130, 1, True)
    else:
        assert (code, said) == ((0, "caught\n") if number == signal.SIGINT else (-number, ""))
    assert stored(tmp_path) == ["hs5"]


SEND = "signal.raise_signal(signal.SIGTERM)"
SWALLOWING = {
    "a bare except": f"try: {SEND}\nexcept: pass",
    "another error": f"try: {SEND}\nexcept: raise ValueError",
    "a finaliser": f"type('Doomed', (), {{'__del__': lambda _: {SEND}}})()",
}


@pytest.mark.parametrize("where", SWALLOWING)
def test_a_signal_that_is_swallowed_still_ends_the_sweep(tmp_path, start, where):
    once = "if os.path.exists('sent'): return 0\nopen('sent', 'w').close()\n"
    with start(*run_words(tmp_path, once + SWALLOWING[where])) as process:
        assert ending(process)[0] == 130
    assert stored(tmp_path) == ["hs5"]


def test_a_signal_that_is_swallowed_does_not_disable_the_next(tmp_path, start):
    with start(*run_words(tmp_path, f"{SWALLOWING['a bare except']}\n{BLOCKS}")) as process:
        wait_until((tmp_path / "waiting").exists)
        process.terminate()
        assert ending(process)[0] == 130
    assert stored(tmp_path) == ["hs5"]


@pytest.mark.parametrize("program", [THE_COMMAND, A_PYTHON_CALL], ids=["command", "call"])
def test_signals_that_the_program_handles_or_ignores_are_left_alone(tmp_path, start, program):
    before = """
signal.signal(signal.SIGHUP, signal.SIG_IGN)
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: pathlib.Path(f"heard{number}").touch())
"""
    send = f"for number in {list(map(int, SIGNALS))}: signal.raise_signal(number)"
    with start(*run_words(tmp_path, send), before=before, program=program) as process:
        assert ending(process)[0] == 0
    assert stored(tmp_path) == ["hs5", "hs71"]
    assert {file.name for file in tmp_path.glob("heard*")} == {"heard2", "heard15"}


def test_a_program_goes_on_after_ctrl_c_with_its_handlers_as_they_were(tmp_path, start):
    again = """
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
assert signal.getsignal(signal.SIGTERM) is signal.getsignal(signal.SIGHUP) is signal.SIG_DFL
assert sys.unraisablehook is sys.__unraisablehook__
pathlib.Path("calm").touch()
"""
    words = run_words(tmp_path, "os.path.exists('calm') or signal.raise_signal(signal.SIGINT)")
    with start(*words, program=A_PYTHON_CALL + again + A_PYTHON_CALL) as process:
        assert ending(process) == (0, "caught\n")
    assert stored(tmp_path) == ["hs5", "hs71"]


def test_a_sweep_runs_off_the_main_thread(tmp_path):
    write(tmp_path / "built.py", "import engine\nmodel = engine.load('builtin:hs6')")
    spec = {"models": ["builtin:hs5", f"{tmp_path}/built.py:model"]}
    with ThreadPoolExecutor() as thread:
        running = thread.submit(sweep.run, spec, tmp_path / "out", workers=0)
        assert running.result().runs["converged"].to_pylist() == [True, True]


def test_a_process_that_a_callback_forks_dies_of_sigterm(tmp_path, start):
    fork = f"""
if not (child := os.fork()):
    try: {SEND}
    finally: os._exit(0)
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
"""
    with start(*run_words(tmp_path, fork)) as process:
        assert ending(process)[0] == 0
    assert stored(tmp_path) == ["hs5", "hs71"]


# The import of Arrow takes an exception as native modules often do, and would never end.
SIGNALLED_IMPORT = """
class Finder:
    def find_spec(self, name, *_):
        if name == "pyarrow":
            try:
                signal.raise_signal({number})
            except KeyboardInterrupt:
                raise ImportError("initialisation failed") from None
            time.sleep(1000)

sys.meta_path.insert(0, Finder())
"""
# An exception here would crash the process.
SIGNALLED_KERNEL = """
from numba.core.codegen import CPUCodeLibrary

def signalled(module, read=CPUCodeLibrary._object_getbuffer_hook):
    if code := read(module):
        signal.raise_signal({number})
    return code

CPUCodeLibrary._object_getbuffer_hook = signalled
"""


@pytest.mark.parametrize(
    ("before", "number"),
    [*((SIGNALLED_IMPORT, number) for number in SIGNALS), (SIGNALLED_KERNEL, signal.SIGTERM)],
    ids=[*(f"Arrow-{number.name}" for number in SIGNALS), "a cached kernel"],
)
def test_a_signal_within_an_import_ends_the_command(tmp_path, start, before, number):
    with start(*run_words(tmp_path), before=before.format(number=int(number))) as process:
        assert ending(process) == (130, RESUME)


def test_a_signal_ends_solve(tmp_path, start):
    run_words(tmp_path, BLOCKS)
    with start("solve", "builtin:hs71", "--callback", "user.py:test") as process:
        wait_until((tmp_path / "waiting").exists)
        process.terminate()
        assert ending(process) == (130, "Interrupted.\n")


def test_a_signal_ends_a_check_that_is_judging_and_leaves_no_temporary_file(
    tmp_path, start, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    spec = run_words(tmp_path, f"if os.path.exists('calm'): return 0\n{BLOCKS}")[1]
    write(tmp_path / "calm", "")
    sweep.record(spec, "out", workers=0)
    (tmp_path / "calm").unlink()
    with start("check", "out", "--judge-only") as process:
        wait_until((tmp_path / "waiting").exists)
        assert list((tmp_path / "tmp").iterdir())
        process.terminate()
        assert ending(process) == (130, "Interrupted.\n")
    assert not list((tmp_path / "tmp").iterdir())


def test_a_signal_ends_a_calibration_between_two_rounds_of_runs(tmp_path, start):
    """The estimates come after the last runs of this calibration."""
    before = """
from sweep.calibration import estimates

def signalled(sizes, effective_size=estimates.effective_size):
    print("estimating", file=sys.stderr)
    signal.raise_signal(signal.SIGINT)
    return effective_size(sizes)

estimates.effective_size = signalled
"""
    spec = 'models = "builtin:hs*"\n[grid]\nxcount = [2, 3]\n[calibrate]\nrounds = 0'
    with start("calibrate", *run_words(tmp_path, spec=spec)[1:], before=before) as process:
        code, said = ending(process)
    assert (code, said.count("estimating")) == (130, 1), said
    assert stored(tmp_path) and not (tmp_path / "out" / "tuned.toml").exists()


# It holds the interpreter's lock, so its process cannot notice that the driver has gone.
STUCK_BUILDER = """
import ctypes, pathlib, subprocess
def model():
    subprocess.Popen(["sleep", "1000"])
    pathlib.Path("waiting").touch()
    ctypes.PyDLL(None).sleep(1000)
"""


@pytest.mark.parametrize(
    ("program", "code"), [(THE_COMMAND, 130), (A_PYTHON_CALL, -15)], ids=["command", "call"]
)
def test_a_signal_ends_a_builder_and_all_that_it_started(tmp_path, start, program, code):
    write(tmp_path / "stuck.py", STUCK_BUILDER)
    with start(*run_words(tmp_path, spec='models = "stuck.py:model"'), program=program) as process:
        wait_until((tmp_path / "waiting").exists)
        process.family += process.children(recursive=True)
        assert len(process.family) == 3
        process.terminate()
        assert ending(process)[0] == code


# What macOS does to a group whose members have all exited. Linux cannot be made to.
REFUSED_KILLPG = """
def refused(group, number, killpg=os.killpg):
    killpg(group, number)
    raise PermissionError(1, "Operation not permitted")

os.killpg = refused
"""


def test_models_are_built_where_killpg_is_refused(tmp_path, start):
    write(tmp_path / "built.py", "import engine\nmodel = engine.load('builtin:hs6')")
    words = run_words(tmp_path, spec='models = "built.py:model"')
    with start(*words, before=REFUSED_KILLPG) as process:
        assert ending(process)[0] == 0
    assert len(stored(tmp_path)) == 1


def test_a_builder_ends_with_its_driver_where_killpg_is_refused(tmp_path, start):
    refusing = "def refused(*_): raise PermissionError\nos.killpg = refused"
    write(tmp_path / "slow.py", f"import os, pathlib, time\n{refusing}\n{BLOCKS}")
    with start(*run_words(tmp_path, spec='models = "slow.py:model"')) as process:
        wait_until((tmp_path / "waiting").exists)
        process.family += process.children()
        process.kill()
        assert ending(process)[0] == -signal.SIGKILL


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["gcs_server", "raylet"])
@pytest.mark.slow
def test_a_signal_while_ray_starts_leaves_none_of_it(tmp_path, start, name, number):
    def has_started():
        with suppress(psutil.NoSuchProcess):
            return any(child.name() == name for child in process.children())

    with start(*run_words(tmp_path, BLOCKS, workers=2)) as process:
        wait_until(has_started)
        process.family += process.children(recursive=True)
        process.send_signal(number)
        code, said = ending(process)
    assert (code, said.endswith(RESUME), "***" in said) == (130, True, False), said
