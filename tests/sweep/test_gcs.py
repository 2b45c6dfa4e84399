"""Results in Google Cloud Storage, against an emulator on loopback."""

import socket
import subprocess
import sys

import pytest

import sweep
from engine import InputError
from sweep.store.folder import Folder
from sweep.store.lock import locked
from tests.support import wait_until


@pytest.fixture
def uri():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # In a process of its own, since Arrow holds the GIL during some requests.
    words = f"start --host=127.0.0.1 --port={port} --in-memory --default-bucket=lab".split()
    with subprocess.Popen([sys.executable, "-m", "gcp_storage_emulator", *words]) as server:
        try:
            wait_until(lambda: is_listening(port))
            yield f"gs://anonymous@lab/results?endpoint_override=127.0.0.1:{port}&scheme=http"
        finally:
            server.kill()


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def test_a_sweep_is_extended_refreshed_and_locked_in_a_bucket(uri, tmp_path, cli):
    first = {"models": {"plant": "builtin:hs5", "other": "builtin:hs6"}}
    second = {"models": {"plant": "builtin:hs71"}, "fixed": {"penaltyrise": 3}}
    there, here = (
        [sweep.run(spec, out, workers=0, refresh=True) for spec in (first, second)][-1]
        for out in (uri, tmp_path)
    )
    assert there.runs.drop_columns("seconds") == here.runs.drop_columns("seconds")
    assert there.read("points") == here.read("points")
    assert "complete\n2 of 2 runs" in cli("status", uri).out
    with locked(Folder(uri)), pytest.raises(InputError, match="another sweep is writing"):
        sweep.run(first, uri, workers=0)
