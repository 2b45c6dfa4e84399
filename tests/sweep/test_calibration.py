import gzip
import json
import math
import re
import shlex
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import engine
import sweep
from engine import InputError
from engine.convergence.judge import Outcomes
from engine.convergence.stops import STOP
from engine.measurement import Iterate
from engine.model.nl.writer import nl_text
from sweep.analysis import statistics
from sweep.analysis.groups import groups_of, united
from sweep.analysis.quality import matters
from sweep.calibration.breaches import breaches_of
from sweep.calibration.schema import Rate
from sweep.calibration.split import held_out
from sweep.calibration.study import Study
from sweep.calibration.tables import calibration_tables, models_table
from sweep.execution.labels import labels_of
from sweep.execution.runner import Runner
from sweep.spec.reader import read_spec
from sweep.spec.schema import CalibrateTable
from sweep.store.reader import Reader
from sweep.store.schema import LABELS
from tests.snapshots import commit_versions, manifest_of, transaction_in
from tests.support import command, write
from tests.sweep.planted import halving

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


def test_copies_of_a_model_are_one_group_whatever_their_names(tmp_path):
    text = nl_text(engine.load("builtin:hs71"), [1, 5, 5, 1])
    write(tmp_path / "a.nl", text)
    commented = text.replace("\n", "\t# another name\r\n", 1)
    (tmp_path / "z.nl.gz").write_bytes(gzip.compress(commented.encode()))
    write(tmp_path / "moved.nl", nl_text(engine.load("builtin:hs71"), [1, 5, 5, 2]))
    models = {name.partition(".")[0]: tmp_path / name for name in ("a.nl", "z.nl.gz", "moved.nl")}
    models |= {"b": "builtin:hs5", "y": "builtin:hs5"}
    spec, said = read_spec({"models": models, "grid": {"xcount": [2, 3]}}), []
    for seed in range(8):
        study = Study(replace(spec, calibrate=CalibrateTable(seed=seed)), said.append)
        assert study.groups.tolist() == [0, 1, 2, 1, 0]
        assert study.held_out.tolist() == study.held_out.tolist()[::-1]
    assert said[0] == "Notice: copies of one model count as one group: a = z, b = y."
    assert united(list("pqqrs"), [[2, 3], [0, 1]]) == list("pppps")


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
        data = json.loads(re.search(r'id="figures"[^>]*>(.*?)</script>', page)[1])
        return data["figures"]["heat-work"]["variants"] + data["figures"]["heat-error"]["variants"]

    found = sweep.calibrate(planted, tmp_path / "out", workers=0)
    before = heat_maps()
    axes = [{axis["axis"]["title"] for axis in each["encoding"].values()} for each in before]
    assert axes == [{"atol_a", "stol_a"}] * 2
    found.contender("classic").name = "classic = defaults"
    with transaction_in(tmp_path / "out") as transaction:
        transaction.put_document("calibration.json", found.model_dump_json().encode())
    assert heat_maps() == before


def test_calibration_finds_a_planted_best_setting(planted, tmp_path, cli, monkeypatch):
    solves, add = [], Runner.add

    def counting(runner, *arguments, **keywords):
        reduced = add(runner, *arguments, **keywords)
        solves.append(runner.lp_solves)
        return reduced

    monkeypatch.setattr(Runner, "add", counting)
    found = sweep.calibrate(planted, tmp_path / "out", workers=0)
    assert found.tuned.changes == {"atol_a": 1e-2}
    assert len(solves) > 3
    assert solves[0] > 0 and len(set(solves)) == 2, "only classic's path may cost more LPs"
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
    assert tuned.versus_defaults.value < 0.6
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


@pytest.mark.parametrize(("count", "of"), [(0, 12), (1, 99), (7, 20), (5, 5)])
def test_a_rate_has_the_exact_binomial_interval(count, of):
    rate, exact = Rate.among(count, of, of), stats.binomtest(count, of).proportion_ci()
    assert (rate.low, rate.high) == pytest.approx(exact, abs=1e-8)
    assert Rate.among(count, of, 3).high >= rate.high


def test_no_false_stop_in_twelve_may_be_26_percent_and_two_groups_give_no_interval(tmp_path):
    table = {"holdout": 0.5, "folds": 0, "points": 4}
    found = sweep.calibrate(halving(24, calibrate=table), tmp_path, workers=0)
    gain = found.contender("tuned").versus_defaults
    assert "0 of 12 (0.0% to 26.5%)" in found.finding[1]
    assert 0 < gain.low < gain.value < gain.high < 1
    itself = found.contender("defaults")
    assert itself.versus_defaults.low == itself.versus_defaults.high == 1
    given_up = found.contender("tuned").given_up
    assert given_up.low < given_up.value == 0 < given_up.high, "no loss in 12 proves nothing"

    table |= {"group_by": r"=\d\)|=1[0-5]|=1[6-9]|=2", "groups": ["*=?)"], "holdout": 0.45}
    found = sweep.calibrate(halving(24, calibrate=table), tmp_path, workers=0)
    tuned = found.contender("tuned")
    assert found.held_out_groups == 2
    assert len(found.held_out) == 11 and found.effective_groups == pytest.approx(11**2 / 101)
    assert tuned.false_convergence.high == pytest.approx(1 - 0.025 ** (101 / 11**2))
    assert not tuned.versus_defaults.has_interval
    assert re.search(r"needs 0\.\d\d times", found.finding[1])
    assert "too few held-out models" in found.finding[0]


def test_a_budget_that_is_broken_on_held_out_models_leads_everything(tmp_path, cli):
    table = {"budget": 0.1, "folds": 0, "points": 4}
    easy = sweep.calibrate(halving(12, calibrate=table), tmp_path / "easy", workers=0)
    assert easy.meets_budget
    steep = [int(re.search(r"\d+", name)[0]) for name in easy.held_out]
    found = sweep.calibrate(halving(12, steep, calibrate=table), tmp_path / "out", workers=0)
    assert found.tuned.changes == easy.tuned.changes and not found.meets_budget
    assert found.finding[0].startswith("The tuned setting breaks its budget of 10%")
    assert (tmp_path / "out/tuned.toml").read_text().startswith("# The tuned setting breaks")
    assert json.loads((tmp_path / "out/calibration.json").read_text())["meets_budget"] is False

    worst = models_table(found, Reader(tmp_path / "out"), 1).rows[0]
    assert worst[0] in found.held_out and worst[1:4] == ["held out", "too early", "accurate"]
    assert "Stopped by strict" in cli(*shlex.split(worst[-1])[1:]).out


def test_cross_validation_finds_the_model_that_a_lucky_split_trained_on(tmp_path):
    table = {"budget": 0, "points": 4}
    easy = sweep.calibrate(halving(12, calibrate=table), tmp_path / "easy", workers=0)
    assert easy.cross_validation.false_convergence.show() == "0 of 12 (0.0% to 39.3%)"
    steep = [int(re.search(r"\d+", easy.training[0])[0])]
    found = sweep.calibrate(halving(12, steep, calibrate=table), tmp_path / "out", workers=0)
    assert found.tuned.changes["atol_a"] < easy.tuned.changes["atol_a"]
    assert found.contender("tuned").false_convergence.count == 0
    assert (found.cross_validation.false_convergence.count, found.meets_budget) == (1, False)
    assert "in cross-validation" in found.finding[0]


def test_it_says_where_folds_disagree_and_where_the_choice_is_on_an_edge(tmp_path):
    def calibrated(name, steep=(), **keys):
        spec = halving(12, steep, calibrate={"budget": 0, "points": 4}, **keys)
        return sweep.calibrate(spec, tmp_path / name, workers=0)

    firm = calibrated("firm")
    assert [each.model_dump() for each in firm.stability] == [
        {"control": "atol_a", "by_fold": [1e-2] * 5, "edge": None}
    ]
    assert not re.search("Another seed|wider range", " ".join(firm.finding))

    shaky = calibrated("shaky", [int(re.search(r"\d+", firm.training[0])[0])])
    assert sorted(shaky.stability[0].by_fold) == [1e-4] * 4 + [1e-2]
    assert "choose the tuned value: atol_a in 4 of 5." in " ".join(shaky.finding)
    controls = next(each for each in calibration_tables(shaky) if each.name == "controls")
    assert str(controls.rows[0][controls.columns.index("folds that agree")]) == "4 of 5"

    narrow = calibrated("narrow", grid={"atol_a": {"log": [1e-8, 3e-3], "n": 3}})
    assert "atol_a=0.003 at the high end" in " ".join(narrow.finding)
    assert "on an edge" in (tmp_path / "narrow" / "tuned.toml").read_text().replace("\n# ", " ")


def test_the_time_limit_of_the_study_is_no_part_of_its_advice(tmp_path):
    spec = halving(4, calibrate={"points": 4})
    spec["fixed"] |= {"timelimit": 60, "iterlimit": 90}
    found = sweep.calibrate(spec, tmp_path, workers=0)
    advice = tomllib.loads((tmp_path / "tuned.toml").read_text())
    assert advice["iterlimit"] == 90 and "timelimit" not in {*advice, *found.controls}
    assert found.fixed["timelimit"] == 60


def test_a_control_matters_only_if_its_effect_does():
    work, none = np.array([100.0, 101]), np.zeros(2)
    assert not matters(work, none, none)
    assert matters(work * [1, 1.02], none, none)
    assert matters(work, np.array([0, 0.01]), none) and matters(work, none, np.array([0, 0.002]))
    assert not matters(np.array([10.0, 10, 20, 20]), np.zeros(4), np.zeros(4), starts=[0, 2])


@pytest.mark.parametrize(
    ("limit", "figure", "words"),
    [
        ("allowance", "given_up", "allowance of 50%"),
        ("work_budget", "versus_defaults", "0.5 times"),
    ],
)
def test_any_limit_that_is_broken_in_cross_validation_leads(tmp_path, limit, figure, words):
    found = sweep.calibrate(halving(6, calibrate={"points": 4}), tmp_path, workers=0)
    stored = json.loads(found.model_dump_json()) | {limit: 0.5}
    stored["contenders"][0][figure]["value"] = stored["cross_validation"][figure]["value"] = 0.4
    assert sweep.Calibration(**stored).meets_budget
    stored["cross_validation"][figure]["value"] = 0.6
    broken = sweep.Calibration(**stored)
    assert not broken.meets_budget
    assert words in broken.finding[0] and "in cross-validation" in broken.finding[0]
    assert broken.finding[0].startswith("This search may break")
    stored["cross_validation"][figure] |= {"low": 0.55, "high": 0.65}
    surely = sweep.Calibration(**stored)
    assert breaches_of(surely) == [(limit, "cross_validation", True)]
    assert surely.finding[0].startswith("This search breaks")


def test_one_false_stop_in_a_few_is_over_the_budget_but_does_not_show_it_broken(tmp_path):
    table = {"budget": 0.1, "folds": 0, "points": 4}
    easy = sweep.calibrate(halving(12, calibrate=table), tmp_path / "easy", workers=0)
    steep = [int(re.search(r"\d+", easy.held_out[0])[0])]
    found = sweep.calibrate(halving(12, steep, calibrate=table), tmp_path / "out", workers=0)
    assert not found.meets_budget
    assert breaches_of(found) == [("budget", "held_out", False)]
    assert found.finding[0].startswith("The tuned setting may break its budget of 10%")
    assert "1 of 4 (0.6% to 80.6%), but the models are too few to tell" in found.finding[0]


def test_without_an_accurate_point_there_is_no_ratio_to_the_perfect_rule(tmp_path, cli):
    def infeasible():
        model = engine.Model()
        x = model.variable("x", -3, 3)
        model.constrain(x * x <= -1)
        model.minimize(x)
        return model

    models = {"a": infeasible, "b": infeasible}
    found = sweep.calibrate({"grid": {"xcount": [2, 5]}}, tmp_path, models=models, workers=0)
    assert "perfect" not in " ".join(found.finding)
    assert cli("report", tmp_path).code == 0


@pytest.mark.filterwarnings("ignore:2 files are moved")
def test_between_rounds_a_calibration_is_unfinished_and_offers_no_stale_choice(
    tmp_path, cli, monkeypatch
):
    out, add = tmp_path / "out", Runner.add
    spec = {"grid": {"validationtarget_k": [1e-6, 1e-2]}}
    models = {name: f"builtin:{name}" for name in ("hs5", "hs71", "haverly1", "alkylation")}
    sweep.calibrate(spec, out, models=models, workers=0)
    assert "complete" in cli("status", out).out
    tuned = (out / "tuned.toml").read_text()

    def one_round(*arguments, **keywords):
        add(*arguments, **keywords)
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "add", one_round)
    for edit, is_stale in (({"new": "builtin:hs7"}, False), ({"hs5": "builtin:hs6"}, True)):
        with pytest.raises(KeyboardInterrupt):
            sweep.calibrate(spec, out, models=models | edit, workers=0, refresh=True)
        assert "unfinished; run it again" in cli("status", out).out
        assert "The calibration has not ended" in Path(sweep.report(out)).read_text()
        assert (out / "tuned.toml").exists() == (out / "calibration.json").exists() != is_stale
    assert [file.read_text() for file in out.glob("set-aside/*/tuned.toml")] == [tuned]


def test_a_calibration_that_is_refused_in_a_later_round_stays_complete(tmp_path, cli):
    out, models = tmp_path / "out", ["builtin:hs5", "builtin:hs71", "builtin:alkylation"]
    sweep.calibrate({"models": models, "grid": {"xcount": [2, 3]}}, out, workers=0)
    commit_versions(out, engine="an earlier one")
    specs = manifest_of(out)["specs"]
    with pytest.warns(match="the engine has changed"), pytest.raises(InputError, match="--refresh"):
        sweep.calibrate({"models": models, "grid": {"xcount": [2, 3, 4]}}, out, workers=0)
    assert "complete" in cli("status", out).out
    assert manifest_of(out)["specs"] == specs  # which its result is for


def test_no_run_is_read_back_and_a_second_calibration_makes_none(planted, tmp_path, monkeypatch):
    read, batches_of = [], Reader.batches_of

    def counting(reader, name, columns, *others):
        for batch in batches_of(reader, name, columns, *others):
            read.append(batch.num_rows * ("objective" in columns))
            yield batch

    monkeypatch.setattr(Reader, "batches_of", counting)
    first = sweep.calibrate(planted, tmp_path / "out", workers=0)
    parts = sorted(tmp_path.glob("out/runs/*"))
    assert sum(read) == 0
    assert sweep.calibrate(planted, tmp_path / "out", workers=0) == first
    assert sum(read) > 0 and sorted(tmp_path.glob("out/runs/*")) == parts
