"""How often intervals cover the truth, on made-up models in groups of 1 to 30."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

from sweep.analysis.intervals import MISS, effective_size, mean_interval
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.calibration.estimates import ACROSS_FOLDS, Estimator
from sweep.calibration.goal import Goal, RunMetrics

ENOUGH, TRIALS = 0.93, 400
GOAL = Goal(budget=0.1, gap=1e-4, allowance=None, work_budget=None)
SIZES = {
    "even": lambda draw, count: draw.integers(1, 31, count),
    "a few large": lambda draw, count: np.where(draw.random(count) < 0.15, 30, 1),
}


def population(draw, sizes, rate):
    """Hardness, the saving and failure all go by group. A false stop is early, and loses."""
    groups = np.repeat(np.arange(len(sizes)), sizes)

    def effect(between, within):
        return between * draw.normal(size=len(sizes))[groups] + within * draw.normal(
            size=len(groups)
        )

    usual, false = np.exp(3 + effect(0.8, 0.3)), (draw.random(len(sizes)) < rate)[groups]
    work = usual * np.exp(effect(0.2, 0.1) - 0.3) * np.where(false, 0.3, 1)
    lost, none = false * draw.random(len(sizes))[groups], np.zeros(len(groups))
    perfect = np.where(draw.random(len(sizes))[groups] < 0.1, np.nan, 0.5 * usual)
    ours, defaults, tight = (
        RunMetrics(*np.array([each])[0][:, None])
        for each in ((work, false, lost), (usual, none, none), (2 * usual + 5, none, none))
    )
    return groups, ours, defaults, tight, perfect[None]


def figures(groups, ours, defaults, tight, perfect):
    found = Estimator(groups, GOAL, defaults, tight, own=tight).contender("", None, ours, perfect)
    return {name: each for name, each in found if hasattr(each, "low")}


def truths(rate):
    _, ours, defaults, tight, perfect = population(
        np.random.default_rng(1), np.ones(10**6, int), rate
    )
    known, mean = ~np.isnan(perfect[0]), shifted_geometric_mean
    work = mean(ours.work[0])
    return {
        "work": work,
        "false_convergence": rate,
        "versus_defaults": work / mean(defaults.work[0]),
        **dict.fromkeys(("versus_tight", "versus_own_stop"), work / mean(tight.work[0])),
        "versus_perfect": mean(ours.work[0, known]) / mean(perfect[0, known]),
        **dict.fromkeys(("lost", "given_up"), rate / 2),
    }


@pytest.mark.parametrize(
    ("sizes", "count", "rate"),
    [("even", 12, 0.05), ("even", 40, 0.3), ("a few large", 15, 0.2), ("a few large", 60, 0.1)],
)
def test_every_interval_of_a_calibration_covers_the_truth(sizes, count, rate):
    draw, truth, covered = np.random.default_rng(0), truths(rate), defaultdict(list)
    for _ in range(TRIALS):
        for name, each in figures(*population(draw, SIZES[sizes](draw, count), rate)).items():
            covered[name] += [each.low <= truth[name] <= each.high] * each.has_interval
    assert covered.keys() == truth.keys()
    assert min(map(len, covered.values())) > TRIALS / 2
    shares = {name: np.mean(each) for name, each in covered.items()}
    print(shares)
    assert min(shares.values()) >= ENOUGH, shares


def test_intervals_cover_the_truth_after_a_choice_and_in_cross_validation():
    """Each of twelve settings has its own luck, and the one with the fewest false stops wins."""
    draw, rate, settings, covered = np.random.default_rng(0), 0.3, 12, defaultdict(list)
    for _ in range(TRIALS):
        groups = np.repeat(np.arange(40), draw.integers(1, 31, 40))
        false, ones = (draw.random((settings, 40)) < rate)[:, groups], np.ones((1, len(groups)))
        chosen, by_fold = false[false.sum(axis=1).argmin()], np.zeros(len(groups), bool)
        for fold in (groups % 5 == number for number in range(5)):
            by_fold[fold] = false[false[:, ~fold].sum(axis=1).argmin(), fold]
        for name, row, miss in (
            ("chosen", chosen, MISS / settings),
            ("chosen, and not widened", chosen, MISS),
            ("cross-validation", by_fold, ACROSS_FOLDS),
        ):
            runs = RunMetrics(ones, row[None], 0 * ones)
            estimator = Estimator(groups, GOAL, runs, runs, miss=miss)
            found = estimator.contender("", None, runs, ones).false_convergence
            covered[name].append(found.low <= rate <= found.high)
    shares = {name: np.mean(each) for name, each in covered.items()}
    print(shares)
    assert shares.pop("chosen, and not widened") < ENOUGH <= min(shares.values())


def test_an_interval_is_not_just_wide():
    draw = np.random.default_rng(0)
    found = figures(*population(draw, SIZES["even"](draw, 200), 0.05))
    assert 0.6 < found["versus_defaults"].low < found["versus_defaults"].high < 0.8
    assert found["false_convergence"].high < 0.12 and found["lost"].high < 0.07


def test_a_mean_of_zeros_and_ones_gets_the_exact_binomial_interval():
    found = mean_interval((np.arange(20) < 7) * 1.0, np.arange(20), (0, 1))
    assert found == pytest.approx(stats.binomtest(7, 20).proportion_ci())
    assert mean_interval(np.arange(90.0), np.arange(90) // 10) is None


def test_unequal_groups_are_worth_less_than_their_number():
    assert effective_size(np.array([4, 4, 4])) == 3
    assert effective_size(np.array([30, 1, 1])) == pytest.approx(32**2 / 902)
