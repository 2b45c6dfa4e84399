"""A part is deleted while a command is at work, at each moment at which the command looks."""

import shutil
import warnings
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

import sweep
from sweep.store.folder import Folder
from sweep.store.lock import locked
from sweep.store.parquet import DATASETS
from tests.support import assert_same_results, dataset, write

GRID = "[grid]\nvalidationtarget_k = [1e-6, 1e-2]\n"
MODEL = """
import engine

def build():
    return engine.load("builtin:{}")
"""


@pytest.fixture
def each_moment(tmp_path, monkeypatch, cli):
    """Run a command on copies of a folder. Each loses one file, at a later look than the last."""

    def attempts(original, words):
        for moment in count():
            out = shutil.copytree(original, tmp_path / f"copy-{moment}")
            looks, deleted = count(), []

            def deleting(look, out=out, moment=moment, looks=looks, deleted=deleted):
                def look_too_late(folder, name):
                    is_data = Path(folder.root) == out and name.partition("/")[0] in DATASETS
                    files = [out / name] if "/" in name else sorted(out.glob(f"{name}/*"))
                    if is_data and files and next(looks) == moment:
                        files[0].unlink()
                        deleted.append(str(files[0].relative_to(out)))
                    return look(folder, name)

                return look_too_late

            with monkeypatch.context() as patch:
                patch.setattr(Folder, "open", deleting(Folder.open))
                patch.setattr(Folder, "files_below", deleting(Folder.files_below))
                finished = cli(*words, out)
            if not deleted:
                assert moment > 3
                return
            yield out, deleted[0], finished
            shutil.rmtree(out)

    return attempts


def is_damaged(out):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        sweep.load(out)
    return bool(notices)


@pytest.fixture
def begun(tmp_path):
    """Two parts, and the spec that made the second."""
    write(tmp_path / "mine.py", MODEL.format("hs5"))
    for models in (["builtin:hs71"], ["builtin:hs71", "mine.py:build"]):
        spec = write(tmp_path / "spec.toml", f"models = {models}\n{GRID}")
        sweep.run(spec, tmp_path / "begun", workers=0)
    return tmp_path / "begun", spec


@pytest.mark.slow
@pytest.mark.parametrize("change", ["more settings", "a new column", "a stale model"])
def test_a_sweep_redoes_the_part_or_says_that_it_is_lost(begun, each_moment, cli, change):
    original, spec = begun
    if change == "a stale model":
        write(spec.with_name("mine.py"), MODEL.format("haverly1"))
    else:
        more = "ctol = 1e-3" if change == "more settings" else "newtondamping = 1"
        write(spec, f"{spec.read_text()}[[setting]]\n{more}")
    unbroken = sweep.run(spec, spec.with_name("unbroken"), workers=0)
    words, codes = ["run", spec, "--workers", 0, "--refresh", "--out"], set()
    for out, name, finished in each_moment(original, words):
        codes.add(finished.code)
        assert "Error" not in finished.err and finished.code == is_damaged(out)
        if finished.code:
            assert f"is damaged: {name} is missing" in finished.err
            assert cli(*words, out).code == 0
        assert_same_results(out, spec.with_name("unbroken"))
        assert sweep.load(out).read("points") == unbroken.read("points")
    assert codes == {0, 1}


@pytest.mark.parametrize("command", ["status", "report", "diff", "dry run"])
def test_a_reader_names_the_part_and_goes_on_without_it(begun, each_moment, command):
    original, spec = begun
    words = {"diff": ["diff", original], "dry run": ["run", spec, "--dry-run", "--out"]}
    for _, name, finished in each_moment(original, words.get(command, [command])):
        assert finished.code == (command == "diff")
        assert (finished.out + finished.err).count(f"is damaged: {name} is missing") == 1


@pytest.mark.slow
def test_a_calibration_comes_to_the_same_end(tmp_path, each_moment, cli):
    models = 'models = ["builtin:hs5", "builtin:hs71", "builtin:haverly1", "builtin:alkylation"]'
    spec, whole = write(tmp_path / "spec.toml", f"{models}\n{GRID}"), tmp_path / "whole"
    words = ["calibrate", spec, "--workers", 0, "--out"]
    assert cli(*words, whole).code == 0
    (tmp_path / "empty").mkdir()
    for out, name, finished in each_moment(tmp_path / "empty", words):
        assert "Error" not in finished.err and finished.code == is_damaged(out)
        assert f"is damaged: {name} is missing" in finished.err
        assert (out / "tuned.toml").read_text() == (whole / "tuned.toml").read_text()
        if finished.code:
            assert cli(*words, out).code == 0
        assert dataset(out, "runs") == dataset(whole, "runs")


def test_a_sweep_that_ends_while_its_runs_are_counted_was_running(begun, cli, monkeypatch):
    look = Folder.files_below
    with ExitStack() as writer:
        writer.enter_context(locked(Folder(begun[0])))
        monkeypatch.setattr(Folder, "files_below", lambda *place: writer.close() or look(*place))
        assert ", running" in cli("status", begun[0]).out
