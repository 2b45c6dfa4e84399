"""How many CPUs one driver can feed, and how busy it keeps a cluster.

    python -m experiments.benchmark_scale driver FOLDER [--before CHECKOUT] [--quick]
    python -m experiments.benchmark_scale busy

Imports, and the start of Ray and of its actors, are left out. `busy` needs root, for namespaces
that have only loopback. `--before` also times both jobs in one process, against another checkout.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import psutil

import engine
import sweep
from sweep.analysis.current import Current
from sweep.analysis.summary import Summary
from sweep.cli.output import show
from sweep.execution.pool import open_pool
from tests.local_cluster import ISOLATED, ray_kept_local

LARGEST = 30_000
"""Bytes."""
SWEEP = {
    "grid": {
        "atol_a": {"log": [1e-9, 1e-2], "n": 10},
        "mtol_r": {"log": [1e-9, 1e-2], "n": 10},
        "validationtarget_k": {"log": [1e-8, 1e-2], "n": 10},
        "startseed": [0, 1, 2, 3],
    }
}
CALIBRATION = {
    "sample": {
        "n": 512,
        "seed": 0,
        "atol_a": {"log": [1e-9, 1e-2]},
        "mtol_r": {"log": [1e-9, 1e-2]},
        "validationtarget_k": {"log": [1e-8, 1e-2]},
        "validationtarget_r": {"log": [1e-9, 1e-4]},
    }
}
JOBS = {"run": SWEEP, "calibrate": CALIBRATION}
WARM_UP = {"models": "builtin:*", "sample": {"n": 8, "atol_a": {"log": [1e-9, 1e-2]}}}
ALONE = """
import json, sys, tempfile, time, sweep
for job, spec in (("calibrate", sys.argv[1]), sys.argv[2:]):
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        getattr(sweep, job)(json.loads(spec), out, workers=0)
        seconds = time.process_time() - began
print(seconds)
"""
NODES, CPUS, SLEEPING_MODELS = 4, 4, 160
SLEEPER = """
import time

def descend(problem):
    x = problem.start
    for _ in range(60):
        time.sleep(0.2)
        x = x - 0.5 * problem.derivatives(x)[0]
        yield x
"""


class WarmPool:
    """Stands in for the pool of every sweep, so that its actors start once, and counts work."""

    def __init__(self, pool):
        self._pool, self.versions = pool, pool.versions
        self.bundles, self.busy, self.solving = 0, 0.0, 0.0

    def run(self, *arguments):
        for results in self._pool.run(*arguments):
            for _, result in results:
                self.bundles += 1
                self.solving += sum(each.solving for each in result.efforts)
                self.busy += sum(
                    each.loading + each.solving + each.judging for each in result.efforts
                )
            yield results

    def do(self, job, spec):
        """Returns the wall's seconds, the driver's CPU seconds, and the bytes of Parquet."""
        self.bundles, self.busy, self.solving = 0, 0.0, 0.0
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter(), time.process_time()
            getattr(sweep, job)(spec, out)
            seconds = time.perf_counter() - began[0], time.process_time() - began[1]
            Summary(Current(out))
            self.summing = time.process_time() - began[1] - seconds[1]
            return *seconds, sum(file.stat().st_size for file in Path(out).rglob("*.parquet"))


@contextmanager
def warm_pool(workers, address=None):
    with open_pool(workers, address, lambda _: None) as pool:
        warm = WarmPool(pool)
        with mock.patch("sweep.execution.runner.open_pool", lambda *_: nullcontext(warm)):
            yield warm


def actors():
    family = psutil.Process().children(recursive=True)
    return [each for each in family if each.name().startswith("ray::") and "Actor" in each.name()]


def driver(options):
    files = sorted(options.folder.absolute().rglob("*.nl"))
    models = {"models": [str(file) for file in files if file.stat().st_size < LARGEST]}
    show(f"{len(models['models'])} models under {LARGEST:,} bytes")
    with warm_pool(2) as pool:
        pool.do("calibrate", WARM_UP)
        longer = {"grid": SWEEP["grid"] | {"startseed": list(range(16))}}
        for job, spec in (
            [("run", SWEEP)] * 3 if options.quick else (*JOBS.items(), ("run", longer))
        ):
            before = {each: sum(each.cpu_times()[:2]) for each in actors()}
            _, own, size = pool.do(job, spec | models)
            theirs = sum(sum(each.cpu_times()[:2]) - before.get(each, 0) for each in actors())
            show(
                f"{job}: the workers' {theirs:.1f} CPU s over the driver's {own:.2f}: "
                f"{theirs / own:.0f}; {pool.bundles} bundles, {size / 1e6:.0f} MB; "
                f"to rank the settings afterwards takes {pool.summing:.2f} s"
            )
    for job, spec in JOBS.items() if options.before else ():
        words = [sys.executable, "-c", ALONE, json.dumps(WARM_UP), job, json.dumps(spec | models)]
        old, new = (float(subprocess.check_output(words, cwd=at)) for at in (options.before, None))
        show(f"{job} in one process: {new:.1f} CPU s, against {old:.1f} before: {new / old:.2f}")


def bowl(number):
    """The sleeper's error falls by a factor of 0.2 to 0.65 in each step, so paths differ."""
    model = engine.Model()
    x = model.variable("x", start=1 + number)
    model.minimize((0.35 + 0.45 * (number * 0.618 % 1)) * (x - 0.5) ** 2)
    return model


def busy(_options):
    if os.getppid() != 1:
        os.execvp(ISOLATED[0], [*ISOLATED, sys.executable, "-m", __spec__.name, *sys.argv[1:]])
    with ray_kept_local(), tempfile.TemporaryDirectory() as home:
        from ray.cluster_utils import Cluster

        cluster = Cluster(True, head_node_args={"num_cpus": CPUS, "include_dashboard": False})
        for _ in range(NODES - 1):
            cluster.add_node(num_cpus=CPUS)
        Path(home, "sleeper.py").write_text(SLEEPER)
        models = {f"bowl-{number}": bowl(number) for number in range(SLEEPING_MODELS)}
        common = {"models": models, "solver": f"{home}/sleeper.py:descend"}
        jobs = JOBS | {"run": {"grid": SWEEP["grid"] | {"startseed": [0]}}}
        with warm_pool(None, cluster.address) as pool:
            for job, spec in jobs.items():
                # Its paths are short and equal, so that no actor is let go before it ends.
                pool.do("run", common | {"fixed": {"iterlimit": 12}})
                count = len(actors())
                wall, *_ = pool.do(job, spec | common)
                whole = NODES * CPUS * wall
                show(
                    f"{job}: {pool.busy / whole:.0%} busy and {pool.solving / whole:.0%} solving, "
                    f"over {wall:.0f} s; {count} actors were up as it began"
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parts = parser.add_subparsers(required=True)
    parts.add_parser("busy").set_defaults(part=busy)
    of_the_driver = parts.add_parser("driver")
    of_the_driver.add_argument("folder", type=Path)
    of_the_driver.add_argument("--before", type=Path)
    of_the_driver.add_argument("--quick", action="store_true", help="only the sweep, three times")
    of_the_driver.set_defaults(part=driver)
    options = parser.parse_args()
    options.part(options)


if __name__ == "__main__":
    main()
