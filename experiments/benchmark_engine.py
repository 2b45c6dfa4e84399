"""The engine beside Ipopt, Uno's filter SLP and SLSQP, scored from the returned point alone.

    python experiments/benchmark_engine.py FOLDER --reference FILE.solu ... [--seconds 20]

Each solve has a process of its own. Times are by the wall clock, and leave out loading.
"""

import argparse
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from attempts import ENGINE, Attempt, Case, Task, attempts
from peers import PEERS
from scoring import score
from standings import model_line, summarise

import engine
from engine.controls import parse_assignments
from engine.model.nl.reader import is_nl, stub_of
from sweep.cli.output import show
from sweep.spec.reference_objectives import read_references


def cases_in(folders: Sequence[Path], reference_files: Sequence[Path]) -> list[Case]:
    """Where two files have a reference for one model, the later wins."""
    references: dict[str, float] = {}
    for file in reference_files:
        references |= read_references(file)
    files = sorted({file for folder in folders for file in folder.rglob("*") if is_nl(file)})
    return [Case(file, references.get(stub_of(file))) for file in files]


def matching(cases: Sequence[Case], globs: Sequence[str]) -> list[Case]:
    """Those whose NAME, or FAMILY/NAME, matches one of the globs."""
    return [
        case
        for case in cases
        if any(
            fnmatchcase(f"{case.family}/{case.name}" if "/" in glob else case.name, glob)
            for glob in globs
        )
    ]


def compare(
    cases: Sequence[Case],
    solvers: Sequence[str],
    seconds: float,
    controls: Mapping[str, object],
    jobs: int,
) -> dict[Case, dict[str, Attempt]]:
    tasks = [Task(case, solver, seconds, controls) for case in cases for solver in solvers]
    results: dict[Case, dict[str, Attempt]] = defaultdict(dict)
    width = max(len(case.name) for case in cases)
    for task, attempt in attempts(tasks, jobs):
        done = results[task.case]
        done[task.solver] = attempt
        if len(done) == len(solvers):
            show(model_line(task.case, {solver: done[solver] for solver in solvers}, width))
    return results


def multistart(
    cases: Sequence[Case], seeds: int, seconds: float, controls: Mapping[str, object]
) -> None:
    reached = 0
    for case in cases:
        problem = engine.Problem(engine.load(case.file))
        points = (
            engine.solve(problem, controls, startseed=seed, timelimit=seconds).x
            for seed in range(seeds)
        )
        reached += any(score(problem, x, case.reference).best for x in points)
    show(f"With start seeds 0 to {seeds - 1}: best on {reached} of {len(cases)} models")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    several = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--reference", type=Path, metavar="FILE", **several)
    parser.add_argument("--only", metavar="GLOB", help="of NAME or FAMILY/NAME", **several)
    parser.add_argument(
        "--share", metavar="GLOB", help="average these models' share of the reference", **several
    )
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--jobs", type=int, default=1, help="solves at a time, but for --seeds")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, help="count the best of this many starts instead")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_args(arguments)
    try:
        cases = matching(cases_in(options.folders, options.reference), options.only or ["*"])
        controls = parse_assignments(options.set)
    except engine.InputError as error:
        parser.error(str(error))
    shared = matching(cases, options.share)
    if not cases:
        parser.error("there is no such .nl or .nl.gz file")
    if options.share and not shared:
        parser.error("--share matches none of the models")
    if lacking := [case.name for case in shared if not case.reference]:
        parser.error(f"--share needs a reference other than 0 for {', '.join(lacking)}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    if options.seeds:
        multistart(cases, options.seeds, options.seconds, controls)
        return
    solvers = [ENGINE, *dict.fromkeys(options.peers)]
    summarise(compare(cases, solvers, options.seconds, controls, options.jobs), solvers, shared)


if __name__ == "__main__":
    main()
