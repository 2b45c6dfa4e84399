"""The engine beside Ipopt, Uno's filter SLP and SLSQP, scored from the returned point alone.

    python experiments/benchmark_engine.py FOLDER --reference FILE.solu [--seconds 20]

Each solve has a process of its own, one at a time, and loading is left out of every time.
"""

import argparse
import multiprocessing
import os
import resource
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from peers import PEERS
from scoring import Score, score

import engine
import engine.solving
from engine.controls import parse_assignments
from sweep.cli.output import show, show_table
from sweep.spec.references import read_references

ENGINE = "slp-sweep"
REPEAT_BELOW = 0.3
"""A quick solve is timed three times, since the first pays for touching the forked memory."""


@dataclass(frozen=True)
class Attempt:
    score: Score
    seconds: float = np.nan
    in_highs: float = 0.0
    claimed: bool = False
    megabytes: float = 0.0
    crashed: bool = False


def attempt(solver, file, reference, seconds, controls) -> Attempt:
    problem, times, results = engine.Problem(engine.load(file)), [], []
    peer = PEERS[solver](problem, seconds) if solver != ENGINE else None
    while len(times) < 3 and (not times or times[0] < REPEAT_BELOW):
        if peer:
            began, x = time.perf_counter(), peer()
            times.append(time.perf_counter() - began)
        else:
            results.append(engine.solve(problem, controls, timelimit=seconds))
            times.append(results[-1].seconds)
            x = results[-1].x
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    quickest = results[np.argmin(times)] if results else None
    inside, claimed = (quickest.lp_seconds, quickest.converged) if quickest else (0.0, False)
    return Attempt(score(problem, x, reference), min(times), inside, claimed, megabytes)


def isolated(solver, file, reference, seconds, controls) -> Attempt:
    """A peer may crash, or ignore its time limit."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def child() -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        sender.send(attempt(solver, file, reference, seconds, controls))

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(2 * seconds + 30) else Attempt(Score())
    except EOFError:
        return Attempt(Score(), crashed=True)
    finally:
        process.kill()
        process.join()


def summarise(attempts: dict[str, dict[str, Attempt]]) -> None:
    ours, rows = attempts[ENGINE], []
    for solver, theirs in attempts.items():
        both = [name for name in ours if ours[name].score.solved and theirs[name].score.solved]
        ratio = np.exp(
            np.mean([np.log(ours[name].seconds / theirs[name].seconds) for name in both] or np.nan)
        )
        counts = [
            sum(getattr(each.score, kind) for each in theirs.values())
            for kind in ("solved", "best")
        ]
        rows.append(
            [
                solver,
                *counts,
                sum(each.crashed for each in theirs.values()),
                f"{ratio:.2f} on {len(both)} models",
            ]
        )
    show_table(
        [f"{len(ours)} models", "solved", "best", "crashed", "the engine's time over its"], rows
    )
    share = sum(each.in_highs for each in ours.values()) / np.nansum(
        [each.seconds for each in ours.values()]
    )
    show(f"Inside HiGHS: {share:.0%} of all the engine's time")
    show(f"Most memory: {max(each.megabytes for each in ours.values()):.0f} MB")
    missed = [
        name + " (claimed)" * each.claimed for name, each in ours.items() if not each.score.solved
    ]
    show(f"Not solved: {', '.join(missed) or 'none'}")


def multistart(files, references, seeds, seconds, controls) -> None:
    reached = 0
    for file in files:
        problem = engine.Problem(engine.load(file))
        points = (
            engine.solve(problem, controls, startseed=seed, timelimit=seconds).x
            for seed in range(seeds)
        )
        reached += any(score(problem, x, references.get(file.stem)).best for x in points)
    show(f"With start seeds 0 to {seeds - 1}: best on {reached} of {len(files)} models")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, help="count the best of this many starts instead")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    files = sorted(file for folder in options.folders for file in folder.rglob("*.nl"))
    references = read_references(options.reference) if options.reference else {}
    controls = parse_assignments(options.set)
    if options.seeds:
        multistart(files, references, options.seeds, options.seconds, controls)
        return
    attempts = {solver: {} for solver in (ENGINE, *options.peers)}
    for file in files:
        for solver, results in attempts.items():
            results[file.stem] = isolated(
                solver, file, references.get(file.stem), options.seconds, controls
            )
    summarise(attempts)


if __name__ == "__main__":
    main()
