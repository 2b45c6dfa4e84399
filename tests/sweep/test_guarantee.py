"""The guarantee, on made-up runs whose true rates are known, and on real ones."""

import tomllib

import numpy as np
import pytest
from scipy import stats

import sweep
from engine import InputError
from sweep.calibration.evaluator import Evaluator
from sweep.calibration.goal import Goal
from sweep.calibration.guarantee import false_groups, groups_needed, upper_bound
from sweep.calibration.scores import Scores
from sweep.calibration.selection import select_setting
from sweep.calibration.space import SearchSpace
from sweep.spec.reader import read_spec
from sweep.spec.settings import Settings
from tests.support import ROOT
from tests.sweep.planted import halving

BUDGET, CONFIDENCE, GROUPS, TRIALS = 0.1, 0.95, 200, 500
RATES = [0.01, 0.03, 0.05, 0.07, 0.101, 0.105, 0.11, 0.12, 0.2]


def true_rate_of_the_choice(space, options, seed):
    """A group stops falsely with the probability atol_a, and then often in all its models. Each
    xcount draws anew which groups do, so that the search has luck to choose from."""
    draw = np.random.default_rng(seed)
    groups = np.repeat(np.arange(GROUPS), draw.integers(1, 5, GROUPS))
    hardness = draw.random((6, GROUPS))[:, groups]
    spared = (np.diff(groups, prepend=-1) == 0) & (draw.random(len(groups)) < 0.2)

    def solve(settings, models, keep):
        rate, count = (
            np.broadcast_to(settings.columns[name], len(settings)) for name in ("atol_a", "xcount")
        )
        false = ((hardness[count.astype(int)] < rate[:, None]) & ~spared)[:, models]
        work = np.broadcast_to((50 - 100 * np.maximum(rate, 0))[:, None], false.shape)
        zero = np.zeros(false.shape)
        return Scores(work, work, false, ~false, zero > 0, zero, work, zero[0])

    evaluator = Evaluator(solve, {}, solve(Settings.of([{}]), np.arange(len(groups)), True), 1e-4)
    goal = Goal.of(options, 1e-4, paths_vary=False)
    selection = select_setting(space, goal, options, evaluator, groups, groups % 2 == 0, print)
    return max(selection.search.values_of(selection.place).get("atol_a", 0), 0)


@pytest.mark.slow
def test_a_certified_setting_breaks_its_budget_no_more_often_than_the_confidence_allows():
    table = {"budget": BUDGET, "confidence": CONFIDENCE, "rounds": 0, "folds": 0}
    grid = {"atol_a": RATES, "xcount": [2, 3, 4, 5]}
    spec = read_spec({"models": "builtin:hs1", "grid": grid, "calibrate": table})
    space = SearchSpace(spec)

    def rates(options, trials):
        return np.array([true_rate_of_the_choice(space, options, seed) for seed in range(trials)])

    certified = rates(spec.calibrate, TRIALS)
    print(f"{np.sum(certified > BUDGET)} of {TRIALS} break it; {np.sum(certified > 0)} gain")
    assert np.mean(certified > BUDGET) <= 1 - CONFIDENCE
    assert np.mean(certified >= 0.03) > 0.5, "a test that passes nothing would be safe too"
    unchecked = rates(spec.calibrate.model_copy(update={"confidence": None}), 100)
    assert np.mean(unchecked > BUDGET) > 3 * (1 - CONFIDENCE)


@pytest.mark.parametrize(
    ("budget", "confidence", "false", "groups"),
    [
        (0.05, 0.95, 0, 59),
        (0.01, 0.95, 0, 299),
        (0.05, 0.95, 1, 93),
        (0.1, 0.9, 0, 22),
        (1, 0.9, 0, 1),
    ],
)
def test_the_groups_that_a_guarantee_takes(budget, confidence, false, groups):
    assert groups_needed(budget, confidence, false) == groups
    assert stats.binom.cdf(false, groups, budget) <= 1 - confidence
    assert groups == 1 or upper_bound(false, groups - 1, confidence) > budget


def test_related_models_are_one_trial():
    false = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 0]], dtype=bool)
    assert false_groups(false, np.array([7, 7, 7, 2, 4])).tolist() == [1, 2, 0]


def test_enough_models_give_a_guarantee_and_too_few_recommend_nothing(tmp_path, cli):
    table = {"budget": 0.25, "confidence": 0.95, "holdout": 0.5, "points": 4}
    found = sweep.calibrate(halving(22, calibrate=table), tmp_path / "enough", workers=0)
    assert (found.meets_budget, found.tuned.changes) == (True, {"atol_a": 1e-2})
    assert found.finding[1].startswith("With 95% confidence")
    assert [each.passed for each in found.guarantee.trials][-2:] == [True, False]
    rate, choices = found.contender("tuned").false_convergence, found.guarantee.candidates
    assert choices >= len(found.guarantee.trials) > 1
    assert (rate.count, rate.high) == (0, pytest.approx(1 - (0.025 / choices) ** (1 / 11)))
    assert f"chose among {choices} settings, so the intervals are widened" in str(found.finding)
    assert cli("report", tmp_path / "enough").code == 0

    for name, spec in {
        "few": halving(20, calibrate=table),
        "related": halving(22, calibrate=table | {"groups": ["*=1?)"]}),
    }.items():
        found = sweep.calibrate(spec, tmp_path / name, workers=0)
        assert (found.meets_budget, found.tuned.changes) == (False, {})
        assert found.finding[0].startswith("Nothing is recommended")
        assert "takes 11 held-out models or groups" in found.finding[2]
        assert "21 in all at holdout = 0.5" in found.finding[2]
        text = (tmp_path / name / "tuned.toml").read_text()
        assert text.startswith("# Nothing is recommended") and "atol_a" not in tomllib.loads(text)
        assert cli("report", tmp_path / name).code == 0


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"confidence": 0.95, "budget": 0}, "no number of models can certify a budget of 0"),
        ({"confidence": 95}, "confidence: Input should be less than 1"),
        ({"work_budget": 2}, 'work_budget goes with goal = "objective"'),
        ({"goal": "objective", "allowance": 0.1}, 'allowance goes with goal = "work"'),
        ({"confidence": 0.9, "group_by": "sh."}, "'sh.' matches no model"),
        ({"budget": 10}, "budget: 10 is not a share from 0 to 1; write 0.1 for 10%"),
        ({"folds": 1}, "folds: takes 2 or more"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(tmp_path, table, cause):
    spec = {"models": "builtin:hs?", "grid": {"xcount": [2, 5]}, "calibrate": table}
    with pytest.raises(InputError, match=cause):
        sweep.calibrate(spec, tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_demo_tells_what_the_readme_says(tmp_path):
    found = sweep.calibrate(ROOT / "experiments" / "demo.toml", tmp_path, workers=0)
    tuned, usual = (found.contender(name).false_convergence for name in ("tuned", "defaults"))
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert found.meets_budget
    assert f"from {usual.count} to {tuned.count} of {tuned.of} held-out" in readme
