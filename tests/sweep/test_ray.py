"""Real Ray processes: the same results, on loopback only, whatever is killed."""

import ipaddress
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import warnings

import pytest

import sweep
from engine import InputError, Notice
from sweep.execution.observer import Observer
from sweep.execution.runner import run_spec
from sweep.spec.reader import read_spec
from tests.support import COMMAND, assert_same_results, command, dataset, write
from tests.sweep.drivers import (
    GRID,
    MODELS,
    assert_resumes_to_the_unbroken_result,
    driver,
    reach_the_gate,
    spec_in,
)


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_and_the_environment_is_left_alone(tmp_path):
    spec = spec_in(tmp_path)
    script = f"""
import os, ray, sweep
before = dict(os.environ)
sweep.run({str(spec)!r}, {str(tmp_path / "1")!r}, workers=1)
sweep.run({str(spec)!r}, {str(tmp_path / "2")!r}, workers=2, share=False)
assert dict(os.environ) == before, set(os.environ.items()) ^ set(before.items())
assert not ray.is_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
    sweep.run(spec, tmp_path / "0", workers=0)
    assert_same_results(tmp_path / "0", tmp_path / "1")
    assert_same_results(tmp_path / "0", tmp_path / "2")


@pytest.mark.slow
def test_actors_need_none_of_the_code_of_a_live_model_or_callback(tmp_path):
    script = """
import pathlib, sweep, plant
pathlib.Path(plant.__file__).unlink()
spec = {"family": {"model": plant.build, "arguments": {"seed": range(3)}}}
for workers in (0, 2):
    sweep.run(spec, str(workers), callback=plant.wait, workers=workers)
"""
    code = "import engine\nbuild = lambda seed: engine.random_pooling(3, 2, 2, 1, seed)\n"
    write(tmp_path / "plant.py", code + "wait = lambda state: -(state.iteration < 3)")
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert_same_results(tmp_path / "0", tmp_path / "2")
    assert min(dataset(tmp_path / "2", "runs")["iterations"].to_pylist()) >= 3


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
@pytest.mark.slow
def test_a_local_sweep_listens_and_connects_on_loopback_only(tmp_path):
    calls = tmp_path / "calls"
    tracer = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=bind,connect,sendto",
        "-o",
        calls,
    ]
    subprocess.run(
        [*tracer, *COMMAND, "run", spec_in(tmp_path), "--out", tmp_path / "out", "--workers", "2"],
        check=True,
        timeout=300,
    )
    found = re.findall(
        r'(bind|connect|sendto)\(.*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls.read_text()
    )
    assert {"bind", "connect"} <= {call for call, _ in found}
    addresses = {ipaddress.ip_address(text.removeprefix("::ffff:")) for _, text in found}
    assert [address for address in addresses if not address.is_loopback] == []


@pytest.mark.slow
def test_models_that_raise_crash_or_hang_become_failed_rows_and_the_rest_finishes(tmp_path):
    spec = spec_in(tmp_path, "raises", "crashes", "hangs", "spins")
    spec.write_text(spec.read_text().replace("acceleration = [true, false]", ""))
    words = "--out", tmp_path / "out", "--workers", 2, "--watchdog", 4, "--verbose"
    result = command("run", spec, *words)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    runs = dataset(tmp_path / "out", "runs").to_pylist()
    errors = {run["model"]: run["error"] for run in runs if run["stop"] == "failed"}
    assert (len(runs), sum(run["converged"] for run in runs), len(errors)) == (48, 24, 4)
    for name, cause in (
        ("raises", "no licence"),
        ("crashes", "crashed"),
        ("hangs", "hung"),
        ("spins", "hung"),
    ):
        assert cause in errors[f"models:{name}"]
        assert f"Failed: models:{name}" in result.stderr


@pytest.mark.slow
def test_a_killed_actor_costs_only_its_work_and_the_folder_can_be_read_meanwhile(tmp_path, cli):
    spec = spec_in(tmp_path, "gated")
    with driver("run", spec, "--out", tmp_path / "out", "--workers", 2) as process:
        actor = reach_the_gate(process, tmp_path)
        assert 0 < sweep.load(tmp_path / "out").runs.num_rows < 60
        assert re.search(r"running\n\d+ of 60 runs", cli("status", tmp_path / "out").out)
        assert cli("run", spec, "--out", tmp_path / "out").code == 2
        assert actor in [member.pid for member in process.family]
        os.kill(actor, signal.SIGKILL)
        write(tmp_path / "open", "")
        assert "Lost a worker" in process.communicate(timeout=200)[1]
        assert process.returncode == 0
    sweep.run(spec, tmp_path / "unbroken", workers=0)
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")


@pytest.mark.slow
def test_a_driver_killed_between_any_two_files_resumes(tmp_path):
    """Every file gets its name by a rename, so these are all the states that a folder can be in:
    of a new sweep, and of one that tries failed runs again. Each is copied as it stands."""
    script = """
import itertools, shutil, sys, sweep
count = itertools.count()
def hook(event, _):
    if event in ("os.rename", "os.remove") and sys.argv[2] in str(_[0]):
        shutil.copytree(sys.argv[2], f"{sys.argv[2]}-{next(count)}")
sys.addaudithook(hook)
for _ in range(2):
    sweep.run(sys.argv[1], sys.argv[2], workers=0)
"""
    write(tmp_path / "models.py", MODELS)
    spec = write(tmp_path / "spec.toml", f'models = ["builtin:hs5", "models.py:raises"]{GRID}')
    subprocess.run([sys.executable, "-c", script, spec, tmp_path / "out"], check=True, timeout=300)
    states = {contents_of(folder): folder for folder in tmp_path.glob("out-*")}
    assert len(states) > 15
    parsed = read_spec(spec)
    for folder in states.values():
        with warnings.catch_warnings():
            warnings.simplefilter("error", Notice)  # a kill is no damage
            # A whole part that was not committed looks like one whose commit a backup has undone.
            warnings.filterwarnings(
                "ignore", r".* moved to \S+ No commit had listed them\.$", Notice
            )
            run_spec(parsed, folder, 0, None, True, Observer())
        assert_same_results(folder, tmp_path / "out")


def contents_of(folder):
    files = sorted(file for file in folder.rglob("*") if ".staging" not in file.parts)
    return tuple((file.relative_to(folder), file.read_bytes()) for file in files if file.is_file())


def test_a_file_that_cannot_grow_ends_the_sweep_cleanly(tmp_path):
    spec = spec_in(tmp_path)
    result = command(
        *("run", spec, "--out", tmp_path / "out", "--workers", 0),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)),
    )
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "File too large" in result.stderr
    assert_resumes_to_the_unbroken_result(spec)


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a tiny disk needs root")
def test_a_full_disk_ends_the_sweep_cleanly(tmp_path):
    spec = spec_in(tmp_path)
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=32k none disk && "$@"; code=$?; cp -r disk/out out; exit $code'
    words = [*COMMAND, "run", spec, "--out", "disk/out", "--workers", "0"]
    result = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, "_", *words],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "No space left" in result.stderr
    assert_resumes_to_the_unbroken_result(spec)


def test_an_address_that_does_not_answer_is_an_error_and_no_local_ray_starts(tmp_path):
    with pytest.raises(InputError, match=r"cannot join the Ray cluster at 127\.0\.0\.1:9"):
        sweep.run(spec_in(tmp_path), tmp_path / "out", address="127.0.0.1:9")
    assert sweep.load(tmp_path / "out").runs.num_rows == 0
