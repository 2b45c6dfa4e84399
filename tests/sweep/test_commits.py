"""Whatever strikes a writer, at any file operation, the folder holds one whole snapshot."""

import errno
import math
import tempfile
import uuid
import warnings
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import cache
from itertools import count, product
from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import sweep
from engine import InputError
from engine.controls import DEFAULTS
from sweep.execution.row_groups import JoinedFile
from sweep.store.folder import Folder
from sweep.store.inspection import holds_results, inspect
from sweep.store.lock import LOCK, TakenOver
from sweep.store.parquet import ParquetOutput
from sweep.store.reader import Reader
from tests.bucket import Bucket
from tests.support import ROOT

RISE = DEFAULTS["penaltyrise"]
VERSIONS = ["builtin:hs5", "builtin:hs6", str(ROOT / "tests/stored/format-1/sample.nl")]


class Job(NamedTuple):
    """A spec. A model that it gives in another version than the folder's is refreshed."""

    models: dict
    iterlimit: int
    penaltyrise: float | None

    def run(self, out):
        fixed = {"iterlimit": self.iterlimit, "penaltyrise": self.penaltyrise}
        spec = {"models": self.models, "fixed": {k: v for k, v in fixed.items() if v}}
        sweep.run(spec, out, workers=0, refresh=True)

    def stages(self, before):
        """What the folder holds: at first, once it is prepared, and with the job's runs."""
        runs = {run for run in before.runs if self.models.get(run[0], run[1]) == run[1]}
        new = {(*model, self.iterlimit, self.penaltyrise or RISE) for model in self.models.items()}
        is_wide = before.is_wide or bool(self.penaltyrise)
        return [before, *(Content(each, is_wide and bool(each)) for each in (runs, runs | new))]


class Content(NamedTuple):
    runs: set
    """Of (model, version, iterlimit, penaltyrise)."""
    is_wide: bool


class Crash(BaseException):
    """After it, the process touches no file."""


JOBS = st.builds(
    Job,
    st.dictionaries(st.sampled_from("ab"), st.sampled_from(VERSIONS), min_size=1),
    st.sampled_from([1, 2]),
    st.sampled_from([None, 3.0]),
)
MOMENTS = st.sampled_from(range(36))


@cache
def unbroken():
    """The version of the model, by what a run of it gives."""
    versions = {}
    for limit, rise in product([1, 2], [None, 3.0]):
        with tempfile.TemporaryDirectory() as out:
            Job(dict(zip("012", VERSIONS, strict=True)), limit, rise).run(out)
            versions |= {mark: VERSIONS[int(run["model"])] for run, mark in runs_in(Reader(out))}
    assert len(versions) == 12
    return versions


def runs_in(reader):
    """Each run, and its result, trace and point. No trace or point is left over."""

    def rows(dataset, *columns):
        return [row for batch in reader.batches(dataset, columns) for row in batch.to_pylist()]

    traces, points, returned = defaultdict(list), defaultdict(list), set()
    for row in rows("traces", "model", "setting", "objective"):
        traces[row["model"], row["setting"]].append(row["objective"])
    for row in rows("points", "model", "path", "iteration", "x"):
        points[row["model"], row["path"], row["iteration"]] += row["x"]
    keys = "model", "setting", "path", "returned_iteration"
    for run in rows("runs", *keys, "objective", "iterlimit", "penaltyrise"):
        returned.add(point := (run["model"], run["path"], run["returned_iteration"]))
        trace = traces.pop((run["model"], run["setting"]))
        yield run, (run["setting"], run["objective"], *trace, *points[point])
    assert not traces and points.keys() == returned


class Writers(RuleBasedStateMachine):
    def __init__(self, new_place):
        super().__init__()
        self.stack = ExitStack()
        self.out, self.content, self.bytes = new_place(self.stack), Content(set(), False), {}

    def teardown(self):
        self.stack.close()

    @rule(job=JOBS)
    def run(self, job):
        job.run(self.out)
        self.find_one_of(job.stages(self.content)[2:])
        found = inspect(Folder(self.out))
        assert not found.damage and not found.garbage  # so a glob reads the same rows

    @rule(job=JOBS, moment=MOMENTS, is_done=st.booleans(), lasts=st.booleans(), dies=st.booleans())
    def run_into_a_fault(self, job, moment, is_done, lasts, dies):
        """With `is_done`, the operation is carried out first, as when its answer is lost."""
        stages, fault = job.stages(self.content), Crash if dies else PermissionError

        def strike(number, operation):
            if number < moment or (number > moment and not (lasts or dies)):
                return operation()
            if number == moment and is_done:
                operation()
            raise fault(errno.EACCES, "refused")

        error = self.run_with(job, strike, (Crash, OSError, InputError))
        Folder(self.out).delete(LOCK)  # as when a dead writer's lease runs out
        self.find_one_of(stages if error else stages[2:])

    @rule(first=JOBS, second=JOBS, moment=MOMENTS, takes_over=st.booleans())
    def run_beside_a_second_writer(self, first, second, moment, takes_over):
        stages = first.stages(self.content)

        def strike(number, operation):
            nonlocal stages
            folder = Folder(self.out)
            if number == moment and folder.exists(LOCK):
                self.find_one_of(stages)
                if takes_over:
                    folder.delete(LOCK)
                    second.run(self.out)
                    stages = second.stages(self.content)
                else:
                    with pytest.raises(InputError, match="another sweep is writing"):
                        second.run(self.out)
            return operation()

        self.run_with(first, strike, TakenOver)
        self.find_one_of(stages[2:], may_lack="models/" if takes_over else "")

    def run_with(self, job, strike, errors):
        """`strike` is given each of the job's file operations to carry out."""
        numbers, inside = count(), []

        def struck(operation):
            if inside:
                return operation()
            with ExitStack() as stack:
                inside.append(stack.callback(inside.clear))
                return strike(next(numbers), operation)

        def wrapped(method):
            return lambda *given: struck(lambda: method(*given))

        def change(folder, name, request, *verb, change=Folder._change):
            change(folder, name, lambda: struck(request), *verb)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Folder, "_change", change)
            patch.setattr(Folder, "stage", wrapped(Folder.stage))
            patch.setattr(ParquetOutput, "write", wrapped(ParquetOutput.write))
            patch.setattr(JoinedFile, "_write", wrapped(JoinedFile._write))
            try:
                job.run(self.out)
            except errors as error:
                return error

    def find_one_of(self, contents, may_lack=""):
        folder = Folder(self.out)
        if not holds_results(folder):
            assert Content(set(), False) in contents
            return
        reader = Reader(folder)
        allowed = ("settings.csv is out of date", may_lack)
        for sentence in reader.damage:
            assert sentence.partition("damaged: ")[2].startswith(tuple(filter(None, allowed)))
        runs = {
            (run["model"], unbroken()[mark], run["iterlimit"], run["penaltyrise"])
            for run, mark in runs_in(reader)
        }
        for model, version, *_ in runs:
            assert version.endswith(reader.snapshot.models[model].entry)
        layouts = {"penaltyrise" in each.names for each in reader.layouts("runs").values()}
        assert len(layouts) <= 1
        self.content = Content(runs, any(layouts))
        assert self.content in contents
        for name in reader.snapshot.file_names():  # a name always means the same bytes
            with suppress(FileNotFoundError):
                assert self.bytes.setdefault(name, content := folder.read(name)) == content


def in_a_folder(stack):
    return stack.enter_context(tempfile.TemporaryDirectory())


@pytest.fixture(autouse=True)
def one_commit_for_all_runs(monkeypatch):
    for name in ("_FIRST_WAIT", "_LONGEST_WAIT"):
        monkeypatch.setattr(f"sweep.execution.writer.{name}", math.inf)
    monkeypatch.setattr("sweep.store.lock._PATIENCE", 0)
    with warnings.catch_warnings(action="ignore"):
        yield


def test_a_folder_always_holds_the_old_snapshot_or_the_new_one():
    limits = settings(max_examples=16, stateful_step_count=8)
    run_state_machine_as_test(lambda: Writers(in_a_folder), settings=limits)


@pytest.mark.slow
def test_so_does_a_bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    limits = settings(max_examples=3, stateful_step_count=4)
    with Bucket() as bucket:

        def in_the_bucket(_):
            return bucket.uri(f"lab/{uuid.uuid4()}")

        run_state_machine_as_test(lambda: Writers(in_the_bucket), settings=limits)
