"""Step bounds, damping, cascading and starts, seen in the iterates of plain SLP."""

import functools
import itertools
import operator
import subprocess
import sys

import pytest

import engine
from engine import InputError, Model, Problem, solve
from engine.controls import CONTROLS, PATH_CONTROLS, parse_controls, resolve
from engine.library import CATALOGUE
from engine.path import Path
from engine.support.errors import Notice
from tests.engine.hard_models import INFEASIBLE, SOLVABLE, Change
from tests.engine.large_models import tracking


def walked(model, count, **controls):
    path = Path(Problem(model), resolve(parse_controls({"preset": "plain"} | controls)))
    return list(itertools.islice(path, count))


def steps(model, count, **controls):
    return [measured.step[0] for measured in walked(model, count, **controls)]


def parabola(centre, reach=None, **options):
    model = Model()
    x = model.variable("x", reach and -reach, reach, start=0, **options)
    model.minimize((x - centre) ** 2)
    return model


def test_a_bound_expands_after_samecount_moves_and_shrinks_on_a_reversal():
    assert steps(parabola(9.3), 9) == [1, 1, 1, 2, 2, 2, 4, -4, 2]
    assert steps(parabola(9.3), 7, samecount=2, expand=3, shrink=0.25) == [1, 1, 3, 3, 9, -9, 2.25]


def test_the_first_bound_is_the_variables_own_then_the_controls_then_the_default():
    assert steps(parabola(50, step_bound=0.25), 1, initialstepbound=3) == [0.25]
    assert steps(parabola(50), 1, initialstepbound=3, defaultstepbound=7) == [3]
    assert steps(parabola(50), 1, defaultstepbound=7) == [7]


@pytest.mark.parametrize(
    ("controls", "expected"),
    [
        ({"sbstart": 2}, [10, -20, 1, 0.5]),
        ({"sbstart": 2, "algorithm": "estimate"}, [10, -20, 20, -10]),
        ({"algorithm": "oscillation"}, [10, -20, 1, 0.5]),
        ({"algorithm": "oscillation", "sbstart": 3}, [10, -20, 20, -1]),
        ({"algorithm": "nobounds"}, [10, -20, 20, -20]),
    ],
)
def test_algorithm_and_sbstart_say_when_bounds_come_into_force(controls, expected):
    assert steps(parabola(0.3, reach=10), 4, **controls) == expected


def test_an_unbounded_lp_brings_bounds_in_whatever_the_controls_say():
    assert steps(parabola(50), 1, algorithm="nobounds", sbstart=100, defaultstepbound=4) == [4]


def test_damping_shortens_the_way_to_the_next_assumed_point_only():
    first, second = walked(parabola(50), 2, damp=0.25)
    assert (first.actual.x[0], second.assumed[0]) == (1, 0.25)


def test_a_step_bound_has_a_multiplier_only_where_it_is_tighter_than_the_variables_own():
    assert walked(parabola(50, reach=3), 1)[0].step_bound_multipliers == [100]
    assert walked(parabola(50, reach=1), 1)[0].step_bound_multipliers == [0]


def chain(flow_at_most=4.0):
    """flow·first = 2·flow², then second = first², declared in the wrong order."""
    model = Model()
    flow = model.variable("flow", 0, flow_at_most, start=1)
    first, second = model.variable("first", start=2), model.variable("second", 0, 20, start=4)
    model.constrain(second == first**2, determines=second)
    model.constrain(flow * first == 2 * flow**2, determines=first)
    model.maximize(flow)
    return model


def test_cascading_recomputes_in_dependency_order_and_within_bounds():
    assert walked(chain(), 1, defaultstepbound=100)[0].actual.x.tolist() == [3, 6, 20]
    assert walked(chain(1.5), 1, defaultstepbound=100)[0].actual.x.tolist() == [1.5, 3, 9]
    assert walked(chain(1.5), 1, defaultstepbound=100, cascade=False)[0].actual.x.tolist() == [
        1.5,
        3,
        8,
    ]


def test_a_variable_is_held_while_its_determining_column_is_small():
    (measured,) = walked(chain(1.5), 1, defaultstepbound=100, drcoltol=1.6)
    assert measured.actual.x.tolist() == [1.5, 2, 4]
    assert measured.held.tolist() == [False, True]


def test_determining_rows_in_a_cycle_are_refused():
    model = Model()
    x, y = model.variable("x"), model.variable("y")
    model.constrain(x == y**2, determines=x)
    model.constrain(y == x**3, determines=y)
    with pytest.raises(InputError, match=r"cycle \((x -> y -> x|y -> x -> y)\)"):
        Problem(model)


def test_linear_rows_hold_at_every_iterate():
    for measured in walked(engine.load("builtin:chemical_equilibrium"), 20):
        assert measured.actual.infeasibility < 1e-9


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_built_in_model_reaches_its_published_optimum_and_no_better(name):
    problem = Problem(engine.load(f"builtin:{name}"))
    results = [solve(problem, startseed=seed) for seed in range(9)]
    assert results[0].converged
    assert solve(problem, preset="classic").converged
    best = problem.sense * min(problem.sense * each.objective for each in results if each.feasible)
    assert best == pytest.approx(CATALOGUE[name].optimum, rel=2e-6, abs=1e-7)


def test_a_seed_gives_one_network_and_one_start():
    first, again, other = (
        solve(f"builtin:pooling-6-2-3-2-{seed}", startseed=5) for seed in (1, 1, 2)
    )
    assert first.x.tobytes() == again.x.tobytes() != other.x.tobytes()


def test_a_program_that_has_used_highs_with_more_threads_gets_the_same_path():
    script = (
        "import engine, highspy\n"
        "highs = highspy.Highs()\n"
        "highs.silent(), highs.setOptionValue('threads', 2), highs.minimize(highs.addVariable())\n"
        "print(engine.solve('builtin:hs71').x.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == f"{solve('builtin:hs71').x.tolist()}\n"


def test_a_program_can_use_highs_with_more_threads_after_a_solve_and_within_one():
    script = """
import engine, highspy
def own(_=None):
    highs = highspy.Highs()
    highs.silent(), highs.setOptionValue("threads", 2), highs.minimize(highs.addVariable())
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    highspy.Highs.resetGlobalScheduler(True)
    return 0
engine.solve("builtin:hs71")
own()
assert engine.solve("builtin:hs71", callback=own).converged
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def path_of(result):
    return result.iterations, result.lp_iterations, result.x.tobytes()


def test_every_path_control_changes_some_path():
    problems = [
        Problem(engine.load(f"builtin:{name}"))
        for name in ("hs39", "haverly3", "hs7", "bental5", "hs26")
    ]
    stuck = Model()
    stuck.constrain(stuck.variable(start=1) ** 2 == -1)

    def paths(**controls):
        for each in (*problems, stuck):
            yield path_of(solve(each, controls, iterlimit=80, convergenceops=0))

    others = {"drcoltol": 1e3, "penaltydecay": 1, "stallcount": 2, "safeguard": 0, "corrections": 0}
    default = list(paths())
    for name in (name for name in PATH_CONTROLS if not CONTROLS[name].expert):
        value = others.get(
            name, {0: 2, 1: 0.5}.get(CONTROLS[name].default, CONTROLS[name].default * 2)
        )
        value = False if name in ("cascade", "scaling", "acceleration") else value
        assert any(map(operator.ne, paths(**{name: value}), default)), name


@functools.cache
def varied_problems():
    models = [engine.load(f"builtin:{name}") for name in CATALOGUE]
    models += [case.build() for case in (SOLVABLE | INFEASIBLE).values()]
    models += [case.build(Change(units=(1e6, 1e-3))) for case in SOLVABLE.values()]
    models += [engine.random_pooling(12, 4, 6, 2, seed) for seed in range(3)]
    return [Problem(model) for model in (*models, tracking())]


@functools.cache
def varied_path(index, **controls):
    return path_of(solve(varied_problems()[index], controls, iterlimit=40))


EXPERTS = [name for name in PATH_CONTROLS if CONTROLS[name].expert]
RETIRED = [name for name in EXPERTS if CONTROLS[name].retired]


@pytest.mark.parametrize("name", RETIRED)
def test_a_retired_control_is_accepted_with_a_notice_and_changes_no_path(name):
    with pytest.warns(Notice, match=f"{name} no longer has any effect"):
        changed = [varied_path(at, **{name: CONTROLS[name].default / 2}) for at in range(20)]
    assert changed == [varied_path(at) for at in range(20)]


@pytest.mark.parametrize("name", [name for name in EXPERTS if name not in RETIRED])
def test_every_expert_path_control_changes_some_path(name):
    # The spread acts where no radius does.
    path = functools.partial(varied_path, acceleration=name != "boundspread")
    if name in ("sqpsteps", "hops"):
        path = functools.partial(varied_path, startseed=1)
    default = CONTROLS[name].default
    far = {"penaltyshare": 0.99, "activetolerance": 1e8, "armijo": 0.5, "boundspread": 0.5}
    far |= {"largeunit": 1e20, "startthreshold": 2, "kinkrounds": 0, "returns": 0}
    far |= {"interiorsteps": 0, "interiorsize": 0, "interioreffort": 0, "restgain": 0}
    far |= {"largerows": 0, "denseeffort": 0, "repairs": 0, "activesetrounds": 2}
    far |= {
        "activesetbackoff": 1.1,
        "rowscalefloor": 10,
        "sqpsteps": 1,
        "hops": 0,
    }
    value = far.get(name, default * 2 if default > 1 else default / 2)
    assert any(path(at, **{name: value}) != path(at) for at in range(len(varied_problems())))
