"""Other tests have Numba check the types in each call of a kernel. Users get direct calls."""

import json
import os
import subprocess
import sys

import engine
import sweep
from engine.library import CATALOGUE
from engine.model.pattern import times
from engine.support.kernel import CHECKED
from tests.engine.hard_models import INFEASIBLE, SOLVABLE, UNBOUNDED, Change
from tests.engine.large_models import tracking
from tests.support import ROOT, assert_same_results, command, write

DIRECT = {CHECKED: ""}
SCRIPT = f"from {__name__} import *; print(json.dumps([is_checked(), solutions()]))"
SWEEP = """
models = ["builtin:hs71", "builtin:pooling-8-5-6-4-1"]
traces = "all"
fixed = { preset = "classic", iterlimit = 20 }
[grid]
atol_a = { log = [1e-9, 1], n = 20 }
mtol_r = { log = [1e-9, 1], n = 20 }
"""


def is_checked():
    return hasattr(times, "signatures")


def solutions():
    models = {name: engine.load(f"builtin:{name}") for name in CATALOGUE}
    cases = SOLVABLE | INFEASIBLE | UNBOUNDED
    models |= {name: case.build() for name, case in cases.items()}
    odd_units = Change(units=(1e6, 1e-6))
    models |= {f"{name}, rescaled": case.build(odd_units) for name, case in SOLVABLE.items()}
    results = {name: engine.solve(model, iterlimit=40) for name, model in models.items()}
    results["classic"] = engine.solve("builtin:haverly1", preset="classic")
    results["large"] = engine.solve(tracking(), largerows=100)
    results["dense"] = engine.solve(engine.random_pooling(12, 4, 6, 2, 0), denseeffort=1)
    return {
        name: [each.stop, each.iterations, each.x.tobytes().hex()] for name, each in results.items()
    }


def test_direct_calls_give_the_bits_that_checked_ones_do():
    words = [sys.executable, "-c", SCRIPT]
    printed = subprocess.check_output(words, cwd=ROOT, env=os.environ | DIRECT, timeout=300)
    assert is_checked()
    assert json.loads(printed) == [False, solutions()]


def test_a_sweep_of_many_tolerances_does_too(tmp_path):
    spec = write(tmp_path / "spec.toml", SWEEP)
    result = command("run", spec, "--out", tmp_path / "direct", "--workers", 0, env=DIRECT)
    assert result.returncode == 0, result.stderr
    sweep.run(spec, tmp_path / "checked", workers=0)
    assert_same_results(tmp_path / "direct", tmp_path / "checked")
