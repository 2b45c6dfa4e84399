"""The benchmark's rule for a returned point."""

import numpy as np
import pytest

from engine import Model, Problem
from tests.support import ROOT


@pytest.fixture
def scoring(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    import scoring

    return scoring


def corner(steepness):
    """The best point is (1, 1), where the objective is 2."""
    model = Model()
    x, y = model.variable(lower=0), model.variable(lower=0, upper=1)
    model.constrain(steepness * (x - y) <= 0)
    model.maximize(x + y)
    return Problem(model)


@pytest.mark.parametrize("steepness", [1e-12, 1, 1e20])
@pytest.mark.parametrize(("place", "solved"), [(1, True), (1 - 9e-6, True), (1 - 11e-6, False)])
def test_a_point_is_solved_if_no_move_gains_enough(scoring, steepness, place, solved):
    score = scoring.score(corner(steepness), np.full(2, float(place)), None)
    assert (score.feasible, score.solved, score.undecided) == (True, solved, False)


@pytest.mark.parametrize(("place", "solved"), [(1, True), (0.5, False)])
def test_a_failed_lp_is_tried_again(scoring, monkeypatch, place, solved):
    import stationarity

    failing = (True, {"presolve": "off", "time_limit": 0.0})
    monkeypatch.setattr(stationarity, "_TRIES", (failing, *stationarity._TRIES))
    score = scoring.score(corner(1), np.full(2, float(place)), None)
    assert (score.solved, score.undecided) == (solved, False)


def test_an_lp_that_always_fails_is_not_solved(scoring, monkeypatch):
    monkeypatch.setattr("stationarity._solve", lambda *_: (np.zeros(2), np.zeros(1)))
    score = scoring.score(corner(1), np.ones(2), None)
    assert (score.feasible, score.solved, score.undecided) == (True, False, True)
