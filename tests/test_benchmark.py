"""The engine benchmark's bookkeeping."""

import gzip
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest

import engine
from tests.support import ROOT, write

# Maximise x·x for x in [0, 2], from 1.
SQUARE = """g3 1 1 0
1 0 1 0 0
0 1
0 0
0 1 0
0 0 0 1
0 0 0 0 0
0 1
0 0
0 0 0 0 0
O0 1
o2
v0
v0
x1
0 1
b
0 0 2
k0
G0 1
0 0
"""


@pytest.fixture
def benchmark(tmp_path, monkeypatch, capsys):
    """Run it on three copies of one model, whose references are 4, 5 and 8."""
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from benchmark_engine import main

    write(tmp_path / "east" / "one.nl", SQUARE)
    write(tmp_path / "west" / "pool_a.nl", SQUARE)
    (tmp_path / "west" / "pool_b.nl.gz").write_bytes(gzip.compress(SQUARE.encode()))
    first = write(tmp_path / "first.solu", "=opt= one 4\n=best= pool_a 5\n")
    second = write(tmp_path / "second.solu", "=best= pool_b 8\n")

    def run(*words):
        main([str(tmp_path), "--reference", str(first), str(second), *words])
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return run


def starting(lines, start):
    (line,) = (line for line in lines if line.startswith(start))
    return line


def test_models_are_counted_by_family_and_in_all(benchmark):
    lines = benchmark("--peers", "slsqp", "--share", "pool_*", "--jobs", "2")
    assert " 4 +50% " in starting(lines, "pool_b | slp-sweep: solved ")
    assert {"east 1 slp-sweep 1 1 1", "west 2 slp-sweep 2 0 2", "all 3 slp-sweep 3 1 3"} < {*lines}
    assert starting(lines, "west 2 slsqp 2 0 2 ").endswith(" on 2")
    assert "Mean share of the reference on 2 models: slp-sweep 65.0%, slsqp 65.0%" in lines
    assert {"Crashes: slp-sweep 0; slsqp 0", "False `converged`: slp-sweep 0"} < {*lines}


@pytest.mark.parametrize(("glob", "count"), [("pool_b", 1), ("west/*", 2)])
def test_only_some_models_can_be_run(benchmark, glob, count):
    starting(benchmark("--peers", "--only", glob), f"all {count} slp-sweep")


def test_faults_are_counted_and_named(benchmark, monkeypatch):
    def faulty(problem, controls, timelimit):
        if problem.name == "one":
            os.kill(os.getpid(), signal.SIGKILL)
        x, seconds = (1.0, 10.9) if problem.name == "pool_a" else (3.0, 11.1)
        return SimpleNamespace(
            x=np.array([x]), stop="strict", converged=x == 1, seconds=seconds, lp_seconds=0.0
        )

    monkeypatch.setattr(engine, "solve", faulty)
    assert {
        "all 3 slp-sweep 0 0 1",
        "Mean share of the reference on 2 models: slp-sweep 10.0%",
        "Crashes: slp-sweep 1 (one)",
        "More than 10% over the limit: slp-sweep 1 (pool_b)",
        "False `converged`: slp-sweep 1 (pool_a)",
    } < {*benchmark("--peers", "--seconds", "10", "--share", "pool_*")}


def test_a_worse_stationary_point_is_solved_but_counted_as_worse(benchmark, monkeypatch):
    ends = {"stop": "strict", "converged": True, "seconds": 1.0, "lp_seconds": 0.0}
    monkeypatch.setattr(engine, "solve", lambda *_, **__: SimpleNamespace(x=np.zeros(1), **ends))
    lines = benchmark("--peers", "slsqp")
    assert "all 3 slp-sweep 3 0 3" in lines
    assert "Where slsqp solves too, the engine's objective: 0 better, 3 worse" in lines


def test_a_run_that_hangs_is_killed_and_counts_as_over_its_limit(benchmark, monkeypatch):
    monkeypatch.setattr(engine, "solve", lambda *_, **__: signal.pause())
    monkeypatch.setattr("attempts._GRACE", 0.0)
    lines = benchmark("--peers", "--seconds", "0.01", "--only", "one")
    starting(lines, "one | slp-sweep: failed killed solving")
    assert {"More than 10% over the limit: slp-sweep 1 (one)", "Crashes: slp-sweep 0"} < {*lines}


@pytest.mark.parametrize(
    ("words", "figure"),
    [
        ("cases --with shake=0.03 --cases 2", "worse than the base plan at their prices 0"),
        ("seeds --further 0", "plants 1"),
        ("conflict --with capacity=45", "with a conflict, and a certain one 1, 1"),
    ],
)
def test_the_planning_benchmark_runs_each_job(words, figure, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from benchmark_planning import main

    job, *options = words.split()
    main([job, "engine.library.planning:plant", "1", "--plants", "1", *options])
    assert figure in " ".join(capsys.readouterr().out.split())
