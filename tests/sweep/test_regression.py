import re
import shutil
import subprocess
from xml.etree import ElementTree

import pyarrow.compute as pc
import pytest

import sweep
from engine import InputError
from engine.convergence.names import CODE_NAMES
from engine.convergence.stops import STOP_TESTS
from sweep.store.folder import Folder
from tests.mutants import mutated_engine
from tests.snapshots import commit_keys
from tests.support import ROOT, command, dataset, unlike_the_baseline, write

COMMITTED = ROOT / "tests" / "stored" / "engine"
PLANT = """
import engine

def build():
    model = engine.Model()
    level = model.variable("level", start=0)
    model.minimize((level - 9.3) ** 2)
    return model
"""
# Plain SLP steps by 1, 1, 1, 2, 2, 2, 4, −4 and 2 on this model, and VTOL then stops it at 11.
SPEC = """
models = ["plant.py:build"]
[fixed]
preset = "plain"
atol_a = 1
vcount = 3
vtol_a = 200
vlimit = 9
"""


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    write(folder / "plant.py", PLANT)
    sweep.record(write(folder / "spec.toml", SPEC), folder / "baseline", workers=0)
    (folder / "plant.py").unlink()
    return folder / "baseline"


@pytest.fixture
def baseline(recorded, tmp_path):
    """A copy in another folder, away from its spec and model."""
    return shutil.copytree(recorded, tmp_path / "moved")


def test_the_committed_baseline_is_small_and_reaches_everything():
    assert sum(file.stat().st_size for file in COMMITTED.rglob("*")) < 2_000_000
    results = sweep.load(COMMITTED)
    assert set(results.traces["status"].to_pylist()) == set("abcde")
    missing = {test.name for test in STOP_TESTS} - set(results.runs["stop"].to_pylist())
    assert missing == {"solver"}  # which only another solver has
    assert [
        name for name in CODE_NAMES[:-1] if not pc.sum(results.traces[f"count_{name}"]).as_py()
    ] == []


def test_the_judge_agrees_with_the_committed_baseline_on_any_platform():
    assert sweep.check(COMMITTED, judge_only=True)


def test_the_path_agrees_with_the_committed_baseline_where_that_is_promised():
    if other := unlike_the_baseline():
        pytest.skip(f"iterates are promised bit for bit only with the baseline's {other}")
    assert sweep.check(COMMITTED)


@pytest.mark.slow
def test_an_unchanged_engine_passes_on_ray_with_other_hashes_and_vector_units(tmp_path):
    sweep.record(ROOT / "tests" / "baseline.toml", tmp_path / "here", workers=0)
    other = {
        "PYTHONHASHSEED": "77",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
        "OPENBLAS_CORETYPE": "Nehalem",
    }
    result = command(
        "check", (tmp_path / "here").rename(tmp_path / "there"), "--workers", 2, env=other
    )
    assert (result.returncode, result.stdout.splitlines()[-1]) == (0, "All 126 runs agree.")


FAULTS = {
    "< for ≤": (
        "convergence/variables.py",
        "return value <= scale",
        "return value < scale",
        "the judge changed at iteration 1: code of level: 2 -> 0",
    ),
    "VTOL one late": (
        "convergence/stops.py",
        'now.iteration >= now.controls["vlimit"]',
        'now.iteration > now.controls["vlimit"]',
        "the judge changed at iteration 9: proposal: vtol -> none",
    ),
    "a window off by one": (
        "convergence/stops.py",
        "(length >= 2)",
        "(length >= 4)",
        "the judge changed at iteration 9: proposal: vtol -> none",
    ),
    "shrink 0.499": (
        "controls/table.py",
        'Real(0, 1, "(]"), 0.5, classic',
        'Real(0, 1, "(]"), 0.499, classic',
        "the path changed at iteration 9: x of level: 11.0 -> 10.996",
    ),
    "a first bound too wide": (
        "path/descent.py",
        "(work.iterations + 1, scales.sizes)",
        "(work.iterations + 1, 1.001 * scales.sizes)",
        "the path changed at iteration 1: x of level: 1.0 -> 1.001",
    ),
    "damping that is always on": (
        "path/descent.py",
        'self._controls["damp"])',
        '0.999 * self._controls["damp"])',
        "the path changed at iteration 2: assumed of level: 1.0 -> 0.999",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_blamed_on_its_half_at_the_first_iteration_it_affects(baseline, tmp_path, fault):
    *edit, expected = FAULTS[fault]
    result = command("check", baseline, "--workers", 0, env=mutated_engine(tmp_path, *edit))
    assert result.returncode == 1
    assert result.stdout.startswith("Versions differ from the baseline's: engine ")
    assert [
        line.strip()[: len(expected)] for line in result.stdout.split("\n") if "changed at" in line
    ] == [expected]


def test_set_shows_what_a_new_default_would_do(baseline, cli, tmp_path):
    result = cli(
        "check", baseline, "--set", "iterlimit=3", "--workers", 0, "--junit", tmp_path / "x.xml"
    )
    assert result.code == 1
    assert "the judge changed at iteration 3: stop: vtol -> iteration_limit" in result.out
    assert "0 better, 1 worse, 0 the same" in result.out
    (failure,) = ElementTree.parse(tmp_path / "x.xml").iter("failure")
    assert failure.get("type") == "judge"
    (change,) = sweep.check(baseline, {"acceleration": True}).changes
    assert (change.differences[0].half, change.outcome) == ("path", "better")


def test_a_check_of_the_judge_says_that_it_cannot_use_a_path_control(baseline):
    assert "do nothing: shrink." in sweep.check(baseline, {"shrink": 0.4}, judge_only=True).notes[0]


def test_tolerances_and_outcomes_only_forgive_what_they_should(baseline):
    nudge = {"defaultstepbound": 1 + 1e-13, "atol_a": 1.1}
    sweep.check(baseline, {"atol_a": 1.1}, update=True)
    assert not sweep.check(baseline, nudge)
    assert sweep.check(baseline, nudge, rtol=1e-6, atol=1e-9)
    assert not sweep.check(baseline, {"shrink": 0.499}, rtol=1e-6)
    assert sweep.check(baseline, nudge, outcomes_only=True)
    assert not sweep.check(baseline, {"iterlimit": 3}, outcomes_only=True)


def test_update_accepts_the_changes_and_keeps_the_users_files(baseline, cli):
    notes = write(baseline / "NOTES.md", "why")
    assert cli("check", baseline, "--set", "shrink=0.4", "--update", "--workers", 0).code == 0
    assert sweep.check(baseline)
    assert dataset(baseline, "runs")["shrink"].to_pylist() == [0.4]
    assert notes.read_text() == "why"


def test_an_interrupted_update_leaves_the_old_baseline_whole(baseline, monkeypatch):
    publish = Folder.publish

    def fail_in_the_baseline(folder, staged, name):
        if (folder.root, name) == (str(baseline), "manifest.json"):
            raise KeyboardInterrupt
        publish(folder, staged, name)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "publish", fail_in_the_baseline)
        sweep.check(baseline, {"shrink": 0.4}, update=True)
    assert sweep.check(baseline)
    assert sweep.load(baseline).runs["shrink"].to_pylist() == [0.5]


@pytest.mark.parametrize("damage", ["missing", "cut"])
def test_any_missing_or_damaged_file_is_an_error(baseline, cli, damage):
    """The manifest can stand in for the snapshot: see the test of a merge."""
    files = [file for file in baseline.rglob("[!.]*.*") if file.parent.name != "snapshots"]
    assert len(files) == 7
    for file in files:
        content = file.read_bytes()
        file.unlink() if damage == "missing" else file.write_bytes(content[:-10])
        result = cli("check", baseline, "--workers", 0)
        assert (result.code, str(baseline) in result.err) == (2, True), file
        file.write_bytes(content)


@pytest.mark.parametrize("emptied", [{"data": []}, {"settings": {}}, {"models": {}}])
def test_a_baseline_without_runs_is_an_error(baseline, emptied):
    commit_keys(baseline, **emptied)
    with pytest.raises(InputError, match="no runs"):
        sweep.check(baseline)


def test_runs_that_cannot_be_repeated_are_not_recorded(tmp_path):
    with pytest.raises(sweep.RunsFailed, match="timelimit"):
        sweep.record({"models": "builtin:hs1", "fixed": {"timelimit": 1e-9}}, tmp_path, workers=0)


def test_diff_speaks_of_two_sweeps_in_the_same_terms(tmp_path, cli):
    def made(name, **fixed):
        spec = {
            "models": ["builtin:hs5", "builtin:hs71"],
            "fixed": fixed,
            "grid": {"xcount": [2, 5]},
        }
        sweep.run(spec, tmp_path / name, workers=0)
        return tmp_path / name

    old = made("old")
    assert cli("diff", old, made("again")).out.endswith(".\nAll 4 runs agree.\n")
    judged = sweep.diff(old, made("short", iterlimit=2))
    assert {
        (each.differences[0].half, each.differences[0].iteration, each.outcome)
        for each in judged.changes
    } == {("judge", 2, "worse")}
    walked = cli("diff", old, made("damped", damp=0.9))
    assert walked.code == 1
    assert "Fixed controls differ: damp=1 -> damp=0.9" in walked.out
    assert "4 of 4 runs differ: the path changed in 4. 0 better, 0 worse, 4 the same" in walked.out


def test_explain_names_the_rule_the_veto_and_the_variables(baseline, tmp_path, cli):
    last = sweep.explain(baseline, "plant:build")
    assert "Stopped by vtol after 9 iterations" in last
    assert "vtol: the last 3 objectives span 13.6; thresholds 200 (vtol_a)" in last
    early = sweep.explain(baseline, "build", iteration=4)
    assert "Iteration 4 has status (e)" in early
    assert re.search(r"level +0 +atol_a +2 +1$", early)
    assert "The stop is vetoed" in sweep.explain(baseline, "build", iteration=3)

    write(tmp_path / "plant.py", PLANT)
    sweep.run(
        write(tmp_path / "spec.toml", 'traces = "none"\n' + SPEC), tmp_path / "plain", workers=0
    )
    (tmp_path / "plant.py").unlink()
    assert (
        cli("explain", tmp_path / "plain", "--model", "build", "--iteration", 4).out == early + "\n"
    )
    assert cli("explain", baseline, "--model", "build", "--iteration", 999).code == 2
    assert cli("explain", baseline, "--model", "build", "--setting", "zz").code == 2


def test_explain_works_at_every_kind_of_stop():
    seen = {run["stop"]: run for run in sweep.load(COMMITTED).runs.to_pylist()}
    for stop, run in seen.items():
        text = sweep.explain(COMMITTED, run["model"], run["setting"])
        assert "Warning" not in text
        assert re.search(rf"{stop} proposes a stop|all the same, by {stop}|veto is waived", text), (
            text
        )


def test_a_merge_of_two_recordings_is_resolved_by_taking_one_manifest(tmp_path, cli):
    def git(*words, check=True):
        identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        subprocess.run(["git", *identity, *words], cwd=tmp_path, check=check, capture_output=True)

    def record(*counts):
        spec = {"models": "builtin:hs5", "grid": {"xcount": list(counts)}}
        sweep.record(spec, tmp_path / "base", workers=0)
        git("add", "--all")
        git("commit", "--message", "Record")

    git("init", "--initial-branch", "ours")
    record(2)
    git("checkout", "-b", "theirs")
    record(2, 3)
    git("checkout", "ours")
    record(2, 4, 5)
    git("merge", "theirs", check=False)
    assert cli("check", tmp_path / "base", "--workers", 0).code == 2
    git("checkout", "--ours", "base/manifest.json")
    assert len(sweep.check(tmp_path / "base", update=True).runs) == 3
    assert dataset(tmp_path / "base", "runs")["xcount"].to_pylist().count(2) == 1
    assert len(list(tmp_path.glob("base/snapshots/*"))) == 1 and sweep.check(tmp_path / "base")
