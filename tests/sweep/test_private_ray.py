"""A sweep's own Ray: what it takes of the machine, and how it ends."""

import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import sweep
from sweep.execution.cluster.private import allotted_cpus
from tests.support import command, wait_until, write
from tests.sweep.drivers import (
    assert_resumes_to_the_unbroken_result,
    driver,
    reach_the_gate,
    spec_in,
)

INSTALLED = [str(Path(sys.executable).with_name("slp-sweep"))]
FROM_PYTHON = [sys.executable, "-c", "import sys, sweep; sweep.run(*sys.argv[1:], workers=2)"]


def scratch_of(process):
    (raylet,) = (member for member in process.family if member.name() == "raylet")
    return Path(raylet.environ()["HOME"])


def signal_every_process(process, number):
    """As Slurm does."""
    for member in reversed(process.family):
        with suppress(psutil.NoSuchProcess):
            member.send_signal(number)


def press_ctrl_c_impatiently(process):
    for _ in range(4):
        os.killpg(process.pid, signal.SIGINT)
        time.sleep(0.15)


ENDINGS = {
    "Ctrl-C again and again": press_ctrl_c_impatiently,
    "Ctrl-C": lambda process: os.killpg(process.pid, signal.SIGINT),
    "SIGTERM": lambda process: process.terminate(),
    "SIGTERM to all": lambda process: signal_every_process(process, signal.SIGTERM),
    "kill -9": lambda process: process.kill(),
}


@pytest.mark.parametrize("how", ENDINGS)
@pytest.mark.slow
def test_an_ended_driver_leaves_nothing_but_a_folder_that_resumes(tmp_path, cli, how):
    spec = spec_in(tmp_path, "gated")
    with driver("run", spec, "--out", tmp_path / "out", "--workers", 2) as process:
        reach_the_gate(process, tmp_path)
        assert len(process.family) > 3 and (scratch := scratch_of(process)).exists()
        ENDINGS[how](process)
        if how != "kill -9":
            said = process.communicate(timeout=60)[1]
            assert said.endswith("run the same command again to go on.\n"), said
            assert (process.returncode, "Traceback" in said, "***" in said) == (130, False, False)
    assert not scratch.exists()
    assert "unfinished" in cli("status", tmp_path / "out").out
    assert_resumes_to_the_unbroken_result(spec)


@pytest.mark.slow
def test_a_closed_terminal_acts_like_ctrl_c(tmp_path):
    spec, (terminal, inside) = spec_in(tmp_path, "gated"), pty.openpty()
    words = "run", spec, "--out", tmp_path / "out", "--workers", 2
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), inside)
    own_it = lambda: os.close(os.open(os.ttyname(0), os.O_RDWR))  # noqa: E731
    with driver(*words, **streams, preexec_fn=own_it) as process:
        os.close(inside)
        os.set_blocking(terminal, False)
        wait_until(lambda: _drained(terminal) and (tmp_path / "waiting").exists())
        reach_the_gate(process, tmp_path)
        scratch = scratch_of(process)
        os.close(terminal)
        assert process.wait(60) == 130
    assert not scratch.exists()
    assert_resumes_to_the_unbroken_result(spec)


def _drained(terminal):
    with suppress(BlockingIOError):
        os.read(terminal, 2**16)
    return True


@pytest.mark.slow
def test_a_script_is_still_ended_by_sigterm_once_all_is_in_order(tmp_path):
    spec = spec_in(tmp_path, "gated")
    with driver(spec, tmp_path / "out", start=FROM_PYTHON) as process:
        reach_the_gate(process, tmp_path)
        process.terminate()
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", -signal.SIGTERM)
    assert not (tmp_path / "out" / ".staging").exists()
    assert_resumes_to_the_unbroken_result(spec)


@pytest.mark.parametrize("name", ["raylet", "gcs_server"])
@pytest.mark.slow
def test_the_death_of_its_ray_ends_a_sweep_with_a_message(tmp_path, name):
    spec = spec_in(tmp_path, "gated")
    with driver("run", spec, "--out", tmp_path / "out", "--workers", 2) as process:
        reach_the_gate(process, tmp_path)
        (victim,) = (member for member in process.family if member.name() == name)
        victim.kill()
        said = process.communicate(timeout=50)[1]
        assert f"Error: the local Ray has died: its {name} crashed" in said
        assert (process.returncode, "Traceback" in said) == (1, False)
    assert_resumes_to_the_unbroken_result(spec)


@pytest.mark.slow
def test_a_ray_that_dies_as_it_starts_ends_a_sweep_with_a_message(tmp_path):
    def raylets():
        with suppress(psutil.NoSuchProcess):
            return [child for child in process.children() if child.name() == "raylet"]

    with driver("run", spec_in(tmp_path), "--out", tmp_path / "out", "--workers", 1) as process:
        while not (found := raylets()):  # without a pause, since it is soon up
            assert process.poll() is None
        found[0].kill()
        process.family += process.children(recursive=True)
        said = process.communicate(timeout=150)[1]
        assert "Error: the local Ray did not start: " in said
        assert (process.returncode, "Traceback" in said) == (1, False)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--address", "local"]], ids=["a child", "Ray"])
def test_affinity_an_empty_address_and_files_named_like_packages(tmp_path, options):
    for name in ("sweep", "engine", "casadi", "numpy", "pyarrow", "fractions"):
        write(tmp_path / f"{name}.py", "open('it-ran', 'w')")
    result = subprocess.run(
        [*INSTALLED, "run", spec_in(tmp_path), "--out", "out", *options],
        cwd=tmp_path,
        env=os.environ | {"RAY_ADDRESS": ""},
        preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert ("Local Ray: 1 node, 1 CPU:" in result.stderr) == bool(options)
    assert not (tmp_path / "it-ran").exists()


@pytest.mark.parametrize(("per_task", "on_node"), [("3", "8"), ("", "3"), ("4(x2)", "3")])
def test_slurm_is_heeded_where_it_sets_no_affinity(monkeypatch, per_task, on_node):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128))
    monkeypatch.setattr(Path, "read_text", lambda _: "max 100000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", per_task)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", on_node)
    assert allotted_cpus() == 3


@pytest.mark.parametrize("words", [["run"], ["record"], ["calibrate"]])
def test_code_that_changes_directory_does_not_move_the_results(tmp_path, cli, monkeypatch, words):
    (tmp_path / "elsewhere").mkdir()
    move = f"os.chdir({str(tmp_path / 'elsewhere')!r})"
    write(tmp_path / "moving.py", f"import os\n{move}\ndef test(state):\n    {move}\n    return 0")
    spec = 'models = ["builtin:hs5", "builtin:hs6", "builtin:hs71"]\ncallback = "moving.py:test"\n'
    write(tmp_path / "spec.toml", spec + "[grid]\nxcount = [2, 3]")
    monkeypatch.chdir(tmp_path)
    result = cli(*words, "spec.toml", "--out", "out", "--workers", 0)
    assert result.code == 0, result.err
    assert sweep.load(tmp_path / "out").runs.num_rows >= 6
    assert not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.slow
def test_a_ray_that_would_leave_loopback_is_never_started(tmp_path):
    """A later Ray may ignore the switch. Here one is made to seem so."""
    script = """
import sys, ray, sweep.cli
ray.util.get_node_ip_address = lambda: "192.0.2.7"
ray.init = lambda **_: sys.exit("started")
sys.exit(sweep.cli.main(sys.argv[1:]))
"""
    words = [sys.executable, "-c", script, "run", spec_in(tmp_path), "--out", tmp_path / "out"]
    words += ["--workers", "1"]
    result = subprocess.run(words, capture_output=True, text=True, timeout=100, check=False)
    assert result.returncode == 2
    assert "cannot be kept on loopback: it would listen on 192.0.2.7" in result.stderr


@pytest.mark.slow
def test_a_worker_that_ray_kills_for_memory_says_so(tmp_path):
    spec = write(tmp_path / "spec.toml", 'models = "builtin:hs5"')
    no_memory = {"RAY_memory_usage_threshold": "0.001", "RAY_memory_monitor_refresh_ms": "100"}
    result = command("run", spec, "--out", tmp_path / "out", "--workers", 1, env=no_memory)
    assert result.returncode != 0 and "Traceback" not in result.stderr
    assert "ran out of memory" in result.stderr and "crashed" not in result.stderr


@pytest.mark.slow
def test_slow_paths_after_fast_ones_are_shared_and_kept_as_they_finish(tmp_path):
    code = """
import os, pathlib, time
here = pathlib.Path(__file__).parent

def test(state):
    if (state.name, state.iteration) == ("x4", 1):
        time.sleep(0.6)
        with open(here / "pids", "a") as file:
            print(os.getpid(), file=file)
    return 0
"""
    write(tmp_path / "slow.py", code)
    spec = 'models = ["builtin:hs5", "builtin:hs6", "builtin:hs71"]\ncallback = "slow.py:test"\n'
    spec = write(tmp_path / "spec.toml", f"{spec}[grid]\nstartseed = {list(range(40))}")
    pids = write(tmp_path / "pids", "")
    with driver("run", spec, "--out", tmp_path / "out", "--workers", 2) as process:
        wait_until(lambda: len(pids.read_text().split()) >= 20)
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)
    done = pids.read_text().split()
    kept = sweep.load(tmp_path / "out").read("runs", model="hs71").num_rows
    assert len(set(done)) == 2 and kept >= len(done) - 4


def test_finished_runs_are_stored_while_this_process_is_on_a_long_path(tmp_path, monkeypatch):
    monkeypatch.setattr("sweep.execution.writer._UNATTENDED_SECONDS", 0.1)
    code = f"""
import pathlib, time
def test(state):
    for _ in range(1000 * (state.name == "x4")):
        if list(pathlib.Path({str(tmp_path)!r}).glob("out/runs/*")):
            return 0
        time.sleep(0.05)
    assert state.name != "x4"
    return 0
"""
    spec = {"models": ["builtin:hs5", "builtin:hs71"]}
    spec["callback"] = f"{write(tmp_path / 'waits.py', code)}:test"
    assert sweep.run(spec, tmp_path / "out", workers=0).runs["converged"].to_pylist() == [True] * 2
