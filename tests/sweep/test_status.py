"""`status`, with and without --watch, on folders whose parts come and go as the tests say."""

import os
import pty
import shutil
import signal
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np
import pyarrow.compute as pc
import pytest

import sweep
from engine import InputError
from sweep.analysis.current import Current
from sweep.analysis.summary import Summary
from sweep.analysis.tables import effects_in_words, ranking_table
from sweep.cli.watching import Watcher
from sweep.execution.stored_runs import StoredRuns
from sweep.progress import Progress
from sweep.store import lock
from sweep.store.folder import Folder
from sweep.store.lock import locked, progress_of
from sweep.store.parquet import ParquetOutput
from sweep.store.reader import Reader
from sweep.store.schema import keys_of
from sweep.store.transaction import Store
from tests.bucket import Bucket
from tests.support import COMMAND, wait_until

MODELS = ["hs71", "hs1", "haverly1"]
GRID = {"validationtarget_k": [1e-8, 1e-3, 1], "preset": ["default", "textbook"], "xcount": [4, 5]}
SPEC = {"models": [f"builtin:{name}" for name in MODELS], "grid": GRID, "traces": "none"}
PROGRESS = Progress(total=36_000, done=1200, failed=3, rate=40, seconds_left=870, cpus=8)
LINE = "1,200 of 36,000 runs done, 40 a second, about 14 min left, 8 CPUs in use, 3 failed"
MODEL, LOOSE = pc.field("model"), pc.field("validationtarget_k") == 1


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    sweep.run(SPEC, folder := tmp_path_factory.mktemp("whole"), workers=0)
    return folder


@pytest.fixture(scope="module")
def runs(whole):
    return sweep.load(whole).runs


@contextmanager
def writing(whole, out):
    """A copy without its runs, under a writer's lock. Yields a function that commits a part."""
    folder = Folder(shutil.copytree(whole, out))
    folder.progress = PROGRESS

    def commit(runs):
        with store.transaction() as transaction, folder.scratch() as path:
            with closing(ParquetOutput(path, runs.schema)) as output:
                for first in range(0, len(runs), 5):
                    output.write(runs.slice(first, 5))
            part = transaction.new_part()
            transaction.add_data(f"runs/{part}", part, path, output.checksum)
        return f"runs/{part}"

    with locked(folder):
        store = Store(folder, Reader(folder).snapshot)
        with store.transaction() as transaction:
            transaction.update(data=[f for f in store.snapshot.data if f.dataset != "runs"])
        yield commit


def leaders(look):
    """The title, and each leader's id, converged runs and iterations."""
    title, _, *rows = look.screen[look.screen.index("") + 1 :]
    cells = (row.partition("=")[0].split() for row in rows)
    return title, [(each[1], int(each[2]), each[-2]) for each in cells]


def ranked(whole, tmp_path, runs):
    """The same, as the end of a sweep would rank just these runs."""
    with writing(whole, out := tmp_path / f"ranked-{len(runs)}") as commit:
        commit(runs)
    summary = Summary(Current(out))
    best = summary.ranking[:5]
    return [(summary.id_of(at), summary.converged[at], f"{summary.work[at]:.2f}") for at in best]


@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_a_writer_tells_its_progress_for_as_long_as_it_lives(place, tmp_path, monkeypatch, cli):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(lock, "LEASE_SECONDS", 6.0)
    with Bucket() as bucket:
        out = bucket.uri("lab/out") if place == "bucket" else tmp_path / "out"
        theirs, ours = Folder(out), Folder(out)
        assert progress_of(ours) is None
        sweep.run({"models": "builtin:hs1"}, out, workers=0)
        watcher = Watcher(ours)
        with locked(theirs):
            assert progress_of(ours) is None and "Now" not in cli("status", out).out
            length = len(wait_until(lambda: ours.read(lock.LOCK)))
            theirs.progress = PROGRESS
            assert wait_until(lambda: progress_of(ours)) == PROGRESS
            assert len(ours.read(lock.LOCK)) == length  # or a reader could get it cut short
            assert f"running\n1 of 1 run: 1 converged, 0 failed\nNow: {LINE}\n" in (
                cli("status", out).out
            )
            assert watcher.look().news[0] == LINE
            theirs.progress = shorter = Progress(total=1)
            wait_until(lambda: progress_of(ours) == shorter)
        assert progress_of(ours) is None and watcher.look().has_ended


def test_what_a_killed_writer_last_said_is_not_told(whole, tmp_path):
    with writing(whole, out := tmp_path / "out"):
        wait_until(lambda: progress_of(Folder(out)))
        said = (out / lock.LOCK).read_bytes()
    (out / lock.LOCK).write_bytes(said)
    assert progress_of(Folder(out)) is None


def test_leaders_are_compared_on_the_models_that_they_share(whole, runs, tmp_path):
    first, second = MODEL == "hs71", MODEL == "hs1"
    stages = [
        (first & ~LOOSE, first & ~LOOSE, "8 of 12 settings on the same 1 of 3 models"),
        (second & ~LOOSE, (first | second) & ~LOOSE, "8 of 12 settings on the same 2 of 3 models"),
        (first & LOOSE, first, "12 settings on the same 1 of 3 models"),
        (~first & LOOSE, first | second, "12 settings on the same 2 of 3 models"),
        (~first & ~second & ~LOOSE, pc.scalar(True), "12 settings on the same 3 models"),
    ]
    opened = []

    class Noting(Folder):
        def open(self, name):
            opened.append(name)
            return super().open(name)

    with writing(whole, out := tmp_path / "out") as commit:
        watcher = Watcher(Noting(out))
        assert "" not in watcher.look().screen
        for added, counted, title in stages:
            part = commit(runs.filter(added))
            expected = ranked(whole, tmp_path, runs.filter(counted))
            assert leaders(watcher.look()) == (f"Leading, of {title}", expected)
            assert set(opened) == {part}
            opened.clear()
        assert not watcher.look().has_ended and not opened
    assert watcher.look().has_ended


def test_a_watcher_follows_a_folder_from_before_it_is_there_until_it_has_gone(
    whole, runs, tmp_path, cli
):
    watcher = Watcher(Folder(out := tmp_path / "out"))
    assert "waiting" in watcher.look().screen[0] and not out.exists()
    with writing(whole, out) as commit:
        parts = [commit(runs.filter(name == MODEL)) for name in MODELS]
        assert watcher.look().screen[1].startswith("36 of 36 runs")
        (out / parts[0]).unlink()
        look = watcher.look()
        assert look.screen[1].startswith("24 of 36") and f"{parts[0]} is missing" in str(look)
        assert leaders(look)[1] == ranked(whole, tmp_path, runs.filter(MODELS[0] != MODEL))
    with pytest.warns(match="is missing"):
        sweep.run(SPEC, out, workers=0)
    assert leaders(watcher.look())[1] == ranked(whole, tmp_path, runs)
    sweep.run(SPEC | {"grid": GRID | {"xcount": [5]}}, out, workers=0)
    screen = "\n".join(watcher.look().screen)
    assert screen.startswith(cli("status", out).out) and "18 stored runs, of 6 settings" in screen
    assert "Leading, of 6 settings on the same 3 models" in screen
    shutil.rmtree(out)
    with pytest.raises(InputError, match="no longer there"):
        watcher.look()


def test_what_can_never_be_a_sweep_is_not_waited_for(tmp_path, cli):
    (tmp_path / "notes").touch()
    for place in (tmp_path, tmp_path / "notes"):
        finished = cli("status", place, "--watch")
        assert finished.code == 2 and "not a sweep's results" in finished.err


@contextmanager
def watching(out, **options):
    words = [*COMMAND, "status", out, "--watch"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def test_in_a_pipe_it_prints_plain_lines_and_ends_with_the_sweep(whole, runs, tmp_path, cli):
    with ExitStack() as stack, ExitStack() as writer:
        commit = writer.enter_context(writing(whole, out := tmp_path / "out"))
        commit(runs.filter(MODEL == "hs1"))
        wait_until(lambda: progress_of(Folder(out)))
        process = stack.enter_context(watching(out, stdout=subprocess.PIPE))
        assert process.stdout.readline() == f"{LINE}\n"
        assert "on the same 1 of 3 models: " in process.stdout.readline()
        commit(runs.filter(MODEL != "hs1"))
        writer.close()
        rest = process.stdout.read()
        assert process.wait() == 0
        assert process.stderr.read() == f"Next: `slp-sweep report {out}` draws the results.\n"
    assert cli("status", out).out in rest and "the same 3 models\nrank" in rest
    assert "\x1b" not in rest


def test_in_a_terminal_it_redraws_until_ctrl_c(whole, runs, tmp_path):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "LINES": "30"}

    def read_until(text):
        shown = b""
        with suppress(OSError):  # it has closed the terminal
            while text not in shown:
                shown += os.read(ours, 4096)
        assert text in shown
        return shown

    with (
        open(ours, "rb"),
        writing(whole, out := tmp_path / "out") as commit,
        watching(out, stdout=theirs, env=environment) as process,
    ):
        os.close(theirs)
        read_until(LINE.encode())
        commit(runs)
        assert b"\x1b[1A\x1b[2K" in read_until(b"Leading")  # up a line, and erase it
        process.send_signal(signal.SIGINT)
        read_until(b"\x1b[?25h")  # the cursor is back
        assert (process.wait(), process.stderr.read()) == (130, "Interrupted.\n")


def test_what_is_read_does_not_depend_on_how_runs_fall_into_parts(whole, runs, tmp_path):
    """Here settings first occur in late parts, and one control varies only from part to part."""
    mixed = runs.take(np.random.default_rng(0).permutation(len(runs)))
    with writing(whole, out := tmp_path / "out") as commit:
        for value in GRID["validationtarget_k"]:
            own = mixed.filter(pc.field("validationtarget_k") == value)
            commit(own.slice(0, 7))
            if value != 1:
                commit(own.slice(7))
        keys, lacking = keys_of(runs["setting"].unique()), own.slice(7)
        stored = StoredRuns(keys, Reader(out))
        for model in MODELS:
            wanted = keys_of(lacking.filter(model == MODEL)["setting"])
            assert set(keys[stored.lacking(model)]) == set(wanted)
        commit(lacking)
    for reader in (Reader, Current):
        ours, theirs = Summary(reader(out)), Summary(reader(whole))
        assert ranking_table(ours, 12) == ranking_table(theirs, 12)
        assert effects_in_words(ours) == effects_in_words(theirs)
        assert ours.constants == theirs.constants and "validationtarget_k" in ours.controls
