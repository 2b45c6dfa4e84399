"""Results in object storage, against an S3-compatible server on loopback."""

import os
import re
import signal
import subprocess
import time
import warnings
from contextlib import contextmanager

import pytest

import sweep
from engine import InputError, Notice
from sweep.cli import main
from sweep.store.folder import Folder
from sweep.store.lock import LOCK, TakenOver, locked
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


def files_in(home):
    return {file.relative_to(home): file.read_bytes() for file in home.rglob("*") if file.is_file()}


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
    assert files_in(after) == files_in(before) and sweep.load(out).runs.num_rows == 3


@pytest.mark.parametrize("late", ["runs/", "manifest.json"])
def test_a_request_that_was_under_way_when_the_lease_ran_out_changes_nothing(
    bucket, tmp_path, monkeypatch, late
):
    """No check of a lease can stop a request that is already on its way."""
    out, seen = bucket.uri(f"lab/late-{late[:4]}"), []
    sweep.run(SPEC | {"models": "builtin:hs5"}, out, workers=0)

    def overtaken(folder, name, request, *verb, change=Folder._change):
        def late_request():
            if name.startswith(late) and not seen:
                seen.append(None)
                Folder(out).delete(LOCK)
                sweep.run(SPEC, out, workers=0)
                seen.append(files_in(bucket.fetch(f"lab/late-{late[:4]}", tmp_path / "before")))
            request()

        change(folder, name, late_request, *verb)

    monkeypatch.setattr(Folder, "_change", overtaken)
    with pytest.raises(TakenOver):
        sweep.run(SPEC, out, workers=0)
    assert files_in(bucket.fetch(f"lab/late-{late[:4]}", tmp_path / "after")) == seen[1]
    assert sweep.load(out).runs.num_rows == 16


@pytest.mark.parametrize("step", ["publishing", "uploading", "completing an upload"])
def test_a_refused_upload_is_an_error_that_names_the_file(bucket, tmp_path, capfd, step):
    """From the first file of `runs` on. A store may refuse only the request that ends an upload."""
    place, requests = f"lab/refused-{step[:4]}", []
    spec = write(tmp_path / "spec.toml", 'models = "builtin:haverly*"\ngrid.xcount = [2, 5]')
    words, stage = ["run", str(spec), "--out", bucket.uri(place), "--workers", "0"], Folder.stage

    def refuses(request):
        requests.extend([request] * ("/runs/" in request.path))
        return requests and (step != "completing an upload" or "uploads" not in request.args)

    def noted(folder, name, path):
        requests.extend([name] * (name.startswith("runs/") and step != "publishing"))
        return stage(folder, name, path)

    with bucket.refusing(403, refuses), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "stage", noted)
        assert main(words) == 1
    said = capfd.readouterr().err
    assert re.search(rf"s3://{place}/runs/part-\S+: cannot be written \(.*DENIED.*Not today", said)
    assert "ignored" not in said
    assert main(words) == 0 and "6 runs to do" in capfd.readouterr().err
    sweep.run(spec, tmp_path / "local", workers=0)
    assert_same_results(bucket.fetch(place, tmp_path / "home"), tmp_path / "local")


@pytest.mark.parametrize("refused", [r"/tuned\.toml", r"/tuning-\d+/tuned\.toml"])
def test_a_calibration_whose_choice_cannot_be_stored_fails(bucket, tmp_path, cli, refused):
    """Both the copy in the snapshot and the one at the top, or only the second."""
    place = f"lab/tuning-{len(refused)}"
    spec = write(tmp_path / "spec.toml", 'models = "builtin:haverly*"\ngrid.xcount = [2, 5]')
    words = ["calibrate", spec, "--out", bucket.uri(place), "--workers", 0]
    with bucket.refusing(403, lambda request: re.search(refused, request.path)):
        ended = cli(*words)
    assert ended.code == 1 and re.search(r"tuned.toml: cannot be written .*Not today", ended.err)
    assert "complete" not in cli("status", bucket.uri(place)).out
    assert cli(*words).code == 0
    assert (bucket.fetch(place, tmp_path / "home") / "tuned.toml").read_text()


@pytest.mark.slow
def test_uploads_are_tried_again_while_the_store_asks_for_patience(bucket, tmp_path):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        with bucket.refusing(503, lambda request: "/runs/" in request.path and not notices):
            sweep.run(SPEC, bucket.uri("lab/slow"), workers=0)
    assert "s3://lab/slow does not answer; waiting" in str(notices[0].message)
    sweep.run(SPEC, tmp_path / "local", workers=0)
    assert_same_results(bucket.fetch("lab/slow", tmp_path / "home"), tmp_path / "local")


@pytest.mark.parametrize("secret", ["Hu5h/Hu5h+Hu5h", "Hu5h%2F Hu5h%zz", "/Hu5h?Hu5h#Hu5h@Hu5h"])
def test_a_secret_of_any_characters_works_and_is_never_shown(bucket, tmp_path, cli, secret):
    spec, place = (
        write(tmp_path / "spec.toml", 'models = "builtin:hs5"'),
        f"lab/{secret.encode().hex()[8:14]}",
    )
    out, absent = bucket.uri(place, secret), bucket.uri("nowhere/x", secret)
    endings = [
        cli("run", spec, "--out", out, "--workers", 0),
        cli("report", out),
        cli("status", out),
        cli("run", spec, "--out", absent, "--workers", 0),
        cli("status", f"{out}&unknown=Hu5h"),
        cli("run", out, "--out", tmp_path / "again", "--workers", 0),
        cli("status", tmp_path, out),
        cli("run", spec, "--out", out.replace("://", ":/"), "--workers", 0),
    ]
    assert [each.code for each in endings] == [0, 0, 0, 2, 2, 0, 2, 2]
    assert endings[2].out.startswith(f"s3://{place}: a sweep")
    with pytest.raises(InputError, match=f"^s3://{place}/a.toml: a spec must be a local file"):
        sweep.run(out.replace("?", "/a.toml?"), tmp_path / "out")
    assert sweep.diff(out, tmp_path / "again")
    stored = files_in(bucket.fetch(place, tmp_path / "home")).values()
    assert [each for each in endings if "Hu5h" in each.out + each.err] == []
    assert not any(b"Hu5h" in content for content in stored)


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("abfs://box@127.0.0.1/x?sv=2024&sig=Hu5h%3D", "abfs://127.0.0.1/x: Azure is not"),
        ("abfss://me:Hu5h/Hu5h@127.0.0.1/box/x", "abfss://127.0.0.1/box/x: Azure is not"),
        ("https://127.0.0.1/box?sig=Hu5h", "https://127.0.0.1/box: 'https' is not"),
        ("hdfs://127.0.0.1/x", "HDFS is not"),
    ],
)
def test_a_store_that_is_not_supported_is_refused_by_name(uri, cause):
    with pytest.raises(InputError, match=f"{cause} supported; use a local folder") as refusal:
        sweep.run(SPEC, uri, workers=0)
    assert "Hu5h" not in str(refusal.value)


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
