"""With no number of workers, a sweep begins in a child process, and starts Ray only if it pays."""

import re
import shutil
import signal
import subprocess
import sys

import pytest

import sweep
from engine import InputError, Notice
from engine.support.cpus import usable_cpus
from sweep.cli.display import Display
from sweep.execution import validation
from sweep.execution.cluster import local
from sweep.spec.sources import Source
from sweep.store.folder import Folder
from sweep.store.lock import progress_of
from tests.engine.nl_writer import sample
from tests.support import assert_same_results, command, dataset, wait_until, write
from tests.sweep.drivers import assert_resumes_to_the_unbroken_result, driver, spec_in

SLEEPER = """
import os, pathlib, time

def solve(problem):
    with pathlib.Path(__file__).with_name("pids").open("a") as file:
        print(os.getpid(), file=file)
    time.sleep({})
    yield problem.start
"""
two_cpus = pytest.mark.skipif(usable_cpus() < 2, reason="one CPU is never worth a Ray")


def test_a_small_sweep_needs_neither_ray_nor_kernels_in_its_driver(tmp_path):
    spec = spec_in(tmp_path)
    write(tmp_path / "numpy.py", "raise SystemExit('a file of the user was imported')")
    script = """
import sys
from sweep.cli import main
code = main(sys.argv[1:])
assert not {"ray", "engine.solving", "engine.path"} & sys.modules.keys()
sys.exit(code)
"""
    words = [sys.executable, "-P", "-c", script, "run", spec, "--out", tmp_path / "out"]
    subprocess.run(words, check=True, timeout=300, cwd=tmp_path)
    sweep.run(spec, tmp_path / "0", workers=0)
    assert_same_results(tmp_path / "0", tmp_path / "out")


@pytest.mark.slow
def test_a_crash_or_a_hang_still_costs_only_its_runs(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(local, "RAY_SECONDS", 1e9)
    spec = spec_in(tmp_path, "crashes", "hangs")
    spec.write_text(spec.read_text().replace("acceleration = [true, false]", ""))
    finished = cli("run", spec, "--out", tmp_path / "out", "--watchdog", 2)
    assert finished.code == 1 and "Ray" not in finished.err
    runs = dataset(tmp_path / "out", "runs").to_pylist()
    errors = {run["model"]: run["error"] for run in runs if run["stop"] == "failed"}
    assert (len(runs), sum(run["converged"] for run in runs), len(errors)) == (36, 24, 2)
    assert "crashed" in errors["models:crashes"] and "hung" in errors["models:hangs"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_child_ends_with_its_driver(tmp_path, number):
    spec = spec_in(tmp_path, "gated")
    with driver("run", spec, "--out", tmp_path / "out") as process:
        wait_until((tmp_path / "waiting").exists)
        process.family += process.children(recursive=True)
        assert int((tmp_path / "waiting").read_text()) in [each.pid for each in process.family[1:]]
        process.send_signal(number)
        assert process.wait(60) in (130, -signal.SIGKILL)
    assert_resumes_to_the_unbroken_result(spec)


def sleeping(folder, seconds, paths):
    write(folder / "sleeper.py", SLEEPER.format(seconds))
    grid = f"[grid]\nstartseed = {list(range(paths))}\n"
    return write(
        folder / "spec.toml", f'models = "builtin:hs5"\nsolver = "sleeper.py:solve"\n{grid}'
    )


@two_cpus
@pytest.mark.slow
def test_a_long_sweep_brings_in_ray_and_solves_nothing_twice(tmp_path):
    finished = command("run", sleeping(tmp_path, 1, 24), "--out", tmp_path / "out")
    assert finished.returncode == 0 and "Local Ray: 1 node" in finished.stderr
    solved_in = (tmp_path / "pids").read_text().split()
    assert len(solved_in) == 24 and len(set(solved_in)) > 1


@two_cpus
def test_children_take_the_place_of_a_ray_that_does_not_start(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(local, "RAY_SECONDS", -1.0)
    monkeypatch.setattr("sweep.execution.cluster.private.initialise", lambda *_, **__: 1 / 0)
    finished = cli("run", sleeping(tmp_path, 0.3, 12), "--out", tmp_path / "out")
    assert finished.code == 0 and "Child processes take its place" in finished.err
    assert len(set((tmp_path / "pids").read_text().split())) > 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("uv"), reason="uv is not installed")
def test_ray_starts_under_uv_in_a_subfolder_and_its_actors_are_not_nice(tmp_path):
    write(tmp_path / "pyproject.toml", '[project]\nname = "mine"\nversion = "1"\n')
    write(tmp_path / "sub/nice.py", "import os\ncallback = lambda _: 1 // (os.nice(0) == NICE) - 1")
    script = """
import os, pathlib, sweep
file = pathlib.Path("nice.py")
file.write_text(file.read_text().replace("NICE", str(os.nice(0))))
runs = sweep.run({"models": "builtin:hs5"}, "out", callback="nice.py:callback", workers=1).runs
assert runs["converged"].to_pylist() == [True], runs["error"]
"""
    words = ["uv", "run", "--offline", "--no-project", "--python", sys.executable, "python", "-c"]
    subprocess.run([*words, script], cwd=tmp_path / "sub", check=True, timeout=300)


def test_workers_read_the_models_and_the_driver_only_those_at_fault(tmp_path, monkeypatch):
    for name in "abc":
        write(tmp_path / f"{name}.nl", sample().decode())
    write(tmp_path / "b.nl", sample().decode() + "S4 1 scaling_factor\n0 2\n")
    read, validate = [], Source.validate
    monkeypatch.setattr(validation, "_MOST_BYTES_HERE", 0)
    monkeypatch.setattr(Source, "validate", lambda self: read.append(self.name) or validate(self))
    write(tmp_path / "c.nl", sample().decode()[:-20])
    with (
        pytest.warns(Notice, match="scaling_factor"),
        pytest.raises(InputError, match=r"c\.nl: line"),
    ):
        sweep.run({"models": str(tmp_path / "*.nl")}, tmp_path / "out")
    assert read == ["b", "c"] and not (tmp_path / "out").exists()


def test_a_log_and_the_lock_tell_how_far_a_sweep_is(tmp_path, cli, monkeypatch):
    told, show = [], Display.show

    def watching(display, progress):
        told.append(wait_until(lambda: progress_of(Folder(tmp_path / "out")) == progress, 10))
        show(display, progress)

    monkeypatch.setattr(Display, "show", watching)
    monkeypatch.setattr("sweep.cli.display._LINE_SECONDS", 0.0)
    said = cli("run", sleeping(tmp_path, 1.1, 2), "--out", tmp_path / "out", "--workers", 0).err
    assert re.search(r"1 of 2 runs done, \S+ a second, about \d+ s left, 1 CPU in use, 0 f", said)
    assert "2 of 2 runs done" in said and len(told) == 2
