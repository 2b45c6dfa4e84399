"""Helpers that several test files share."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from sweep.version import engine_versions, platform_versions

ROOT = Path(__file__).parent.parent
PUBLIC_MODELS = Path(os.environ.get("SLP_SWEEP_MODELS", ROOT.parent / "shared" / "models"))
COMMAND = [sys.executable, "-m", "sweep"]

needs_public_models = pytest.mark.skipif(
    not PUBLIC_MODELS.is_dir(), reason="the public test models are absent; set SLP_SWEEP_MODELS"
)
SEARCH_PATH = os.pathsep.join(
    [str(Path(sys.executable).parent), os.environ["PATH"], str(ROOT / ".venv" / "solvers" / "bin")]
)
"""With slp-sweep itself, and the solvers that `make test` installs."""


def needs_solver(name):
    reason = f"{name} is not on the PATH; with micromamba, `make test` installs it"
    return pytest.mark.skipif(not shutil.which(name, path=SEARCH_PATH), reason=reason)


def unlike_the_baseline():
    """What is not as it was when the engine's baseline was recorded, and can change iterates."""
    manifest = json.loads((ROOT / "tests" / "stored" / "engine" / "manifest.json").read_text())
    then, now = manifest["engine"] | manifest["platform"], engine_versions() | platform_versions()
    ours = "engine", "labels", "slp-sweep", "python"
    return ", ".join(name for name in then if name not in ours and then[name] != now[name])


def command(*words, env=None, **options):
    """Run the command in a process of its own."""
    return subprocess.run(
        [*COMMAND, *map(str, words)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=300,
        **options,
    )


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def dataset(folder, name):
    """A dataset as any reader sees it, in a fixed order and without its times."""
    table = pq.read_table(Path(folder, name)).drop_columns("seconds")
    keys = [key for key in ("model", "setting", "iteration", "stage") if key in table.column_names]
    return table.sort_by([(key, "ascending") for key in keys])


def assert_same_results(first, second):
    has_stages = any(any(Path(each).glob("stages/*.parquet")) for each in (first, second))
    for name in ("runs", "traces", *["stages"] * has_stages):
        ours, theirs = dataset(first, name), dataset(second, name)
        assert ours.num_rows == theirs.num_rows > 0
        assert [c for c in ours.column_names if not ours[c].equals(theirs[c])] == []


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found
