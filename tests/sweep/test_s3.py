"""Results in object storage, against an S3-compatible server on loopback."""

import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs

import sweep
from engine import InputError
from sweep.store.folder import Folder
from sweep.store.lock import locked
from tests.support import assert_same_results

SPEC = {"models": ["builtin:haverly*"], "grid": {"xcount": [2, 5], "sbstart": [0, 2]}}


@pytest.fixture
def uri(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    options = (
        f"endpoint_override=127.0.0.1:{server.get_host_and_port()[1]}&scheme=http&region=us-east-1"
    )
    filesystem, _ = fs.FileSystem.from_uri(
        f"s3://key:secret@lab?{options}&allow_bucket_creation=true"
    )
    filesystem.create_dir("lab")
    yield lambda path: f"s3://key:secret@{path}?{options}"
    server.stop()


def test_a_sweep_resumes_loads_and_reports_in_a_bucket(uri, tmp_path):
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
    folder = Folder(out)
    for name in ("runs", "traces"):
        (tmp_path / "home" / name).mkdir(parents=True)
        for part in folder.sizes(name):
            (tmp_path / "home" / name / part).write_bytes(folder.read(f"{name}/{part}"))
    assert_same_results(tmp_path / "home", tmp_path / "local")


def test_a_second_writer_and_a_missing_bucket_are_refused_without_showing_keys(uri):
    with (
        locked(Folder(uri("lab/busy"))),
        pytest.raises(InputError, match="another sweep is writing"),
    ):
        sweep.run(SPEC, uri("lab/busy"), workers=0)
    with pytest.raises(InputError, match="s3://nowhere/results: ") as refusal:
        sweep.run(SPEC, uri("nowhere/results"), workers=0)
    assert "secret" not in str(refusal.value)
