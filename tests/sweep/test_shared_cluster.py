"""Sweeps on a cluster that is not theirs. Each test runs itself again, in namespaces of its own."""

import functools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import sweep
from engine import InputError
from tests.local_cluster import (
    CAN_ISOLATE,
    ISOLATED,
    ray_kept_local,
    start_autoscaled_head,
    start_head,
)
from tests.support import COMMAND, ROOT, assert_same_results, command, wait_until, write
from tests.sweep.drivers import spec_in

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CAN_ISOLATE, reason="namespaces need root, unshare and ip"),
]
HEAD = "127.0.0.1:6379"
# A model waits for as long as there is a file with its name.
HELD = """
import pathlib, time
import engine

def build(number):
    model = engine.load("builtin:hs71")
    model.variables[0].name = f"held-{number}"
    return model

def wait(state):
    file = pathlib.Path(__file__).with_name(state.name)
    while file.exists():
        file.with_suffix(".reached").touch()
        time.sleep(0.1)
    return 0
"""
HELD_SPEC = """
callback = "held.py:wait"
[[family]]
model = "held.py:build"
arguments = {{ number = {numbers} }}
"""


def isolated(test):
    @functools.wraps(test)
    def outside(tmp_path, **arguments):
        words = [
            sys.executable,
            "-m",
            "tests.sweep.test_shared_cluster",
            test.__name__,
            tmp_path,
            json.dumps(arguments),
        ]
        result = subprocess.run(
            [*ISOLATED, *words], cwd=ROOT, capture_output=True, text=True, timeout=900, check=False
        )
        said = [file.read_text() for file in sorted(tmp_path.glob("*.said"))]
        assert result.returncode == 0, "\n".join([*said, result.stderr[-5000:]])

    return outside


class Sweep(subprocess.Popen):
    def __init__(self, spec, name, address=HEAD):
        self._log, self.out = spec.with_name(f"{name}.said"), spec.with_name(name)
        with self._log.open("w") as log:
            words = [*COMMAND, "run", spec, "--out", self.out, "--address", address]
            super().__init__(words, stderr=log, stdout=subprocess.DEVNULL, cwd=spec.parent)

    @property
    def said(self):
        return self._log.read_text()

    def hear(self, words, times=1):
        wait_until(lambda: self.said.count(words) >= times or self.poll() is not None, 250)
        assert self.said.count(words) >= times


def held_spec(folder, count):
    write(folder / "held.py", HELD)
    gates = [write(folder / f"held-{number}", "") for number in range(count)]
    return write(folder / "held.toml", HELD_SPEC.format(numbers=list(range(count)))), gates


def joined():
    import ray

    ray.init(HEAD, logging_level="error")
    return ray


def actors():
    from ray._private import state

    return Counter(actor["State"] for actor in state.actors().values())


def servers_of_clients():
    """This namespace holds no process but the test's own."""
    found = psutil.process_iter(["cmdline"])
    return [
        each for each in found if "--mode=specific-server" in " ".join(each.info["cmdline"] or ())
    ]


def cpus():
    return sys.modules["ray"].cluster_resources().get("CPU", 0)


@contextmanager
def variables(**values):
    os.environ.update(values)
    yield
    for name in values:
        del os.environ[name]


@pytest.mark.parametrize("version", [1, 2])
@isolated
def test_rays_autoscaler_grows_and_shrinks_with_the_work(tmp_path, version):
    start_autoscaled_head(version, most_nodes=3, idle_seconds=4)
    joined()
    spec, gates = held_spec(tmp_path, 30)
    running = Sweep(spec, "out")
    wait_until(lambda: len(list(tmp_path.glob("*.reached"))) == 3)
    assert cpus() == 3
    slow = next(tmp_path.glob("*.reached")).with_suffix("")
    for gate in set(gates) - {slow}:
        gate.unlink()
    wait_until(lambda: cpus() == 1)
    assert running.poll() is None and actors().keys() == {"ALIVE", "DEAD"}
    slow.unlink()
    assert running.wait(200) == 0 and "Lost" not in running.said
    wait_until(lambda: cpus() == 0)
    sweep.run(spec, tmp_path / "unbroken", workers=0)
    assert_same_results(running.out, tmp_path / "unbroken")


@isolated
def test_demand_is_small_for_small_work_dies_with_its_job_and_spares_the_users_own(tmp_path):
    from ray.autoscaler.sdk import request_resources

    start_autoscaled_head(2, most_nodes=2, idle_seconds=2)
    joined()
    request_resources(num_cpus=1)
    many = 'models = "builtin:hs71"\n[grid]\nctol = { log = [1e-9, 1], n = 200000 }'
    assert Sweep(write(tmp_path / "many.toml", many), "many").wait(200) == 0
    assert actors().total() == cpus() == 1
    for number in (signal.SIGHUP, signal.SIGKILL):
        running = Sweep(held_spec(tmp_path, 60)[0], number.name)
        wait_until(lambda: actors()["PENDING_CREATION"] > 1 and cpus() == 2)
        running.send_signal(number)
        wait_until(lambda: actors().keys() == {"DEAD"} and cpus() == 1)
        assert "Traceback" not in running.said
    time.sleep(5)
    assert cpus() == 1


@isolated
def test_a_full_cluster_a_client_address_and_a_broken_environment(tmp_path):
    start_head("--num-cpus=1", "--ray-client-server-port=10001", GRPC_ENABLE_FORK_SUPPORT="0")
    ray = joined()
    other_job = ray.util.placement_group([{"CPU": 1}])
    ray.get(other_job.ready())
    spec = spec_in(tmp_path)
    running = Sweep(spec, "out", "ray://127.0.0.1:10001")
    wait_until(servers_of_clients)[0].kill()  # as befalls some of them unaided
    running.hear("Waiting for a CPU: other jobs hold all 1 of the cluster's.")
    ray.util.remove_placement_group(other_job)
    assert running.wait(200) == 0 and "Traceback" not in running.said
    sweep.run(spec, tmp_path / "unbroken", workers=0)
    assert_same_results(running.out, tmp_path / "unbroken")

    ray.shutdown()
    ray.init(HEAD, runtime_env={"working_dir": f"file://{tmp_path}/absent.zip"})
    with pytest.raises(InputError, match=r"Ray cannot start a worker: .*absent\.zip"):
        sweep.run(spec, tmp_path / "broken")


def empty_cluster():
    from ray.cluster_utils import Cluster

    return Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False})


@isolated
def test_nodes_that_come_and_go_cost_no_run_and_a_foreign_one_is_refused(tmp_path):
    cluster, (spec, gates) = empty_cluster(), held_spec(tmp_path, 2)
    running = Sweep(spec, "out", cluster.address)
    running.hear("1 node, 0 CPUs")
    for lost, is_graceful in enumerate((True, False, True)):
        doomed = cluster.add_node(num_cpus=1)
        wait_until(lambda: list(tmp_path.glob("*.reached")))
        cluster.remove_node(doomed, allow_graceful=is_graceful)
        running.hear("Lost a worker", lost + 1)
        time.sleep(2)
        next(tmp_path.glob("*.reached")).unlink()
    cluster.add_node(num_cpus=1)

    shutil.copytree(ROOT / "engine", tmp_path / "other" / "engine")
    with (tmp_path / "other" / "engine" / "walk.py").open("a") as source:
        source.write("PATCHED = True\n")
    wait_until(lambda: list(tmp_path.glob("*.reached")))
    with variables(PYTHONPATH=str(tmp_path / "other")):
        cluster.add_node(num_cpus=1)
    running.hear("Refused")
    for gate in gates:
        gate.unlink()
    assert running.wait(200) == 0
    assert re.search(r"Refused: node .* differs from the driver \(engine ", running.said)
    sweep.run(spec, tmp_path / "unbroken", workers=0)
    assert_same_results(running.out, tmp_path / "unbroken")


@isolated
def test_a_node_with_another_build_of_an_executable_is_refused(tmp_path):
    text = '#!/bin/sh\nwhile [ -e "%s/held" ]; do sleep 0.1; done\nexec %s "$@"\n'
    for place in ("ours", "theirs"):
        script = text % (tmp_path, " ".join(COMMAND)) + f"# {place}\n"
        write(tmp_path / place / "solver", script).chmod(0o755)
    spec = 'models = "builtin:hs[57]"\nsolver.mine.ampl = "solver"'
    spec, held, path = (
        write(tmp_path / "s.toml", spec),
        write(tmp_path / "held", ""),
        os.environ["PATH"],
    )
    cluster = empty_cluster()
    with variables(PATH=f"{tmp_path}/theirs:{path}"):
        cluster.add_node(num_cpus=1)
    with variables(PATH=f"{tmp_path}/ours:{path}"):
        alone = Sweep(spec, "out", cluster.address)
        assert alone.wait(200) == 2
        assert re.search(
            "no node is left.* another build of the solver mine, at .*theirs", alone.said
        )
        cluster.add_node(num_cpus=1)
        running = Sweep(spec, "out", cluster.address)
    running.hear("Refused")
    held.unlink()
    assert running.wait(200) == 0
    assert sweep.load(running.out).runs["converged"].to_pylist() == [True, True]


# A worker waits in the import of a module for as long as there is a file `held`.
SLOW_TO_START = """
import os, pathlib, sys, time

class Gate:
    def find_spec(self, name, *_):
        held = pathlib.Path(__file__).with_name("held")
        if name == "MODULE" and "default_worker" in sys.argv[0] and held.exists():
            held.with_name(f"{os.getpid()}.reached").touch()
            while held.exists():
                time.sleep(0.05)

sys.meta_path.insert(0, Gate())
"""


def slow_to_start(folder, module):
    """The file that holds up a node's actors, and the variables to start such a node with."""
    write(folder / "site" / "sitecustomize.py", SLOW_TO_START.replace("MODULE", module))
    return write(folder / "site" / "held", ""), {"PYTHONPATH": str(folder / "site")}


def next_to_start(held, running):
    """Its process, or None once the sweep has ended."""
    wait_until(lambda: list(held.parent.glob("*.reached")) or running.poll() is not None)
    for file in held.parent.glob("*.reached"):
        file.unlink()
        return psutil.Process(int(file.stem))
    return None


@isolated
def test_nodes_that_die_before_their_actors_have_started_do_not_end_the_sweep(tmp_path):
    cluster, spec = empty_cluster(), write(tmp_path / "spec.toml", 'models = "builtin:hs71"')
    held, slowly = slow_to_start(tmp_path, "ray")
    running = Sweep(spec, "out", cluster.address)
    running.hear("1 node, 0 CPUs")
    for lost, is_graceful in enumerate((False, True, False, False)):
        with variables(**slowly):
            doomed = cluster.add_node(num_cpus=1)
        assert next_to_start(held, running)
        time.sleep(2)
        cluster.remove_node(doomed, allow_graceful=is_graceful)
        running.hear("Lost a worker that was starting: The actor died because its node", lost + 1)
    cluster.add_node(num_cpus=1)
    assert running.wait(200) == 0
    sweep.run(spec, tmp_path / "unbroken", workers=0)
    assert_same_results(running.out, tmp_path / "unbroken")


@isolated
def test_actors_that_are_killed_as_they_start_end_the_sweep_only_if_all_are(tmp_path):
    cluster, spec = empty_cluster(), write(tmp_path / "spec.toml", 'models = "builtin:hs71"')
    held, slowly = slow_to_start(tmp_path, "sweep.execution.worker")
    with variables(**slowly):
        cluster.add_node(num_cpus=1)
    hopeless = Sweep(spec, "hopeless", cluster.address)
    while actor := next_to_start(held, hopeless):
        actor.kill()
    assert hopeless.returncode == 2
    assert "Error: Ray cannot start a worker: its process crashed or was killed" in hopeless.said

    running = Sweep(spec, "out", cluster.address)
    for lost in range(5):
        next_to_start(held, running).kill()
        running.hear("Lost a worker that was starting: its process crashed", lost + 1)
    held.unlink()
    assert running.wait(200) == 0
    assert sweep.load(running.out).runs["converged"].to_pylist() == [True]


@pytest.mark.skipif(
    sys.platform != "linux" or " fma " not in Path("/proc/cpuinfo").read_text(),
    reason="it takes a processor with fused multiply-add",
)
@isolated
def test_it_is_the_workers_c_library_that_a_folder_is_bound_to(tmp_path):
    cluster = empty_cluster()
    with variables(GLIBC_TUNABLES="glibc.cpu.hwcaps=-FMA,-AVX2"):
        cluster.add_node(num_cpus=1)
    spec, out = tmp_path / "spec.toml", tmp_path / "out"
    for models in ("hs71", "hs7*"):
        write(spec, f'models = "builtin:{models}"')
        assert Sweep(spec, "out", cluster.address).wait(200) == 0
    refused = command("run", write(spec, 'models = "builtin:hs5"'), "--out", out, "--workers", 0)
    assert refused.returncode == 2 and "the engine has changed (libm " in refused.stderr


@isolated
def test_the_end_of_the_cluster_ends_the_sweep_with_a_message(tmp_path):
    cluster = empty_cluster()
    node = cluster.add_node(num_cpus=1)
    running = Sweep(held_spec(tmp_path, 1)[0], "out", cluster.address)
    wait_until(lambda: list(tmp_path.glob("*.reached")))
    cluster.remove_node(node)
    cluster.remove_node(cluster.head_node)
    assert running.wait(200) == 1 and "Error: the Ray cluster has ended" in running.said


if __name__ == "__main__":
    with ray_kept_local():
        globals()[sys.argv[1]].__wrapped__(Path(sys.argv[2]), **json.loads(sys.argv[3]))
