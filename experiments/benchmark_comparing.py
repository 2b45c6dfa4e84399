"""What `diff` and `check` cost, against making the runs. Every figure is a ratio within one run.

    python experiments/benchmark_comparing.py FOLDER [--only diff check] [--share 0.1] [--sample]

Each command runs in a process of its own, without Ray, and is measured with its start-up.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

MODELS = 20
LARGEST = 50_000
"""Bytes. One large model would be most of the time, and would flatter every ratio."""
RANGES = {
    "atol_a": [1e-9, 1e-2],
    "mtol_r": [1e-9, 1e-2],
    "validationtarget_k": [1e-8, 1e-2],
    "itol_r": [1e-9, 1e-2],
}
WIDELY = "defaultstepbound=0.9", "newtondamping=1"
"""These change nearly every path."""


class Cost(NamedTuple):
    wall: float
    processor: float
    megabytes: float


def measure(what, *words, against=None):
    began = time.perf_counter()
    command = [sys.executable, "-m", "sweep", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        output = process.stdout.read().decode().strip()
        _, status, usage = os.wait4(process.pid, 0)
    ending = output.partition("\nPassed.")[0].partition("\nFailed")[0].rpartition("\n")[2]
    if status and " runs differ: " not in ending:
        sys.exit(output)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    cost = Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes)
    line = "{}: {:.1f} s, {:.1f} s of CPU, {:.0f} MB".format(what, *cost)
    if against:
        ratios = (ours / theirs for ours, theirs in zip(cost, against, strict=True))
        line += "; ratios {:.2f}, {:.2f}, {:.2f}. {}".format(*ratios, ending.partition(":")[0])
    print(line, flush=True)
    return cost


def write_spec(path, files, settings, sample, fixed=()):
    """A grid has ten values of each tolerance but the last."""
    counts = [10, 10, 10, max(settings // 1000, 1)]
    axes = [
        f"{name} = {{ log = {ends}{'' if sample else f', n = {count}'} }}"
        for (name, ends), count in zip(RANGES.items(), counts, strict=True)
    ]
    head = ["[sample]", f"n = {settings}", "seed = 0"] if sample else ["[grid]"]
    models = f"models = {json.dumps(list(map(str, files)))}"
    path.write_text("\n".join([models, *head, *axes, "[fixed]", *fixed]))
    return path


def diff(scratch, files, share, sample):
    settings = round(1_000_000 * share / len(files))
    costs = {}
    for name, fixed in (("old", ()), ("again", ()), ("other", WIDELY)):
        spec = write_spec(scratch / "spec.toml", files, settings, sample, fixed)
        costs[name] = measure(f"run ({name})", "run", spec, "--out", scratch / name, "--workers", 0)
    for what, name in (("identical", "again"), ("widely differing", "other")):
        measure(f"diff, {what}", "diff", scratch / "old", scratch / name, against=costs["old"])


def check(scratch, files, share, sample):
    spec = write_spec(scratch / "spec.toml", files, round(100_000 * share / len(files)), sample)
    baseline, here = scratch / "baseline", ("--workers", 0)
    made = measure("run", "run", spec, "--out", scratch / "plain", *here)
    measure("record", "record", spec, "--out", baseline, *here)
    measure("check, identical", "check", baseline, *here, against=made)
    changed = [word for each in WIDELY for word in ("--set", each)]
    measure("check, widely differing", "check", baseline, *changed, *here, against=made)


def main():
    parts = {part.__name__: part for part in (diff, check)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--share", type=float, default=1, help="of 1,000,000 and 100,000 runs")
    parser.add_argument("--sample", action="store_true", help="random tolerances, not a grid")
    options = parser.parse_args()
    files = sorted(options.folder.absolute().rglob("*.nl"))
    files = [file for file in files if file.stat().st_size < LARGEST]
    files = files[:: max(len(files) // MODELS, 1)][:MODELS]
    if not files:
        parser.error(f"{options.folder} has no .nl file under {LARGEST:,} bytes")
    print(f"{len(files)} models, evenly through the folder's files under {LARGEST:,} bytes")
    for name in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), files, options.share, options.sample)


if __name__ == "__main__":
    main()
