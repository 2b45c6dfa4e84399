import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

import engine
import sweep
from engine import InputError
from engine.convergence.judge import Outcomes
from engine.convergence.stops import STOP
from engine.measurement import Iterate
from sweep.analysis import statistics
from sweep.analysis.split import groups_of, held_out
from sweep.execution.labels import labels_of
from sweep.execution.runner import Runner
from sweep.spec.schema import CalibrateTable
from sweep.store.schema import LABELS
from tests.support import command, write

FAILS = math.inf


def test_a_shifted_geometric_mean_by_hand():
    assert statistics.shifted_geometric_mean(np.array([0.0, 30])) == pytest.approx(
        10
    )  # √(10·40) − 10
    assert statistics.shifted_geometric_mean(
        np.array([[0, 90, 990], [7, 7, 7.0]])
    ) == pytest.approx([90, 7])


def test_profiles_by_hand():
    work = np.array([[2, 10, FAILS, FAILS], [4, 5, 8, FAILS]])
    performance = [(x.tolist(), y.tolist()) for x, y in statistics.performance_profiles(work)]
    assert performance == [([1, 2], [0.25, 0.5]), ([1, 2], [0.5, 0.75])]
    data = [(x.tolist(), y.tolist()) for x, y in statistics.data_profiles(work)]
    assert data == [([2, 10], [0.25, 0.5]), ([4, 5, 8], [0.25, 0.5, 0.75])]


def test_a_pareto_front_by_hand():
    work, error = np.array([5, 9, 7, 7, 3, 8, 5.0]), np.array([0.2, 0, 0.1, 0.1, 0.5, 0.1, 0.3])
    assert statistics.pareto_front(work, error).tolist() == [1, 2, 0, 4]


@pytest.mark.parametrize("sense", [1, -1])
def test_labels_by_hand(sense):
    path = [(0, 1), (500, 0), (100.005, 1e-3), (100.005, 1e-7), (99.9, 5e-7), (100, 0), (1, 0)]
    iterates = [Iterate(None, None, sense * cost, miss, 0) for cost, miss in path]
    stops = np.array(
        [STOP[name] for name in ("xtol", "vtol", "iteration_limit", "strict", "stalled")]
    )
    outcomes = Outcomes(stops, None, np.array([1, 2, 1, 3, 5]), None, None, None)
    labels, best, first = labels_of(iterates, 5, sense, 1e-4, outcomes)
    assert [LABELS[label] for label in labels] == [
        "too_early",
        "infeasible_claim",
        "not_converged",
        "accurate",
        "accurate",
    ]
    assert (best, first) == (sense * 100, 3)


def test_an_idle_but_exact_point_is_no_yardstick_for_far_better_ones_that_miss_by_a_little():
    path = [(0, 0), (0, 0), (-900, 1e-8), (-1000, 1e-7)]
    iterates = [Iterate(None, None, cost, miss, 0) for cost, miss in path]
    outcomes = Outcomes(np.full(3, STOP["xtol"]), None, np.array([1, 2, 3]), None, None, None)
    labels, best, first = labels_of(iterates, 3, 1, 1e-4, outcomes)
    assert [LABELS[label] for label in labels] == ["too_early", "too_early", "accurate"]
    assert (best, first) == (-1000, 3)


def test_related_models_stay_on_one_side():
    models = [
        f"{family}{size}"
        for family in ("lnts", "pool", "chain", "gas", "rocket")
        for size in (50, 100)
    ]
    splits = set()
    for seed in range(8):
        options = CalibrateTable(seed=seed, groups=["pool*"], group_by="^(lnts|chain|gas|rocket)")
        sides = held_out(groups_of(models, options), options)
        assert sides[::2] == sides[1::2]
        assert sum(sides) == 4
        splits.add(tuple(sides))
    assert len(splits) > 1


# Plain SLP halves its way to the minimum of (x − c)², and only ATOL_A may stop it. A stop with
# abs(δ) ≤ t lies within about t of c, so it is accurate to 1e-4 for t = 1e-2 and not for 1e-1.
PLANTED = "import engine\n" + "".join(
    f"def m{k}():\n    m = engine.Model()\n    x = m.variable(start=0)\n"
    f"    m.minimize((x - {0.31 + 0.137 * k}) ** 2)\n    return m\n"
    for k in range(12)
)


@pytest.fixture
def planted(tmp_path):
    write(tmp_path / "planted.py", PLANTED)
    return write(
        tmp_path / "spec.toml",
        f"""
        models = {[f"planted.py:m{k}" for k in range(12)]}
        [fixed]
        preset = "plain"
        convergenceops = ["atol"]
        [grid]
        atol_a = [1e-8, 1e-6, 1e-4, 1e-2, 1e-1, 1]
        [sample]
        n = 8
        stol_a = {{ log = [1e-8, 1] }}
        [calibrate]
        budget = 0
        points = 8
        """,
    )


def test_a_report_tells_rivals_apart_by_id_whatever_they_are_called(planted, tmp_path):
    def heat_maps():
        page = Path(sweep.report(tmp_path / "out")).read_text(encoding="utf-8")
        return json.loads(re.search(r'id="numbers"[^>]*>(.*?)</script>', page)[1])["heat"]["maps"]

    found = sweep.calibrate(planted, tmp_path / "out", workers=0)
    before = heat_maps()
    assert [{each["across"], each["up"]} for each in before] == [{"atol_a", "stol_a"}]
    found.contender("classic").name = "classic = defaults"
    write(tmp_path / "out" / "calibration.json", found.model_dump_json())
    assert heat_maps() == before


def test_calibration_finds_a_planted_best_setting(planted, tmp_path, cli, monkeypatch):
    solves, extend = [], Runner.extend
    monkeypatch.setattr(
        Runner,
        "extend",
        lambda self, *a, **k: (extend(self, *a, **k), solves.append(self.lp_solves)),
    )
    found = sweep.calibrate(planted, tmp_path / "out", workers=0)
    assert found.tuned.changes == {"atol_a": 1e-2}
    assert len(solves) > 3
    assert solves[-1] == solves[0] > 0, "later rounds must cost no LP"
    assert (len(found.training), len(found.held_out)) == (8, 4)
    assert {each.control: each.matters for each in found.influences} == {
        "atol_a": True,
        "stol_a": False,
    }
    assert [each.changes for each in found.front] == [
        {"atol_a": 1e-2},
        {"atol_a": 1e-1},
        {"atol_a": 1},
    ]
    tuned = found.contender("tuned")
    assert (
        tuned.versus_defaults.low <= tuned.versus_defaults.value <= tuned.versus_defaults.high < 0.6
    )
    assert found.finding[0].startswith("The tuned setting saves")

    iterations = [
        engine.solve(f"{tmp_path}/planted.py:{name[8:]}", found.controls).iterations
        for name in found.held_out
    ]
    assert tuned.work.value == pytest.approx(
        statistics.shifted_geometric_mean(np.array(iterations))
    )
    controls = json.loads(
        cli("solve", "builtin:hs6", "--controls", tmp_path / "out/tuned.toml", "--json").out
    )["controls"]
    assert (controls["atol_a"], controls["acceleration"]) == (1e-2, False)
    spec = {"models": "builtin:hs6", "controls": str(tmp_path / "out/tuned.toml")}
    assert sweep.run(spec, tmp_path / "again", workers=0).runs["atol_a"].to_pylist() == [1e-2]


@pytest.mark.slow
def test_the_result_is_the_same_on_ray_and_after_an_interruption(planted, tmp_path):
    sweep.calibrate(planted, tmp_path / "here", workers=0)
    expected = (tmp_path / "here" / "calibration.json").read_text()
    assert command("calibrate", planted, "--out", tmp_path / "ray", "--workers", 2).returncode == 0
    assert (tmp_path / "ray" / "calibration.json").read_text() == expected
    for part in sorted((tmp_path / "ray" / "runs").iterdir())[1:]:
        part.unlink()
    sweep.calibrate(planted, tmp_path / "ray", workers=0)
    assert (tmp_path / "ray" / "calibration.json").read_text() == expected


def test_it_says_when_there_is_no_gain_or_no_setting_within_the_budget(tmp_path):
    spec = {"models": "builtin:hs?", "grid": {"ctol": [1e-3, 1]}}
    assert (
        "Nothing that was tried beats"
        in sweep.calibrate(spec, tmp_path / "idle", workers=0).finding[0]
    )
    hopeless = sweep.calibrate(spec | {"fixed": {"iterlimit": 1}}, tmp_path / "hopeless", workers=0)
    assert not hopeless.meets_budget
    assert (
        (tmp_path / "hopeless" / "tuned.toml")
        .read_text()
        .startswith("# No setting meets the budget")
    )
    with pytest.raises(InputError, match="at least two models"):
        sweep.calibrate(spec | {"models": "builtin:hs1"}, tmp_path / "one", workers=0)
