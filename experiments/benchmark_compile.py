"""How long the engine takes to compile, to load and to solve, over the engine of another commit.

    python experiments/benchmark_compile.py COMMIT

Each first import is of a fresh copy with no kernels on disk. CPU seconds include child processes.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).absolute().parent.parent
ROUNDS = 5
IMPORT = "import engine.solving"
SOLVES = {
    "the built-in models": "[load(f'builtin:{name}') for name in CATALOGUE] * 3",
    "a model with dense factors": "[random_pooling(80, 30, 40, 8, 0)]",
}
SOLVE = """
import time
from engine import Problem, load, random_pooling, solve
from engine.library import CATALOGUE

problems = [Problem(each) for each in {}]
solve(random_pooling(30, 10, 15, 4, 0))  # for what is imported on first use
began = time.process_time()
for each in problems:
    solve(each, iterlimit=40)
print(time.process_time() - began)
"""


def python(script: str, folder: Path, cores: int | None = None) -> str:
    ignored = ("NUMBA_", "PYTHONDONTWRITEBYTECODE")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(ignored)}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": str(folder)}
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    words = [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {allowed})\n{script}"]
    return subprocess.check_output(words, cwd=folder, env=environment, text=True)


def seconds_to_import(folder: Path, cores: int | None = None) -> tuple[float, float]:
    """By the wall clock, and of CPU."""
    began, used = time.perf_counter(), _cpu_seconds()
    python(IMPORT, folder, cores)
    return time.perf_counter() - began, _cpu_seconds() - used


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def compare(label: str, theirs: float, ours: float) -> None:
    print(f"{label}: {ours / theirs:.2f} ({theirs:.2f} s to {ours:.2f} s)", flush=True)


def measure(other: Path, ours: Path, spare: Path) -> None:
    their_wall, their_cpu = seconds_to_import(other)
    for folder, cores in (ours, len(os.sched_getaffinity(0))), (spare, 1):
        wall, cpu = seconds_to_import(folder, cores)
        compare(f"first import on {cores} cores, wall clock", their_wall, wall)
        compare(f"first import on {cores} cores, CPU", their_cpu, cpu)
    # In turns, since the machine's speed drifts.
    times = [seconds_to_import(each)[1] for each in (other, ours) * ROUNDS]
    compare("later imports, CPU", median(times[::2]), median(times[1::2]))
    for label, models in SOLVES.items():
        times = [float(python(SOLVE.format(models), each)) for each in (other, ours) * ROUNDS]
        compare(f"solving {label}, CPU", median(times[::2]), median(times[1::2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("commit")
    words = ["git", "archive", parser.parse_args().commit, "engine"]
    archive = subprocess.check_output(words, cwd=ROOT)
    with tempfile.TemporaryDirectory() as name:
        other, ours, spare = (Path(name, each) for each in ("other", "ours", "spare"))
        other.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=other, check=True)
        for folder in ours, spare:
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / "engine", folder / "engine", ignore=ignored)
        measure(other, ours, spare)


if __name__ == "__main__":
    main()
