"""Paths are raced within a budget, and never bought with objective."""

import json
import tomllib

import numpy as np
import pyarrow.compute as pc
import pytest

import engine
import sweep
from engine.controls import CONTROLS, DEFAULTS
from engine.controls.domains import Count
from engine.controls.needs import NEEDS
from sweep.analysis.quality import lost
from sweep.analysis.summary import Summary
from sweep.store.reader import Reader
from tests.support import command, write

POOLS = [f"builtin:pooling-8-3-4-2-{seed}" for seed in range(24)]
PHASES = {"models": POOLS, "grid": {"interiorsteps": [0, 200]}}
RACE = f"""
models = {POOLS[:12]}
[sample]
n = 8
acceleration = [true, false]
corrections = [0, 3]
interiorsteps = [0, 10, 200]
interiorcut = {{ log = [0.02, 0.8] }}
validationtarget_k = [1e-5, 1e-3]
[fixed]
iterlimit = 50
interiorstart = 1e6  # far too high, so that there is work to save
[calibrate]
work = "ticks"
allowance = 0.02
race_budget = 20
rounds = 0
folds = 0
"""


def profits(controls):
    return np.array([engine.solve(model, controls).objective for model in POOLS])


def test_the_objective_lost_by_hand():
    costs = np.array([-85, -100, -101, -99.995, 125, np.inf, np.inf, 0.5, 50])
    best = np.array([-100, -100, -100, -100, 100, 100, np.inf, 0.25, -1])
    assert lost(costs, best, 1e-4) == pytest.approx([0.15, 0, 0, 0, 0.2, 1, 0, 0.25, 1])


def test_a_quick_path_that_loses_profit_is_chosen_only_within_the_allowance(tmp_path):
    def calibrate(**table):
        table |= {"work": "ticks", "folds": 0}
        return sweep.calibrate(PHASES | {"calibrate": table}, tmp_path, workers=0)

    greedy = calibrate(allowance=1)
    given_up = 1 - profits(greedy.controls) / profits({})
    assert greedy.tuned.changes == {"interiorsteps": 0} and given_up.mean() > 0.002
    held_out = [POOLS.index(f"builtin:{name}") for name in greedy.held_out]
    tuned = greedy.contender("tuned")
    assert tuned.false_convergence.count == 0 < tuned.worse == np.sum(given_up[held_out] > 1e-4)
    assert tuned.given_up.value == pytest.approx(given_up[held_out].mean(), abs=1e-4)

    careful = calibrate()
    assert careful.allowance == 0.001
    assert np.mean(1 - profits(careful.controls) / profits({})) <= 0.001


def test_a_ranking_puts_the_objective_before_the_work(tmp_path, cli):
    spec = f"models = {POOLS}\nlabels = true\n[grid]\nstartseed = [2, 3, 4]\nctol = [1e-3, 1]"
    spec += "\n[fixed]\ninteriorsteps = 0"  # with a phase, all these seeds do as well
    out = cli(
        "run", write(tmp_path / "spec.toml", spec), "--out", tmp_path / "out", "--workers", 0
    ).out
    header, *rows = out.split("Settings ranked\n")[1].split("\n\n")[0].split("\n")
    assert "objective lost" in header and len(rows) == 3 and "ctol=" not in out
    runs = sweep.load(tmp_path / "out").runs.filter(pc.field("ctol") == 1)
    runs = runs.sort_by([("startseed", "ascending"), ("model", "ascending")])
    objectives = runs["objective"].to_numpy().reshape(3, -1)
    shares = 100 * (1 - objectives / objectives.max(axis=0)).mean(axis=1)
    assert np.ptp(shares) > 0.2
    assert [row.split("=")[1] for row in rows][-1] == str(shares.argmax() + 2)
    shown = {int(row[-1]): float(row.split("%")[0].split()[-1]) for row in rows}
    assert [shown[seed] for seed in (2, 3, 4)] == pytest.approx(shares, abs=0.02)


def test_the_best_objective_within_a_budget_of_work(tmp_path):
    """Without the interior phase the engine is quick, and stops at poorer blends."""
    spec = {"models": POOLS, "controls": str(write(tmp_path / "c.toml", "interiorsteps = 0"))}

    def tuned(work_budget):
        table = {"goal": "objective", "work": "ticks", "work_budget": work_budget, "folds": 0}
        grid = {"grid": {"interiorsteps": [0, 200]}, "calibrate": table}
        return sweep.calibrate(spec | grid, tmp_path / "out", workers=0)

    rich, poor = tuned(20), tuned(1)
    assert (rich.tuned.changes, rich.meets_budget, poor.tuned.changes) == (
        {"interiorsteps": 200},
        True,
        {},
    )
    assert rich.finding[0].startswith("The tuned setting improves the objective by")
    assert tuned(0.01).finding[0].startswith("The tuned setting breaks its budget of 0.01 times")


def test_a_race_gains_within_its_budget_and_skips_what_cannot_act(tmp_path, cli):
    found = sweep.calibrate(write(tmp_path / "race.toml", RACE), tmp_path / "out", workers=0)
    assert found.race.paths > 12 and 10 < found.race.passes <= 22
    assert found.contender("tuned").versus_defaults.value < 0.8
    runs = sweep.load(tmp_path / "out").runs
    seen = runs.group_by("path").aggregate([("model", "count_distinct")])
    assert np.sum(seen["model_count_distinct"].to_numpy() <= 4) >= 6, "paths drop out early"
    plain = runs.filter(~pc.field("acceleration"))
    assert len(plain["path"].unique()) == 1
    assert plain["corrections"].unique().to_pylist() == [DEFAULTS["corrections"]]
    raced = runs.filter(pc.field("interiorcut") != DEFAULTS["interiorcut"])
    assert {1e-5, 1e-3} <= set(raced["validationtarget_k"].to_pylist())
    assert tomllib.loads((tmp_path / "out/tuned.toml").read_text()) == found.controls
    assert cli("report", tmp_path / "out").code == 0


@pytest.mark.slow
def test_a_race_is_the_same_on_ray_and_after_an_interruption(tmp_path):
    spec = write(tmp_path / "race.toml", RACE)
    sweep.calibrate(spec, tmp_path / "here", workers=0)
    expected = (tmp_path / "here" / "calibration.json").read_text()
    assert json.loads(expected)["race"]
    assert command("calibrate", spec, "--out", tmp_path / "ray", "--workers", 2).returncode == 0
    assert (tmp_path / "ray" / "calibration.json").read_text() == expected
    for part in sorted((tmp_path / "ray" / "runs").iterdir())[2::2]:
        part.unlink()
    sweep.calibrate(spec, tmp_path / "ray", workers=0)
    assert (tmp_path / "ray" / "calibration.json").read_text() == expected


def trapped():
    model = engine.Model()
    x, y = model.variable(start=1), model.variable(start=2)
    model.constrain(x * x + y * y <= 1)
    model.constrain(x * y >= 3)
    model.minimize(x)
    return model


@pytest.mark.parametrize("switch", sorted({each for needs in NEEDS.values() for each in needs}))
@pytest.mark.parametrize("far", [0.3, 3])
def test_a_control_whose_switch_is_off_changes_no_iterate(switch, far):
    def moved(name):
        domain = CONTROLS[name].domain
        value = min(max(far * DEFAULTS[name], domain.low * 1.01), domain.high * 0.99)
        return round(value) if isinstance(domain, Count) else value

    def ends(controls):
        models = [POOLS[0], "builtin:alkylation", "builtin:haverly1", "builtin:hs1", trapped()]
        results = (engine.solve(each, controls, iterlimit=40) for each in models)
        return [(each.lp_iterations, each.x.tobytes()) for each in results]

    changes = {name: moved(name) for name, needs in NEEDS.items() if switch in needs}
    assert ends(changes | {switch: 0}) == ends({switch: 0})


def test_nothing_is_lost_on_an_unbounded_or_a_broken_model(tmp_path):
    def unbounded():
        model = engine.Model()
        model.minimize(-model.variable("x", 0) * model.variable("y", 1, 2))
        return model

    models = {"unbounded": unbounded, "broken": lambda: 1 / 0, "hs71": "builtin:hs71"}
    spec = {"grid": {"preset": ["default", "textbook"]}, "labels": True}
    runs = sweep.run(spec, tmp_path, models=models, workers=0).read("runs", model="unbounded")
    assert len(runs["objective"].unique()) == 2
    summary = Summary(Reader(tmp_path))
    assert summary.lost.tolist() == summary.error_rates.tolist() == [0, 0]
    assert list(map(summary.name_of, summary.ranking)) == ["defaults", "preset=textbook"]
