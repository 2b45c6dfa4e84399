"""Deliberate faults in the engine. `make mutants` sees that a test catches those in the judge and
in the measurements; tests/sweep/test_regression.py sees that `check` blames the right half."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT

JUDGE = {
    "OTOL and XTOL swapped": ("stops", "settled(now, OTOL)", "settled(now, XTOL)"),
    "a window off by one": ("stops", "(length <= now.iteration)", "(length < now.iteration)"),
    "a window one too short": ("stops", "spreads.take(length - 1", "spreads.take(length - 2"),
    "no abs in a window's mean": ("stops", "np.abs(newest_first)", "newest_first"),
    "xlimit one early": (
        "stops",
        'now.iteration > now.controls["xlimit"]',
        'now.iteration >= now.controls["xlimit"]',
    ),
    "VTOL forgets sbstart": ("stops", ' + now.controls["sbstart"]', ""),
    "OTOL not for (d)": ("stops", "(C, D)", "(C,)"),
    "< for ≤": ("variables", "return value <= scale", "return value < scale"),
    "no abs on the step": ("variables", "abs(evidence.step[variable])", "evidence.step[variable]"),
    "no abs on the dual": ("variables", "abs(row_duals[row])", "row_duals[row]"),
    "STOL in active rows": ("variables", "if test >= STOL_A", "if test > STOL_A"),
    "one term is enough": ("variables", "max(code, needed)", "needed"),
    "FX is not strict": ("status", "MTOL_A <= code < FX", "MTOL_A <= code <= FX"),
    "≥ for > on djtol": ("status", "reduced_cost > djtol", "reduced_cost >= djtol"),
    "a tally forgets STOL's rows": ("tally", "&= sets[_INACTIVE, word]", "&= -1"),
    "a tally needs only one term": ("tally", "sets[test, word] &= ", "sets[test, word] = "),
    "a carry is lost": ("counters", "(first & second) | (third", "(third"),
    "a late iteration counts": ("judge", "if seconds <= self._first_timelimit", "if True"),
    "WTOL ignores the sense": (
        "judge",
        "self._structure.sense * measured.actual.objective",
        "measured.actual.objective",
    ),
    "WTOL returns the new point": ("judge", "= self._saved.iteration[restored]", "= iteration"),
    "WTOL one late": ("saved", '>= controls["wcount"]', '> controls["wcount"]'),
    "a vetoed point is kept": ("saved", "self.iteration[settings] = 0", "pass"),
    "VTOL is vetoed": ("judge", ' & (proposal != STOP["vtol"])', ""),
    "vetoes do not tighten": ("judge", "self.vetoes[running[vetoed]] += 1", "pass"),
    "VTOL loses its turn": ("judge", "doubtful & proposals.estimate", "False"),
    "a better earlier point is ignored": ("judge", "return missed | val", "return missed  # val"),
    "a solver's end is never vetoed": ("judge", "broadcast_to(~doubtful |", "broadcast_to(True |"),
    "a marked stop is vetoed": ("judge", ' & (proposal != STOP["solver"])', ""),
    "tests act beside ownstop": ("stops", " or some_are_off:", ":"),
    "a waiver despite gains": ("validation", "stuck = stuck & ~(gain", "_ = ~(gain"),
    "a waiver one early": (
        "validation",
        "np.maximum(earlier, 1) - 1",
        "np.minimum(np.maximum(earlier, 1), iterations - 1)",
    ),
}


MEASURES = {
    "kkt without complementarity": (
        "optimality",
        "gain += abs(dual) * firm if dual else 0.0",
        "pass",
    ),
    "kkt at x0": ("optimality", "= move.actual, move.bounds,", "= move.assumed, move.bounds,"),
    "unscaled reduced costs": (
        "globalisation/trial_step",
        "abs(reduced_costs[column]) / size",
        "abs(reduced_costs[column])",
    ),
    "unscaled duals": ("optimality", "= dual * row_scales[row]", "= dual"),
    "effect taken at x1": ("measure", "effect=assumed.terms", "effect=actual.terms"),
    "slopes taken at x1": ("measure", "assumed.term_slopes", "actual.term_slopes"),
    "total on the wrong side": ("measure", "if predicted < 0", "if predicted > 0"),
}
CATCHERS = {
    # The transcription is the quickest of the invariants to notice.
    "convergence": (
        JUDGE,
        ["tests/engine/test_large_batches.py", "tests/engine/test_invariants.py", "-ktest_7"],
    ),
    "path": (MEASURES, ["tests/engine/test_measurements.py"]),
}


def mutated_engine(folder, file, correct, faulty):
    """A copy of the engine with one fault, and the environment in which it is the one imported."""
    shutil.copytree(ROOT / "engine", folder / "engine")
    source = folder / "engine" / file
    text = source.read_text(encoding="utf-8")
    assert text.count(correct) == 1, f"{correct!r} is not in {file} exactly once"
    source.write_text(text.replace(correct, faulty), encoding="utf-8")
    return {"PYTHONPATH": os.pathsep.join((str(folder), str(ROOT))), "PYTHONSAFEPATH": "1"}


def failing_tests(file, edit, tests):
    with tempfile.TemporaryDirectory() as folder:
        options = ["-xq", "-o", "pythonpath=", "--hypothesis-profile=mutants"]
        result = subprocess.run(
            [sys.executable, "-m", "pytest", *options, *tests],
            env=os.environ | mutated_engine(Path(folder), file, *edit),
            capture_output=True,
            text=True,
            check=False,
        )
    lines = result.stdout.split("\n")
    return [line.split("::")[1].split()[0] for line in lines if line.startswith("FAILED")]


def main(parts):
    survivors = []
    for part in parts or CATCHERS:
        faults, tests = CATCHERS[part]
        for name, (module, *edit) in faults.items():
            failed = failing_tests(f"{part}/{module}.py", edit, tests)
            print(f"{name}: {f'caught by {failed[0]}' if failed else 'NOT CAUGHT'}", flush=True)
            survivors += [name] * (not failed)
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
