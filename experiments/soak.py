"""Disturb sweeps with faults of every kind, and compare their tables with an unbroken sweep's.

    python -m experiments.soak [--faults 200] [--seed 0]

It needs root, for namespaces that have only loopback, and the packages of the tests. The seed fixes
the order of the faults and the pauses between them; what each one hits depends on timing too.
"""

import argparse
import math
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import count, cycle
from pathlib import Path

import psutil

import sweep
from sweep.cli.output import show
from sweep.store.folder import Folder
from tests.bucket import Bucket
from tests.local_cluster import ISOLATED, ray_kept_local
from tests.support import COMMAND, assert_same_results, write

SPEC = """
models = ["builtin:hs71", "builtin:hs5", "builtin:haverly*", "builtin:alkylation"]
callback = "dawdle.py:dawdle"
labels = true
[fixed]
interiorsteps = 0
iterlimit = 30
[grid]
startseed = [0, 1, 2, 3, 4, 5, 6, 7]
validationtarget_k = { log = [1e-8, 1], n = 60 }
"""
# On the cluster an actor spends most of its time asleep, so that a sweep lasts for many faults.
DAWDLE = """
import os, time

def dawdle(state):
    if "DAWDLE" in os.environ:
        time.sleep(0.06)
    return 0
"""
DATASETS = ("runs", "traces", "points", "stages")


class Soak:
    def __init__(self, home, bucket, seed):
        from ray.cluster_utils import Cluster

        self.home, self.bucket, self.random = home, bucket, random.Random(seed)
        write(home / "dawdle.py", DAWDLE)
        self.spec = write(home / "spec.toml", SPEC)
        self.unbroken = sweep.run(self.spec, home / "unbroken", workers=0)
        os.environ["DAWDLE"] = "1"
        head = {"num_cpus": 0, "include_dashboard": False}
        self.cluster = Cluster(initialize_head=True, head_node_args=head)
        self.nodes = [self.cluster.add_node(num_cpus=1) for _ in range(2)]
        self.faults, self.exits = Counter(), Counter()
        self.kinds = {
            "driver killed": (2, partial(self.send, signal.SIGKILL)),
            "SIGINT": (1, partial(self.send, signal.SIGINT)),
            "SIGTERM": (1, partial(self.send, signal.SIGTERM)),
            "SIGHUP": (1, partial(self.send, signal.SIGHUP)),
            "driver suspended": (1, self.suspend),
            "actor killed": (6, self.kill_an_actor),
            "node killed": (3, self.kill_a_node),
            "part deleted": (4, self.delete_a_part),
            "storage outage": (4, self.take_the_store_away),
            "uploads refused": (4, self.refuse_uploads),
            "signal in a write": (3, self.signal_in_a_write),
        }

    def sweep(self, name, is_remote, most_faults):
        """Run one sweep to its end, and again whenever it ends early."""
        self.out = self.bucket.uri(f"lab/{name}") if is_remote else str(self.home / name)
        self.is_remote = is_remote
        while self.attempt(most_faults) != 0:
            pass
        assert self.attempt(0) == 0  # a part may have gone just as it finished
        folder = self.bucket.fetch(f"lab/{name}", self.home / name) if is_remote else self.out
        assert_same_results(folder, self.home / "unbroken")  # as any reader sees them
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert sweep.load(self.out).read("points") == self.unbroken.read("points")

    def attempt(self, most_faults):
        words = [*COMMAND, "run", self.spec, "--out", self.out, "--address", self.cluster.address]
        with (log := self.home / "said").open("w") as said:
            self.driver = subprocess.Popen(words, stderr=said, stdout=subprocess.DEVNULL)
        # Now and then a fault strikes while the driver is still mending the folder.
        first = " to do on " if self.random.random() < 0.8 else ""
        while first not in log.read_text() and self.driver.poll() is None:
            time.sleep(0.1)
        deleted = self.faults["part deleted"]
        pause = self.random.uniform(3, 7) if first else self.random.uniform(1.5, 3)
        while self.faults.total() < most_faults and not self.ends_within(pause):
            weights = [weight for weight, _ in self.kinds.values()]
            (kind,) = self.random.choices(list(self.kinds), weights)
            if has_struck := self.kinds[kind][1]():
                self.faults[kind] += 1
            pause = self.random.uniform(0.2, 2) * has_struck
        code, said = self.driver.wait(600), log.read_text()
        reasons = "is damaged", "Failed: ", "cannot be written", "deleted (AWS Error ACCESS_DENIED"
        has_a_reason = code not in (1, 2) or any(each in said for each in reasons)
        ended_by_us = -code in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        is_refused = code == 2 and "cannot be written to" in said
        assert code in (0, 1, 130) or ended_by_us or is_refused, (code, said)
        assert has_a_reason and "Traceback" not in said, (code, said)
        print(f"{self.faults.total()} faults; exit code {code}", file=sys.stderr)
        self.exits[code] += 1
        stored = self.count_distinct_runs()
        if code in (0, 130) and deleted == self.faults["part deleted"] and "no more" not in said:
            counts = re.findall(r"([\d,]+) (?:w\w+ done before|on (?!\S+ path))", said)
            made = sum(int(each.replace(",", "")) for each in counts)
            assert stored >= made, f"{made} runs had finished, but {stored} are stored: {said}"
        return code

    def ends_within(self, seconds):
        with suppress(subprocess.TimeoutExpired):
            self.driver.wait(seconds)
        return self.driver.poll() is not None

    def count_distinct_runs(self):
        if not Folder(self.out).exists("manifest.json"):
            return 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the parts that were deleted
            runs = sweep.load(self.out).read("runs", columns=["model", "setting"])
        assert runs.group_by(runs.column_names).aggregate([]).num_rows == runs.num_rows
        return runs.num_rows

    def send(self, number):
        self.driver.send_signal(number)
        self.driver.wait(120)
        return True

    def suspend(self):
        self.driver.send_signal(signal.SIGSTOP)
        time.sleep(self.random.uniform(1, 4))
        self.driver.send_signal(signal.SIGCONT)
        return True

    def kill_an_actor(self):
        with suppress(psutil.Error):
            family = psutil.Process().children(recursive=True)
            if actors := [each for each in family if "Actor" in "".join(each.cmdline()[:1])]:
                self.random.choice(actors).kill()
                return True
        return False

    def kill_a_node(self):
        node = self.nodes.pop(self.random.randrange(len(self.nodes)))
        self.cluster.remove_node(node, allow_graceful=False)
        self.nodes.append(self.cluster.add_node(num_cpus=1))
        return True

    def delete_a_part(self):
        folder, dataset = Folder(self.out), self.random.choice(DATASETS)
        if names := list(folder.files_below(dataset)):
            folder.delete(self.random.choice(names))
        return bool(names)

    def take_the_store_away(self):
        """Once the driver has reached it, and often for longer than Arrow's own retries."""
        if not (self.is_remote and " to do on " in (self.home / "said").read_text()):
            return False
        with self.bucket.away():
            time.sleep(self.random.uniform(2, 10))
        return True

    def refuse_uploads(self):
        """For good, which ends the driver, or with a request for patience. It counts only if an
        upload came meanwhile."""
        if not self.is_remote:
            return False
        refused = []
        status = self.random.choice([403, 503])
        with self.bucket.refusing(status, lambda request: refused.append(request) or True):
            self.ends_within(self.random.uniform(2, 6))
        return bool(refused)

    def signal_in_a_write(self):
        """While a file is staged, or being uploaded: in a commit, or just before one."""
        number = self.random.choice([signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
        staging, uploads = Path(self.out, ".staging"), []

        def is_writing():
            with suppress(FileNotFoundError):
                return uploads or (not self.is_remote and os.listdir(staging))

        def note(request):
            uploads.extend([request] * bool(re.search("/(snapshots|traces|runs)/", request.path)))

        with self.bucket.refusing(None, note):
            while not is_writing():
                if self.driver.poll() is not None:
                    return False
                time.sleep(0.0005)
            return self.send(number)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if os.getppid() != 1:
        os.execvp(ISOLATED[0], [*ISOLATED, sys.executable, "-m", __spec__.name, *sys.argv[1:]])
    for number in (signal.SIGINT, signal.SIGHUP):  # a driver would go on ignoring them
        signal.signal(number, signal.default_int_handler)
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with ray_kept_local(), tempfile.TemporaryDirectory() as home, Bucket() as bucket:
        soak = Soak(Path(home), bucket, options.seed)
        runs = soak.unbroken.runs.num_rows
        for number, is_remote in zip(count(1), cycle((True, False))):
            most = min(soak.faults.total() + math.ceil(options.faults / 2), options.faults)
            soak.sweep(f"sweep-{number}", is_remote, most)
            place = "a bucket" if is_remote else "a folder"
            show(f"{runs:,} runs in {place}: the same tables, after {soak.faults.total()} faults")
            if soak.faults.total() >= options.faults:
                break
    show(", ".join(f"{kind} {times}" for kind, times in soak.faults.most_common()))
    show(f"Drivers by exit code: {dict(soak.exits)}")


if __name__ == "__main__":
    main()
