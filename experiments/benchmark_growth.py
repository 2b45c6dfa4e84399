"""How the commands' costs grow with a sweep, and what they are at 100 million runs.

    python experiments/benchmark_growth.py [--models 20] [--settings 10000]
    python experiments/benchmark_growth.py --large [--models 1000] [--settings 100000] [--workers N]

Each command runs in a process of its own. Its CPU seconds are counted from when its modules and
kernels are loaded, since start-up would hide the growth, and leave out those of any workers.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

MODELS = """
import engine

def build(number):
    model = engine.Model()
    x, y = model.variable("x", -5, 5, start=-1.2), model.variable("y", -5, 5, start=1)
    model.minimize((1 + number / 1000 - x) ** 2 + 10 * (y - x * x) ** 2)
    return model
"""
"""Quick to solve, so that the harness is most of the cost, and each with an answer of its own."""
MEASURED = """
import importlib, json, re, sys, time
from pathlib import Path
from sweep.cli import main
import sweep.execution.runner

figures, module, *words = sys.argv[1:]
for name in ("sweep.cli.commands", "sweep.cli.sweeping", module):
    importlib.import_module(name)
if words[0] == "run":
    importlib.import_module("sweep.version").engine_versions()  # it parses the engine's source
began = time.process_time()
code = main(words)
peak = int(re.search(r"VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1024
Path(figures).write_text(json.dumps([time.process_time() - began, peak]))
sys.exit(code)
"""
MODULES = {
    "run": "sweep.execution.worker",
    "status": "sweep.cli.status",
    "report": "sweep.reporting.page",
    "diff": "sweep.regression.difference",
}


class Cost(NamedTuple):
    wall: float
    processor: float
    megabytes: float


def measure(scratch, *words):
    began, figures = time.perf_counter(), scratch / "figures.json"
    command = [sys.executable, "-c", MEASURED, figures, MODULES[words[0]], *words]
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if ended.returncode:
        sys.exit(ended.stdout + ended.stderr)
    return Cost(time.perf_counter() - began, *json.loads(figures.read_text()))


def write_spec(scratch, models, settings):
    """A grid of tolerances, so a model has one path. With a single Newton step per LP, that is
    long enough for settings to differ."""
    (scratch / "valleys.py").write_text(MODELS)
    counts = {"atol_a": 10, "mtol_r": 10, "validationtarget_k": 10, "itol_r": settings // 1000}
    lines = [
        'traces = "none"',
        '[[family]]\nmodel = "valleys.py:build"',
        f"arguments = {{ number = {list(range(models))} }}",
        "[fixed]\nnewtonsteps = 1",
        "[grid]",
        *(f"{name} = {{ log = [1e-8, 1], n = {count} }}" for name, count in counts.items()),
    ]
    (scratch / "spec.toml").write_text("\n".join(lines))
    return scratch / "spec.toml"


def costs_of(scratch, models, settings, workers, with_diff):
    """The resumed run finds all its runs stored, so it costs what resuming adds to any work."""
    print(f"{models:,} models × {settings:,} settings", flush=True)
    spec, out = write_spec(scratch, models, settings), scratch / "results"
    run = ["run", spec, "--out", out, *([] if workers is None else ["--workers", workers])]
    commands = {"run": run, "resumed run": run, "status": ["status", out]}
    commands |= {"report": ["report", out]} | ({"diff": ["diff", out, out]} if with_diff else {})
    costs = {}
    for name, words in commands.items():
        costs[name] = measure(scratch, *words)
        line = "  {:<12}{:7.1f} s, {:7.2f} s of CPU, {:5.0f} MB".format(name, *costs[name])
        print(line, flush=True)
    size = sum(file.stat().st_size for file in out.rglob("*.parquet"))
    print(f"  {size / 2**20:,.0f} MB on disk")
    shutil.rmtree(out)
    return costs


def growth(scratch, models, settings):
    base, *larger = (
        costs_of(scratch, models * more_models, settings * more_settings, 0, with_diff=True)
        for more_models, more_settings in ((1, 1), (1, 10), (10, 1))
    )
    print(f"\n{'CPU seconds':<14}{'10 × settings':>15}{'10 × models':>15}")
    for name, cost in base.items():
        ratios = (each[name].processor / cost.processor for each in larger)
        print("{:<14}{:15.1f}{:15.1f}".format(name, *ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--large", action="store_true", help="one large sweep, and no ratios")
    parser.add_argument("--models", type=int)
    parser.add_argument("--settings", type=int, help="a multiple of 1,000, from 2,000")
    parser.add_argument("--workers", type=int, help="with --large; by default, Ray on every CPU")
    options = parser.parse_args()
    models, settings = (1000, 100_000) if options.large else (20, 50_000)
    models, settings = options.models or models, options.settings or settings
    if settings % 1000 or settings < 2000:
        parser.error("--settings must be a multiple of 1,000, from 2,000")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SLP_SWEEP_CACHE"] = os.path.join(scratch, "cache")
        if options.large:
            costs_of(Path(scratch), models, settings, options.workers, with_diff=False)
        else:
            growth(Path(scratch), models, settings)


if __name__ == "__main__":
    main()
