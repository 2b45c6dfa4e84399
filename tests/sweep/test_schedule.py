"""Who is sent what, and how many actors that is worth. Answers have made-up times."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.execution import worker
from sweep.execution.jobs import jobs_for
from sweep.execution.schedule import RemainingWork, Schedule
from sweep.execution.stored_runs import StoredRuns
from sweep.execution.task import RunOptions, TaskResult
from sweep.spec.reader import read_spec
from sweep.store.reader import Reader
from sweep.store.schema import keys_of
from tests.engine.slow_path import SlowPath
from tests.support import assert_same_results

LIVE = {"node"}


def spec_with(models, paths, settings=1):
    grid = {"startseed": list(range(paths)), "xlimit": list(range(1, settings + 1))}
    return {"models": [f"builtin:{name}" for name in models], "grid": grid}


def schedule_of(given, stored=None, **options):
    spec, options = read_spec(given), RunOptions(**options)
    done = StoredRuns(spec.settings.keys, stored and Reader(stored))
    jobs = jobs_for(spec.models, {}, spec.settings, done, options.share)
    return Schedule(jobs, spec.settings, options, lambda _: {}, {})


def answer_to(task, path_seconds, run_seconds=0.0, paths=None):
    walks = task.walks()[:paths]
    keys = task.settings.keys[np.concatenate(walks)]
    solving = len(walks) * path_seconds
    seconds = solving + len(keys) * run_seconds
    return TaskResult({"runs": pa.table({"key": keys})}, seconds=seconds, solving_seconds=solving)


def test_a_slow_model_after_a_fast_one_is_sent_a_path_at_a_time_to_every_worker():
    schedule, sent = schedule_of(spec_with(["hs5", "hs6", "hs71"], 40)), []
    while task := schedule.take(number := len(sent) % 2, 2):
        sent.append((task.source.name, number, task.paths))
        schedule.done(number, answer_to(task, 4.0 if task.source.name == "hs71" else 1e-3))
    slow = Counter((number, paths) for name, number, paths in sent if name == "hs71")
    assert slow == {(0, 1): 20, (1, 1): 20}
    assert max(paths for _, _, paths in sent) > 10


def test_a_worker_hands_back_a_bundle_that_turns_out_slow(tmp_path, monkeypatch):
    spec = spec_with(["hs5"], 12, 2)
    sweep.run(spec, tmp_path / "whole", workers=0)
    monkeypatch.setattr(worker, "_LONGEST_BUNDLE_SECONDS", 0.0)
    schedule, solver, answered = schedule_of(spec), worker.Worker(), []
    while task := schedule.take(0, 1):
        answer = solver.execute(task)
        answered.append((task.paths, answer.runs))
        schedule.done(0, replace(answer, seconds=1e-3))
    assert [runs for _, runs in answered] == [2] * 12 and max(answered)[0] > 4
    sweep.run(spec, tmp_path / "pieces", workers=0)
    assert_same_results(tmp_path / "whole", tmp_path / "pieces")


def test_paths_that_the_folder_knows_to_be_long_come_first(tmp_path, monkeypatch):
    quick = worker.Path

    def begin(problem, controls):
        is_slow = controls["startseed"] == 3 and len(problem.variable_names) == 4
        return (SlowPath if is_slow else quick)(problem, controls)

    monkeypatch.setattr(worker, "Path", begin)
    sweep.run(spec_with(["hs5", "hs6", "hs71"], 6), tmp_path, workers=0)
    first = schedule_of(spec_with(["hs5", "hs6", "hs71"], 6, 2), tmp_path).take(0, 2)
    assert (first.source.name, first.settings.resolved(0)["startseed"]) == ("hs71", 3)


@pytest.mark.parametrize(("path_seconds", "is_shared"), [(0.01, True), (100.0, False)])
def test_a_path_is_solved_twice_only_where_that_saves_time(path_seconds, is_shared):
    schedule = schedule_of(spec_with(["hs5"], 1, 20_000))
    task = schedule.take(0, 2)
    assert len(task.settings) < 20_000 and schedule.take(1, 2) is None
    schedule.done(0, answer_to(task, path_seconds, run_seconds=1e-3))
    assert (schedule.take(1, 2) is not None) == is_shared


@pytest.mark.parametrize(
    ("path_seconds", "at_hand", "actors"),
    [(1e-3, 0, 1), (1e-3, 1000, 2), (1.0, 0, 50), (1.0, 200, 200), (1e4, 0, 2999)],
)
def test_demand_follows_the_measured_work(path_seconds, at_hand, actors):
    schedule = schedule_of(spec_with(["hs5", "hs6", "hs71"], 1000))
    assert schedule.remaining_work().actors_worth(at_hand) == 1
    schedule.done(0, answer_to(schedule.take(0, 1), path_seconds))
    assert schedule.remaining_work().actors_worth(at_hand) == actors


def test_a_first_path_that_goes_on_and_on_is_a_measurement_too(monkeypatch):
    schedule = schedule_of(spec_with(["hs5", "hs6"], 50))
    schedule.take(0, 1)
    later = time.monotonic() + 5.9
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert schedule.remaining_work().actors_worth(0) == 10


def test_one_slow_path_asks_for_one_cpu_however_long_it_has_taken():
    assert RemainingWork(under_way=[3600.0], tasks=0, seconds=0.0).actors_worth(100) == 1
    assert RemainingWork(under_way=[3600.0], tasks=500, seconds=1.0).actors_worth(100) == 2


@pytest.mark.parametrize(("node", "tries"), [("node", 3), ("gone", 10), (None, 10)])
def test_a_lost_node_is_no_crash_of_the_path(node, tries):
    schedule, tried = schedule_of(spec_with(["hs5"], 1)), 0
    while schedule.take(tried, 1):
        schedule.lost(tried, "why", node, LIVE, hung=False)
        tried += 1
    assert (tried, schedule.given_up[0].failures["error"].to_pylist()) == (tries, ["why"])


@given(
    st.sampled_from([(1, 700), (7, 1), (4, 130)]),
    st.fixed_dictionaries({name: st.booleans() for name in ("share", "keep", "measurements")}),
    st.lists(st.tuples(st.integers(0, 2), st.sampled_from(["all", "one", "crash", "leave"]))),
)
def test_every_run_is_answered_once_whatever_happens(shape, options, events):
    spec = spec_with(["hs5", "hs6"], *shape) | {"fixed": {"iterlimit": 40_000}}
    schedule, tasks, answered = schedule_of(spec, **options), {}, Counter()

    def happen(number, event):
        if (task := tasks.pop(number, None)) is None:
            if event == "leave":
                schedule.leave(number)
            elif task := schedule.take(number, 3):
                tasks[number] = task
        elif event == "crash":
            schedule.lost(number, "why", "node", LIVE, hung=False)
        else:
            answer = answer_to(task, 1e-4, 4e-3, paths=1 if event == "one" else None)
            keys = answer.tables["runs"]["key"].to_pylist()
            answered.update((task.source.name, key) for key in keys)
            schedule.done(number, answer)

    for event in events:
        happen(*event)
        assert schedule.remaining_work().seconds >= 0
    for turn in range(10_000):
        if schedule.runs_left:
            happen(turn % 3, "all")
    for failed in (answer.failures for answer in schedule.given_up):
        answered.update(zip(failed["model"].to_pylist(), keys_of(failed["setting"]), strict=True))
    assert (len(answered), set(answered.values())) == (2 * shape[0] * shape[1], {1})
    assert schedule.runs_left == schedule.remaining_work().most_actors == 0
