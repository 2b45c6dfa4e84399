"""A folder is bound to what decides its results, and to nothing else."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import engine
import sweep
from engine import InputError, Notice
from sweep.fingerprint import rounding_digest, source_digests
from tests.snapshots import commit_versions, manifest_of
from tests.support import ROOT, assert_same_results, write

SPEC = {"models": "builtin:hs71", "grid": {"xcount": [2, 3]}}
MORE = SPEC | {"models": ["builtin:hs71", "builtin:hs5"]}


@pytest.fixture(scope="module")
def today():
    return source_digests()


@pytest.fixture
def source(today, tmp_path, monkeypatch):
    """A copy that stands in for the installed source."""
    for package in (engine, sweep):
        name, ignored = package.__name__, shutil.ignore_patterns("__pycache__")
        copy = shutil.copytree(ROOT / name, tmp_path / name, ignore=ignored)
        monkeypatch.setattr(package, "__path__", [str(copy)])
    return tmp_path


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_comments_layout_wording_and_stray_files_change_nothing(source, today):
    for file in source.glob("engine/**/*.py"):
        file.write_bytes(b"# a remark\r\n\r\n" + file.read_bytes().replace(b"\n", b"\r\n"))
    edit(source / "engine/walk.py", '\n\n"""', '\n\n"""More. ')
    edit(source / "engine/controls/table.py", "Step, absolute.", "The step, as it is.")
    edit(source / "engine/convergence/stops.py", "raise it, or", "raise that, or")
    edit(source / "engine/solving.py", "def solve(", "def solved(")
    for stray in (".ipynb_checkpoints/walk-checkpoint.py", "path/._path.py", "scratch.py"):
        write(source / "engine" / stray, "not even Python")
    assert source_digests() == today


def test_private_names_change_nothing(source, today):
    edit(source / "engine/path/lp/crash.py", "_SPARES", "_CARRIED")
    for file in ("lp/crash.py", "factors/lu.py"):  # calls are told apart by name alone
        edit(source / "engine/path" / file, "_eliminate", "_take_turns")
    edit(source / "engine/path/lp/crash.py", "last_turn", "latest")
    edit(source / "engine/path/descent.py", "self._controls", "self._given")
    assert source_digests() == today


@pytest.mark.parametrize(
    ("file", "old", "new", "part"),
    [
        ("engine/controls/expert.py", "1e3), 0.01,", "1e3), 0.02,", "engine"),
        ("engine/path/lp/highs_monitor.py", "(Du|Pr)Ph", "(Du)Ph", "engine"),
        ("engine/path/lp/crash.py", "_HELD, _FREE, _OWN =", "_FREE, _HELD, _OWN =", "engine"),
        ("engine/library/pooling.py", " + ", " - ", "engine"),
        ("sweep/execution/tables.py", "max(1, abs(reference))", "abs(reference)", "engine"),
        ("sweep/execution/labels.py", "END_TOLERANCE = 1e-10", "END_TOLERANCE = 1e-11", "labels"),
    ],
)
def test_a_change_of_meaning_shows_in_its_part(source, today, file, old, new, part):
    edit(source / file, old, new)
    assert [name for name, digest in source_digests().items() if digest != today[name]] == [part]


@pytest.mark.skipif(
    sys.platform != "linux" or " fma " not in Path("/proc/cpuinfo").read_text(),
    reason="it takes a processor with fused multiply-add",
)
def test_one_c_library_that_rounds_in_another_way_shows():
    script = "from sweep.fingerprint import rounding_digest; print(rounding_digest())"
    digests = [
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"GLIBC_TUNABLES": tunables}, text=True
        ).strip()
        for tunables in (os.environ.get("GLIBC_TUNABLES", ""), "", "glibc.cpu.hwcaps=-FMA,-AVX2")
    ]
    assert digests[0] == rounding_digest() and digests[1] != digests[2]


def made_by_another(out, name):
    assert name in manifest_of(out)["engine"]
    commit_versions(out, **{name: "other"})


@pytest.mark.parametrize("name", ["engine", "labels", "scipy", "libc", "libm"])
def test_a_changed_engine_takes_a_refresh_but_only_with_something_to_do(tmp_path, name):
    out, labels = tmp_path / "out", {"labels": True}
    before = sweep.run(SPEC | labels, out, workers=0).runs
    made_by_another(out, name)
    with pytest.warns(Notice, match=f"{name} other -> .* --refresh would redo them"):
        assert sweep.run(SPEC | labels, out, workers=0).runs == before
    with pytest.raises(InputError, match=rf"the engine has changed \({name} other .* --refresh"):
        sweep.run(MORE | labels, out, workers=0)
    assert sweep.load(out).runs == before
    after = sweep.run(MORE | labels, out, workers=0, refresh=True).runs
    assert not set(after["seconds"].to_pylist()) & set(before["seconds"].to_pylist())
    sweep.run(MORE | labels, tmp_path / "new", workers=0)
    assert_same_results(out, tmp_path / "new")
    assert '"other"' not in (out / "manifest.json").read_text()


def test_a_folder_without_labels_is_not_bound_to_them(tmp_path):
    sweep.run(SPEC, tmp_path, workers=0)
    assert "labels" not in json.loads((tmp_path / "manifest.json").read_text())["engine"]
