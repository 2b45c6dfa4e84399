"""Invariants 1 to 9 of docs/convergence.md, on made-up measurements and generated models."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine import Model, Problem, solve
from engine.controls import DEFAULTS, TOLERANCE_SET
from engine.convergence.stops import STOPS
from engine.model.pattern import times
from engine.path import Path
from engine.path.measure import term_measures
from engine.solving import solve_observed
from sweep.execution.recordings import Recording
from tests.engine import transcription
from tests.engine.strategies import (
    ALL_ON,
    callbacks,
    judged,
    made_up_settings,
    models,
    path_settings,
    recordings,
    seeds,
    stop_settings,
)

FEASIBILITY_VETO, KKT_VETO = 1 << 11, 1 << 12
VETOES = FEASIBILITY_VETO | KKT_VETO
many = settings(max_examples=400)


@st.composite
def solved_cases(draw):
    path_controls = DEFAULTS | draw(path_settings)
    path = Path(Problem(draw(models())), path_controls)
    measurements = list(itertools.islice(path, 40))
    batch = [path_controls | each for each in draw(st.lists(stop_settings, min_size=3, max_size=6))]
    return Recording(path.structure, path.start, measurements, path.ending), batch


made_up_cases = st.tuples(recordings(), st.lists(made_up_settings, min_size=3, max_size=8))
cases = st.sampled_from([made_up_cases] * 5 + [solved_cases()]).flatmap(lambda each: each)


def test_the_strategies_reach_every_status_code_stop_and_event():
    seen = set()

    @many
    @given(cases, callbacks)
    def collect(case, callback):
        for run in judged(*case, callback):
            seen.add(run.stop)
            for codes, status, _, proposal, *events in run.rows:
                seen.update(codes, status)
                seen.update(
                    name
                    for name, on in zip(("saved", "vetoed", "restored"), events, strict=True)
                    if on
                )
                seen.update(["dropped"] * (proposal == "wtol" and events[1]))

    collect()
    assert seen == {*range(11), 37, *"abcde", *STOPS, "saved", "vetoed", "restored", "dropped"}


@many
@given(cases, callbacks)
def test_1_strict_convergence_implies_status_a_and_the_statuses_partition(case, callback):
    for run in judged(*case, callback):
        for codes, status, active_bounds, *_ in run.rows:
            strict = all(code in (1, 2, 3) or code >= 10 for code in codes)
            assert (status == "a") == strict
            assert (status == "b") == (0 not in codes and not strict and not active_bounds)
            assert (status == "c") == (0 not in codes and not strict and bool(active_bounds))
            assert (status in "de") == (0 in codes)


def test_2_wtol_restore_yields_the_saved_objective():
    restored = []

    @given(models(), st.integers(1, 3), st.sampled_from([1e-3, 0.1]), st.booleans())
    def check(model, wcount, wtol_r, accelerated):
        problem, saved = Problem(model), []
        controls = DEFAULTS | {"wcount": wcount, "wtol_r": wtol_r, "mtol_a": 0.5}
        controls |= {
            "convergenceops": 0b1000000100,
            "acceleration": float(accelerated),
            "iterlimit": 60,
        }
        result = solve_observed(
            problem, controls, None, lambda m, v: v.saved[0] and saved.append(m)
        )
        if result.stop == "wtol":
            restored.append(result)
            point = saved[-1].actual
            assert result.returned_iteration == saved[-1].iteration <= result.iterations - wcount
            assert (result.objective, result.status) == (point.objective, "c")
            assert (result.x.tobytes(), result.duals.tobytes()) == (
                point.x.tobytes(),
                point.duals.tobytes(),
            )
            assert problem.evaluate(result.x).objective == result.objective

    check()
    assert len(restored) >= 10


@many
@given(cases, st.sampled_from(TOLERANCE_SET), st.sampled_from([0.125, 1.0, 1e-3]))
def test_3_loosening_a_tolerance_never_unconverges_a_variable(case, name, extra):
    recording, batch = case
    tight = batch[0] | {name: max(batch[0][name], 0.0)}
    for measured in recording.measurements[:8]:
        first = replace(measured, iteration=1, seconds=0.0)
        single = replace(recording, measurements=[first], ending="stalled")
        before, after = (
            run.rows[0][0] for run in judged(single, [tight, tight | {name: tight[name] + extra}])
        )
        assert all(new != 0 for old, new in zip(before, after, strict=True) if old != 0)


@many
@given(cases)
def test_4_tests_fire_only_where_they_may(case):
    recording, batch = case
    structure = recording.structure
    for controls, run in zip(batch, judged(recording, batch), strict=True):
        rules = transcription.Rules(structure, controls, None)
        for measured, (codes, _, _, proposal, _, vetoed, _) in zip(
            recording, run.rows, strict=False
        ):
            for variable, code in enumerate(codes):
                assert code != 1 or not np.isnan(structure.given_bounds[variable])
                assert code not in (8, 9) or not all(
                    rules.active(measured, t) for t in rules.terms_of(variable)
                )
            assert (
                proposal != "vtol" or measured.iteration >= controls["vlimit"] + controls["sbstart"]
            )
            assert proposal != "xtol" or measured.iteration <= controls["xlimit"]
            rules.vetoes += vetoed


@given(models(), path_settings)
def test_4_an_automatic_step_bound_never_enables_ctol(model, path):
    result = solve(model, path, initialstepbound=0, ctol=1e9, iterlimit=3)
    assert 1 not in result.codes.values()


def observed(model, controls):
    seen = []

    def observe(measured, verdict):
        vectors = (
            measured.actual.x,
            measured.assumed,
            measured.error,
            measured.total,
            measured.step_bound_multipliers,
        )
        seen.append(
            ([each.tobytes() for each in vectors], measured.lp_iterations, verdict.codes.tolist())
        )

    return solve_observed(Problem(model), DEFAULTS | controls, None, observe), seen


@given(models(), path_settings, stop_settings)
def test_5_maximising_f_is_minimising_minus_f(model, path, stop):
    low, descent = observed(model, path | stop)
    model.maximize(-model.objective)
    high, ascent = observed(model, path | stop)
    assert ascent == descent
    assert (high.stop, high.status, high.objective) == (low.stop, low.status, -low.objective)
    assert (high.duals == -low.duals).all()


@given(models(), path_settings, stop_settings, stop_settings)
def test_6_stop_controls_never_change_the_path(model, path, first, second):
    one, other = ([row[:2] for row in observed(model, path | stop)[1]] for stop in (first, second))
    shared = min(len(one), len(other))
    assert shared > 0
    assert one[:shared] == other[:shared]


@many
@given(cases, callbacks)
def test_7_many_at_once_equal_each_alone_and_the_transcription(case, callback):
    recording, batch = case
    for controls, together in zip(batch, judged(recording, batch, callback), strict=True):
        assert together == judged(recording, [controls], callback)[0]
        assert together == transcription.judge(recording, controls, callback)


@many
@given(cases, callbacks)
def test_8_with_the_vetoes_on_only_vtol_stops_at_a_doubtful_point(case, callback):
    recording, batch = case
    batch = [
        each | {"convergenceops": float(int(each["convergenceops"]) | VETOES), "ownstop": 0.0}
        for each in batch
    ]
    for controls, run in zip(batch, judged(recording, batch, callback), strict=True):
        if run.stop in transcription.TESTS:
            point = [recording.start, *(each.actual for each in recording)][run.returned]
            assert run.converged == (point.infeasibility <= controls["validationtarget_r"])
            if run.stop != "vtol":
                rules = transcription.Rules(recording.structure, controls, callback)
                passed = [each.actual for each in recording.measurements[: len(run.rows)]]
                assert run.converged and point.kkt <= controls["validationtarget_k"]
                assert not rules.beaten([recording.start, *passed], point)
        if run.stop == "infeasible":
            passed = [recording.start, *(each.actual for each in recording)]
            assert not min(each.infeasibility for each in passed) <= controls["validationtarget_r"]


@pytest.mark.parametrize(
    ("veto", "met", "other_target"),
    [
        (FEASIBILITY_VETO, "feasible", "validationtarget_k"),
        (KKT_VETO, "optimal", "validationtarget_r"),
    ],
)
def test_8_each_veto_is_on_by_default(veto, met, other_target):
    """So the invariant holds at the defaults. Here the first iteration misses just one target."""
    loose = {"atol_a": 10, other_target: 1e20}
    unvetoed = solve("builtin:hs71", loose, convergenceops=ALL_ON & ~veto)
    assert (unvetoed.iterations, getattr(unvetoed, met)) == (1, False)
    by_default = solve("builtin:hs71", loose)
    assert by_default.iterations > 1 and getattr(by_default, met)


def measures_between(problem, assumed, actual):
    points = problem.evaluate(np.array(assumed)), problem.evaluate(np.array(actual))
    linear = problem.linear_pattern, problem.linear_values
    return points[0].terms, *term_measures(
        problem.term_pattern, problem.term_rows, *linear, *points
    )


@given(models(), seeds)
def test_9_no_step_has_no_error_and_the_parts_add_up_to_the_row(model, pick):
    problem = Problem(model)
    x = np.array([pick.uniform(each.lower, each.upper) for each in model.variables])
    effect, error, _ = measures_between(problem, x, x)
    assert not error.any()
    parts = times(problem.linear_pattern, problem.linear_values, x) + np.bincount(
        problem.term_rows, effect
    )
    point = problem.evaluate(x)
    assert parts == pytest.approx(
        [*point.rows, point.objective], rel=1e-9, abs=1e-9 * abs(effect).max()
    )


@given(st.lists(st.integers(-64, 64).map(lambda eighths: eighths / 8), min_size=4, max_size=4))
def test_9_the_error_of_a_product_is_the_product_of_the_steps(numbers):
    x0, y0, dx, dy = numbers
    model = Model()
    model.minimize(model.variable() * model.variable())
    assert measures_between(Problem(model), [x0, y0], [x0 + dx, y0 + dy])[1] == [abs(dx * dy)]


def test_a_terms_total_is_its_rows_side_where_it_is_predicted():
    model = Model()
    x, y = model.variable(), model.variable()
    model.constrain(2 * x - 7 * y + x * y - y**2 + 100 <= 0)
    problem = Problem(model)
    # At (3, 1) the contributions are 6, −7, 3 and −1.
    assert measures_between(problem, [3.0, 1.0], [3.0, 1.0])[2].tolist() == [9, 8]
    assert measures_between(problem, [3.0, 1.0], [3.0, -1.0])[2].tolist() == [8, 9]
