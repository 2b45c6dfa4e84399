"""Results in object storage, against an S3-compatible server on loopback."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

import sweep
from engine import InputError, Notice
from sweep.store.folder import Folder
from sweep.store.inventory import Inventory
from sweep.store.journal import Journal
from sweep.store.lock import TakenOver, locked
from sweep.store.tally import Tally
from tests.bucket import Bucket
from tests.support import COMMAND, assert_same_results, command, wait_until, write

SPEC = {"models": ["builtin:haverly*"], "grid": {"xcount": [2, 5], "sbstart": [0, 2]}}
GATE = """
import os, time

def wait(state):
    if gate := os.environ.get("GATE"):
        open(gate + "/waiting", "w").close()
        while not os.path.exists(gate + "/open"):
            time.sleep(0.05)
    return 0
"""


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with Bucket() as bucket:
        yield bucket


@pytest.fixture
def uri(bucket):
    return bucket.uri


@contextmanager
def held_at_a_gate(folder, out):
    """A sweep in a process of its own, in the middle of its first path."""
    write(folder / "gate.py", GATE)
    spec = write(folder / "spec.toml", 'models = "builtin:haverly*"\ncallback = "gate.py:wait"')
    words = [*COMMAND, "run", spec, "--out", out, "--workers", "0"]
    environment = os.environ | {"GATE": str(folder)}
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            wait_until((folder / "waiting").exists)
            yield process
        finally:
            process.kill()


def test_a_sweep_resumes_loads_and_reports_in_a_bucket(bucket, uri, tmp_path):
    out = uri("lab/results")
    sweep.run(SPEC | {"models": "builtin:haverly1"}, out, workers=0)
    sweep.run(SPEC, out, workers=0)
    local = sweep.run(SPEC, tmp_path / "local", workers=0)
    setting = local.runs["setting"][0].as_py()
    assert (
        sweep.load(out).point("haverly3", setting).tolist()
        == local.point("haverly3", setting).tolist()
    )
    assert sweep.report(out) == "s3://lab/results/report.html"
    assert_same_results(bucket.fetch("lab/results", tmp_path / "home"), tmp_path / "local")


def test_a_second_writer_and_a_missing_bucket_are_refused_without_showing_keys(uri):
    with (
        locked(Folder(uri("lab/busy"))),
        pytest.raises(InputError, match="another sweep is writing"),
    ):
        sweep.run(SPEC, uri("lab/busy"), workers=0)
    with pytest.raises(InputError, match="s3://nowhere/results: ") as refusal:
        sweep.run(SPEC, uri("nowhere/results"), workers=0)
    assert "secret" not in str(refusal.value)


@pytest.mark.slow
def test_a_writer_suspended_past_its_lease_stops_and_changes_nothing(bucket, tmp_path, monkeypatch):
    out = bucket.uri("lab/suspended")
    with held_at_a_gate(tmp_path, out) as first:
        first.send_signal(signal.SIGSTOP)
        monkeypatch.setattr("sweep.store.lock.LEASE_SECONDS", 3.0)
        time.sleep(3)
        sweep.run(tmp_path / "spec.toml", out, workers=0)
        before = bucket.fetch("lab/suspended", tmp_path / "before")
        write(tmp_path / "open", "")
        first.send_signal(signal.SIGCONT)
        assert "has lost its lease" in first.communicate(timeout=100)[1]
        assert first.returncode == 2
    after = bucket.fetch("lab/suspended", tmp_path / "after")
    old, new = (
        {file.relative_to(each): file.read_bytes() for file in each.rglob("*") if file.is_file()}
        for each in (before, after)
    )
    assert new == old and sweep.load(out).runs.num_rows == 3


def test_an_upload_that_was_under_way_when_the_lease_ran_out_counts_for_nothing(uri, tmp_path):
    """No check of a lease can stop a request that is already on its way."""
    out = uri("lab/late")
    runs = sweep.run(SPEC, out, workers=0).runs
    first, record = Journal(Folder(out)), Inventory(out).record
    first.begin(record.files, record.writers)
    sweep.run(SPEC, out, workers=0)
    with pytest.raises(TakenOver):
        first.add("part", {"runs": (write(tmp_path / "late", "rows"), Tally(rows=1))})
    assert (Inventory(out).damage, sweep.load(out).runs) == ([], runs)
    assert len(Folder(out).sizes("runs")) == len(Inventory(out).files("runs"))


@pytest.mark.slow
def test_an_outage_of_20_seconds_is_waited_out(bucket, tmp_path):
    with held_at_a_gate(tmp_path, bucket.uri("lab/outage")) as process:
        with bucket.away():
            write(tmp_path / "open", "")
            time.sleep(20)
        assert "s3://lab/outage does not answer; waiting" in process.communicate(timeout=100)[1]
        assert process.returncode == 0
    sweep.run(tmp_path / "spec.toml", tmp_path / "local", workers=0)
    assert_same_results(bucket.fetch("lab/outage", tmp_path / "home"), tmp_path / "local")


@pytest.mark.slow
def test_an_outage_that_does_not_end_is_an_error(bucket, monkeypatch):
    monkeypatch.setattr("sweep.store.remote.OUTAGE_SECONDS", 1.0)
    results = sweep.run(SPEC, bucket.uri("lab/gone"), workers=0)
    with bucket.away(), pytest.warns(Notice), pytest.raises(InputError, match="cannot be reached"):
        results.read("runs")


@pytest.mark.parametrize("place", ["gs://anonymous@lab/x?", "s3://key:secret@lab/x?region=none&"])
@pytest.mark.slow
def test_a_store_that_never_answers_is_not_waited_for(bucket, place):
    """Arrow's own retries of gs:// would outlast the time that `command` allows."""
    with bucket.away():
        result = command("status", f"{place}endpoint_override=127.0.0.1:{bucket.port}&scheme=http")
    assert result.returncode == 2 and "://lab/x: cannot be reached" in result.stderr
