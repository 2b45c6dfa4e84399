"""What sharing a path gains, and what the harness costs. Every figure is a ratio within one run.

    python experiments/benchmark_sweep.py FOLDER [--only sharing tuners actors scale judging]

Ray's start-up is left out, and so is the loading of models by a tuner.
"""

import argparse
import multiprocessing
import random
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import engine
import sweep
from engine.controls import ORDINARY_CONTROLS
from sweep.cli.output import show
from sweep.execution.cluster import connect
from sweep.execution.observer import Observer
from sweep.execution.pool import InProcessPool, open_pool
from sweep.execution.runner import Runner
from sweep.spec.reader import read_spec

MODELS = 24
LARGEST = 50_000
"""Bytes. One large model would be most of the time, and would flatter every ratio."""
TOLERANCES = {
    "atol_a": {"log": [1e-9, 1e-2], "n": 10},
    "mtol_r": {"log": [1e-9, 1e-2], "n": 10},
    "validationtarget_k": {"log": [1e-8, 1e-2], "n": 10},
}
MANY_VARIABLES = "ex8_2_2b.nl"
"""7,500 nonlinear variables in 15,000 terms."""


def spec_of(files, grid, traces="all"):
    return read_spec({"models": [str(file) for file in files], "grid": grid, "traces": traces})


def part_of(spec, count):
    """A random part of the grid, for the ways that are too slow for all of it."""
    chosen = random.Random(0).sample(range(len(spec.settings)), count)
    return replace(spec, settings=spec.settings.take(np.array(chosen)))


@contextmanager
def warm_pool(workers):
    """A function that gives a sweep's runs per second, on workers that have already started."""
    with open_pool(workers, None, lambda _: None) as pool:

        def rate(spec, share=True):
            with tempfile.TemporaryDirectory() as out:
                began = time.perf_counter()
                Runner(spec, out, "sweep", lambda: pool, Observer()).extend(
                    spec.settings, share=share
                )
                return len(spec.models) * len(spec.settings) / (time.perf_counter() - began)

        rate(read_spec({"models": "builtin:*", "grid": {"startseed": list(range(20))}}))
        yield rate


def compare(what, ours, other, theirs):
    show(f"{what}: {ours:,.0f} runs/s, against {theirs:,.1f} {other}: {ours / theirs:.4g} times")


def sharing(files):
    more = TOLERANCES | {"itol_r": {"log": [1e-9, 1e-2], "n": 10}}
    with warm_pool(2) as rate:
        for spec in (spec_of(files, TOLERANCES), spec_of(files, more, "none")):
            what = f"{len(spec.settings):,} settings {'with' if spec.traces else 'without'} traces"
            compare(what, rate(spec), "with --no-share", rate(part_of(spec, 100), share=False))


def tuners(files):
    import optuna

    spec = spec_of(files, TOLERANCES)
    part = part_of(spec, 40).settings
    trials = [part.as_given(place) for place in range(len(part))]

    def work(controls):
        # Kept on the module, so that an actor of Tune's loads each model only once too.
        problems = vars(engine).setdefault("benchmark_problems", [])
        problems += [] if problems else [engine.Problem(engine.load(file)) for file in files]
        return {
            "work": sum(engine.solve(each, controls).iterations for each in problems),
            "end": time.time(),
        }

    def rate_of(results):
        ends = sorted(result["end"] for result in results)[4:]  # after the loading
        return len(files) * (len(ends) - 1) / (ends[-1] - ends[0])

    def trial(asked):
        done.append(work(trials[asked.suggest_int("trial", 0, len(trials) - 1)]))
        return done[-1]["work"]

    done = []
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    optuna.create_study(
        sampler=optuna.samplers.GridSampler({"trial": range(len(trials))})
    ).optimize(trial)
    with warm_pool(0) as rate:
        compare("In one process", rate(spec), "under Optuna", rate_of(done))

    with connect(None, 2, show), tempfile.TemporaryDirectory() as storage:
        from ray import tune

        results = tune.Tuner(
            lambda config: work(config["controls"]),
            param_space={"controls": tune.grid_search(trials)},
            tune_config=tune.TuneConfig(reuse_actors=True),
            run_config=tune.RunConfig(storage_path=storage, verbose=0),
        ).fit()
        theirs = rate_of([result.metrics for result in results])
    with warm_pool(2) as rate:
        compare("On two actors", rate(spec), "under Ray Tune", theirs)


def actors(files):
    """Path controls only, so that nothing is shared."""
    shrinks = [0.3 + step / 100 for step in range(20)]
    spec = spec_of(files, {"shrink": shrinks})

    def bare_loop():
        began = time.perf_counter()
        for problem in (engine.Problem(engine.load(file)) for file in files):
            for shrink in shrinks:
                engine.solve(problem, shrink=shrink)
        return len(files) * len(shrinks) / (time.perf_counter() - began)

    # In turns, with the median of each round's ratio, since a shared machine's speed drifts.
    rounds = []
    with connect(None, 3, show), warm_pool(1) as on_one, warm_pool(2) as on_two:
        for _ in range(5):
            bare, one, two = bare_loop(), on_one(spec), on_two(spec)
            rounds.append((two / one, bare / one - 1))
    speed_up, overhead = np.median(rounds, axis=0)
    show(f"Two actors: {speed_up:.2f} times one, by round {np.round(rounds, 2)[:, 0]}")
    show(f"One actor takes {overhead:+.1%} more time than a bare loop")


def scale(files):
    figures = []
    for count in (5, 50):
        grid = TOLERANCES | {"itol_r": {"log": [1e-9, 1e-2], "n": count}}
        script = (
            "import re, sys, sweep\n"
            f"sweep.run({{'models': {[str(file) for file in files[:20]]}, 'grid': {grid}}}, "
            "sys.argv[1])\n"
            "print(int(re.search(r'VmHWM:(.*)kB', open('/proc/self/status').read())[1]) / 1024)"
        )
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            megabytes = float(subprocess.check_output([sys.executable, "-c", script, out]))
            figures.append((time.perf_counter() - began, megabytes))
            disk = sum(file.stat().st_size for file in Path(out).rglob("*.parquet")) / 2**20
        show(
            f"{20_000 * count:,} runs: {figures[-1][0]:.0f} s with start-up, driver "
            f"{megabytes:.0f} MB, disk {disk:.0f} MB"
        )
    show(
        "Ten times the runs: {:.1f} times the time, {:.2f} times the memory".format(
            *np.divide(*figures[::-1])
        )
    )


def judging(folder):
    """10,000 settings on one path of a large model, each sweep in a process of its own."""
    file = next(folder.absolute().rglob(MANY_VARIABLES), None)
    if file is None:
        show(f"Judging is not measured: the folder has no {MANY_VARIABLES}")
        return
    ranges = {name: {"log": [1e-9, 1e-2]} for name in ("atol_a", "atol_r", "mtol_r", "itol_r")}
    for kind, axes in (
        ("grid", {name: each | {"n": 10} for name, each in ranges.items()}),
        ("sample", ranges | {"n": 10_000, "seed": 0}),
    ):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            show(f"A {kind} of " + pool.apply(in_solves, ({"models": str(file), kind: axes},)))


def in_solves(given):
    """A sweep with traces, against a solve with the setting that goes furthest."""
    spec, walking = read_spec(given), []

    class Timed(InProcessPool):
        def run(self, *arguments):
            for deliveries in super().run(*arguments):
                efforts = (each for _, result in deliveries for each in result.efforts)
                walking.extend(each.solving + each.judging for each in efforts)
                yield deliveries

    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        Runner(spec, out, "sweep", Timed, Observer()).extend(spec.settings)
        whole = time.perf_counter() - began
        peak = int(re.search(r"VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1]) / 1024
        longest = sweep.load(out).runs.sort_by([("iterations", "descending")]).slice(0, 1)
    (run,) = longest.to_pylist()
    began = time.perf_counter()
    result = engine.solve(given["models"], {name: run[name] for name in ORDINARY_CONTROLS})
    loaded = time.perf_counter() - began
    return (
        f"{len(spec.settings):,} settings: {sum(walking) / result.seconds:.2f} solves of "
        f"{result.seconds:.2f} s and {result.iterations} iterations, or {whole / loaded:.2f} with "
        f"loading and writing; {sum(walking) - run['seconds']:.2f} s off the path; {peak:.0f} MB"
    )


def main() -> None:
    parts = {part.__name__: part for part in (sharing, tuners, actors, scale, judging)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    files = sorted(options.folder.absolute().rglob("*.nl"))
    files = [file for file in files if file.stat().st_size < LARGEST]
    files = files[:: max(len(files) // MODELS, 1)][:MODELS]
    show(f"{len(files)} models, evenly through the folder's files under {LARGEST:,} bytes")
    for name in options.only:
        parts[name](options.folder if name == "judging" else files)


if __name__ == "__main__":
    main()
