"""What makes a large batch cheap must not change a verdict."""

import itertools
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from engine import Problem, load
from engine.controls import DEFAULTS, TOLERANCE_SET
from engine.convergence import grouping
from engine.convergence.batch import Batch
from engine.convergence.status import count_codes
from engine.library.generator import random_pooling
from engine.path import Path
from engine.walk import walk
from sweep.execution.recordings import Recording
from tests.engine.strategies import ALL_ON, recordings, seeds


def verdicts(recording, batch, few, counting=True):
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouping, "FEW_GROUPS", few)
        patch.setattr(grouping, "FEW_CODES", few)
        walk(recording, batch, None, lambda _, verdict: seen.append(verdict), counting=counting)
    return seen


def assert_tallied_rightly(recording, batch):
    plain, tallied = verdicts(recording, batch, np.inf), verdicts(recording, batch, 0)
    uncounted = verdicts(recording, batch, 0, counting=False)
    for expected, one, other in zip(plain, tallied, uncounted, strict=True):
        assert expected.status.tolist() == one.status.tolist() == other.status.tolist()
        assert np.array_equal(one.tested.counts, count_codes(expected.codes))
        assert np.array_equal(one.codes, expected.codes)


@settings(max_examples=80)
@given(recordings(), seeds)
def test_7_a_tally_equals_the_codes_on_thresholds_and_nans(recording, pick):
    size, columns = pick.choice([1, 2, 16, 31, 32, 33, 70]), {}
    for name in (*TOLERANCE_SET, "mvtol"):
        values = pick.sample([0, 0.125, 0.25, 0.5, 1, 4, -1], pick.choice([1, 2, 7]))
        columns[name] = np.array(pick.choices(values, k=size), dtype=float)
    masks = [ALL_ON, ALL_ON & ~pick.randrange(32)]
    columns["convergenceops"] = np.array(pick.choices(masks, k=size), dtype=float)
    assert_tallied_rightly(recording, Batch(columns, size))


def test_7_a_tally_equals_the_codes_on_a_real_path():
    path = Path(Problem(random_pooling(8, 5, 6, 4, seed=1)), DEFAULTS | {"acceleration": 0})
    recording = Recording(path.structure, path.start, list(itertools.islice(path, 12)), "stalled")
    random = np.random.default_rng(0)
    columns = {name: 10 ** random.uniform(-9, 0, 300) for name in (*TOLERANCE_SET, "mvtol")}
    assert len(path.structure.nonlinear) > 32
    assert_tallied_rightly(recording, Batch(columns, 300))


def test_a_walk_lets_go_of_the_points_that_no_run_can_return():
    path = Path(Problem(load("builtin:hs1")), DEFAULTS)
    first, alive, most = next(iter(path)), weakref.WeakValueDictionary(), 0

    def measurements():
        nonlocal most
        for k in range(1, 201):
            alive[k] = x = np.full(2, float(k))
            most = max(most, len(alive))
            actual = replace(first.actual, x=x, objective=abs(k - 50.0), infeasibility=0.0)
            yield replace(first, iteration=k, actual=actual)

    start = replace(path.start, objective=50.0)
    batch = Batch({"iterlimit": np.array([7.0, 200.0]), "convergenceops": 0.0}, 2)
    walked = walk(Recording(path.structure, start, measurements(), None), batch)
    assert [walked.points[k].x[0] for k in walked.outcomes.returned] == [7, 50]
    assert most <= 20
