"""Seeds reach different optima, and `starts` gives the best of them."""

from functools import cache

import pytest

import engine
import engine.multistart
from engine.library.planning import plant

COUNT = 5


@cache
def problem():
    return engine.Problem(plant(2, seed=1))


@cache
def single_solves():
    return [engine.solve(problem(), startseed=seed) for seed in range(COUNT)]


@pytest.mark.parametrize("cpus", [1, 3])
def test_starts_gives_the_best_single_solve_on_any_number_of_cores(cpus, monkeypatch):
    monkeypatch.setattr(engine.multistart, "usable_cpus", lambda: cpus)
    best, singles = engine.solve(problem(), starts=COUNT), single_solves()
    assert best.x.tolist() == singles[best.startseed].x.tolist()
    assert best.duals.tolist() == singles[best.startseed].duals.tolist()
    assert best.objective == pytest.approx(max(each.objective for each in singles), rel=1e-6)

    objectives = [optimum.objective for optimum in best.optima]
    assert len(objectives) > 1 and objectives == sorted(objectives, reverse=True)
    assert sorted(seed for each in best.optima for seed in each.seeds) == list(range(COUNT))
    for optimum in best.optima:
        reached = [singles[seed].objective for seed in optimum.seeds]
        assert reached == pytest.approx([optimum.objective] * len(reached), rel=1e-5)


def test_hops_never_lose_and_sometimes_gain():
    without = [engine.solve(problem(), startseed=seed, hops=0) for seed in range(COUNT)]
    gains = [a.objective / b.objective - 1 for a, b in zip(single_solves(), without, strict=True)]
    assert gains[0] == 0 and min(gains) > -1e-7 and max(gains) > 1e-3


def test_the_least_infeasible_seed_is_returned_if_none_is_feasible():
    model = engine.Model()
    x = model.variable("x", -3, 3, start=2)
    model.constrain((x * x - 4) ** 2 + x <= -5)
    singles = [engine.solve(model, startseed=seed, restarts=0) for seed in range(4)]
    best = engine.solve(model, starts=4, restarts=0)
    assert not best.feasible and best.optima == ()
    assert best.infeasibility == min(each.infeasibility for each in singles)


def test_a_start_takes_the_place_of_the_first_seed():
    first = pytest.approx(single_solves()[0].objective, rel=1e-4)
    plan = next(each for each in single_solves() if each.objective != first)
    optima = engine.solve(problem(), start=plan, starts=2).optima
    reached = {seed: optimum.objective for optimum in optima for seed in optimum.seeds}
    assert reached == pytest.approx({0: plan.objective, 1: single_solves()[1].objective})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"starts": 0}, "starts"), ({"starts": 2, "startseed": 1}, "startseed cannot be set")],
)
def test_bad_starts_are_refused(arguments, cause):
    with pytest.raises(engine.InputError, match=cause):
        engine.solve(problem(), **arguments)
