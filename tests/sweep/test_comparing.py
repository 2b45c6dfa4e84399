"""Comparisons stream. None may agree on what it has not seen, or depend on how rows are stored."""

import hashlib
import shutil
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import sweep
from engine import InputError
from sweep.regression import batches, digests, rejudging
from sweep.regression.first_difference import RUN_FIELDS, TRACE_FIELDS
from sweep.regression.junit import JunitFailure, write_suite
from sweep.store.schema import RUN_COLUMNS
from tests.snapshots import transaction_in
from tests.support import ROOT, dataset, write

SPEC = {
    "models": ["builtin:hs5", "builtin:hs71"],
    "fixed": {"preset": "plain", "iterlimit": 30},
    "grid": {"atol_a": [1e-9, 1e-8, 1e-1], "shrink": [0.5, 0.3]},
}
WANDERER = """
import os
import engine

def build():
    os.chdir({elsewhere!r})
    model = engine.Model()
    model.minimize((model.variable("level", start=0) - 2) ** 2)
    return model
"""


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    sweep.record(SPEC, folder / "baseline", workers=0)
    sweep.run(SPEC, folder / "results", workers=0)
    return folder


@pytest.fixture
def baseline(recorded):
    return recorded / "baseline"


@pytest.fixture
def copy(baseline, tmp_path):
    return shutil.copytree(baseline, tmp_path / "copy")


def rewrite(baseline, name, edit):
    """Commit an edited dataset, so that only its rows can tell."""
    table = edit(pq.read_table(baseline / name))
    with transaction_in(baseline) as change, change.folder.scratch() as path:
        pq.write_table(table, path, row_group_size=50)
        change.update(data=[file for file in change.snapshot.data if file.dataset != name])
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        change.add_data(f"{name}/{change.new_part()}", "edited", path, None, digest)


def with_cell(table, column, row, change):
    values = table[column].to_pylist()
    values[row] = change(values[row])
    return table.set_column(
        table.column_names.index(column), column, pa.array(values, table[column].type)
    )


def another(value):
    if isinstance(value, bytes):
        return bytes([value[0] + 1, *value[1:]])
    if isinstance(value, float):
        return float(np.nextafter(value, -np.inf))
    return not value if isinstance(value, bool) else value + 1 if isinstance(value, int) else "x"


def of_the_first_run(table):
    return (pc.field("model") == table["model"][0]) & (pc.field("setting") == table["setting"][0])


def failures_in(file):
    (suite,) = ElementTree.parse(file).iter("testsuite")
    failures = list(suite.iter("failure"))
    assert int(suite.get("tests")) == len(list(suite.iter("testcase")))
    assert int(suite.get("failures")) == len(failures)
    return failures


def test_the_runs_are_a_list_of_models_and_settings(recorded, baseline):
    stored = dataset(baseline, "runs").to_pylist()
    for comparison in (sweep.diff(recorded / "results", baseline), sweep.check(baseline)):
        assert comparison and type(comparison.runs) is list
        assert sorted(comparison.runs) == [(run["model"], run["setting"]) for run in stored]


@pytest.mark.parametrize("field", TRACE_FIELDS)
def test_the_least_change_in_one_cell_of_a_trace_is_found(baseline, copy, field):
    rewrite(copy, "traces", lambda table: with_cell(table, field, 1, another))
    for name in ("paths", "measurements"):  # they would take the place of the traces
        rewrite(copy, name, lambda table: table.slice(0, 0))
    (change,) = sweep.diff(baseline, copy).changes
    (difference,) = change.differences
    assert (difference.iteration, difference.field) == (2, field.replace("codes", "code"))


@pytest.mark.parametrize(
    "field", sorted({*RUN_FIELDS} & RUN_COLUMNS.keys() - {"path", "error", "maximize"})
)
def test_the_least_change_in_one_result_is_found(baseline, copy, field):
    rewrite(copy, "runs", lambda table: with_cell(table, field, 3, another))
    comparison = sweep.diff(baseline, copy)
    if field == "iterations":
        assert "1 run is without a whole, single trace" in comparison.summary
    else:
        assert [change.differences[0].field for change in comparison.changes] == [field]


def test_two_variables_that_swap_values_are_found_in_every_run_on_the_path(baseline, copy):
    rewrite(copy, "measurements", lambda table: with_cell(table, "x", 0, lambda x: x[::-1]))
    for comparison in (sweep.diff(baseline, copy), sweep.check(copy)):
        found = [each for change in comparison.changes for each in change.differences]
        assert [(each.iteration, each.field) for each in found if each.half == "path"] == [
            (1, "x")
        ] * 3


FAULTS = {
    "no trace": ("traces", lambda table: table.filter(~of_the_first_run(table))),
    "no first row": ("traces", lambda table: table.slice(1)),
    "no last row": ("traces", lambda table: table.slice(0, table.num_rows - 1)),
    "one row for another": ("traces", lambda table: with_cell(table, "iteration", 1, another)),
    "a trace twice": (
        "traces",
        lambda table: pa.concat_tables([table, table.filter(of_the_first_run(table))]),
    ),
    "a run twice": ("runs", lambda table: pa.concat_tables([table, table.slice(0, 1)])),
    "no run": ("runs", lambda table: table.slice(1)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_run_that_is_not_stored_whole_and_once_never_agrees(baseline, copy, tmp_path, cli, fault):
    rewrite(copy, *FAULTS[fault])
    for pair in [(baseline, copy), (copy, baseline), (copy, copy)][: 3 - (fault == "no run")]:
        comparison = sweep.diff(*pair, outcomes_only=True)
        assert (comparison.passed, len(comparison.runs)) == (False, 11)
    assert cli("diff", baseline, copy, "--junit", tmp_path / "report.xml").code == 1
    assert [each.get("type") for each in failures_in(tmp_path / "report.xml")] == ["unmatched"]
    with pytest.raises(InputError, match="lacks some"):
        sweep.check(copy)


@pytest.mark.parametrize("made", ["today", "in format 1"])
def test_a_folder_without_its_traces_is_named_and_does_not_pass(recorded, tmp_path, made):
    whole = (recorded if made == "today" else ROOT / "tests" / "stored" / "format-1") / "results"
    damaged = shutil.copytree(whole, tmp_path / "damaged")
    shutil.rmtree(damaged / "traces")
    for pair in ((whole, damaged), (damaged, whole), (damaged, damaged)):
        comparison = sweep.diff(*pair)
        assert not comparison
        assert comparison.notes[0].startswith(f"{damaged} is damaged: traces/")
        assert comparison.summary.startswith("No run could be compared.")


def test_damage_fails_a_comparison_whose_runs_all_agree(recorded, tmp_path):
    damaged = shutil.copytree(recorded / "results", tmp_path / "damaged")
    shutil.rmtree(damaged / "points")
    comparison = sweep.diff(recorded / "results", damaged)
    assert (comparison.passed, len(comparison.runs), comparison.changes) == (False, 12, [])
    assert "points/" in comparison.notes[0]


def test_a_folder_without_runs_is_an_error(recorded, tmp_path):
    emptied = shutil.copytree(recorded / "results", tmp_path / "emptied")
    shutil.rmtree(emptied / "runs")
    with pytest.raises(InputError, match=r"is damaged: runs/.* have no run in common"):
        sweep.diff(recorded / "results", emptied)


def test_a_sweep_that_keeps_no_traces_is_compared_by_its_ends(recorded, tmp_path):
    sweep.run(SPEC | {"traces": "none"}, tmp_path, workers=0)
    comparison = sweep.diff(recorded / "results", tmp_path)
    assert (comparison.passed, len(comparison.runs)) == (True, 12)
    assert "only the ends of runs" in comparison.notes[0]


def test_failed_runs_and_the_untraced_runs_of_a_calibration_lack_nothing(tmp_path):
    write(tmp_path / "broken.py", "def build():\n    raise ValueError\n")
    models = ["builtin:hs5", f"{tmp_path}/broken.py:build"]
    sweep.run({"models": models}, tmp_path / "failed", workers=0)
    assert len(sweep.diff(tmp_path / "failed", tmp_path / "failed").runs) == 2
    spec = {"models": "builtin:*", "sample": {"n": 8, "atol_a": {"log": [1e-9, 1e-2]}}}
    sweep.calibrate(spec, tmp_path / "tuned", workers=0)
    assert sweep.diff(tmp_path / "tuned", tmp_path / "tuned")


def test_findings_depend_on_neither_order_nor_batches(baseline, copy, monkeypatch):
    changed = {"atol_a": 1e-2, "shrink": 0.3}  # six settings become one

    def findings():
        found = sweep.diff(baseline, other), sweep.check(copy, changed)
        return [sorted(map(str, comparison.changes)) for comparison in found]

    other = copy.with_name("other")
    sweep.record(SPEC | {"fixed": SPEC["fixed"] | {"iterlimit": 8, "mtol_r": 1}}, other, workers=0)
    expected = findings()
    assert all(expected)
    shuffle = np.random.default_rng(0).permutation
    for folder in (copy, other):
        for name in ("runs", "traces", "measurements"):
            rewrite(folder, name, lambda table: table.take(shuffle(table.num_rows)))
    monkeypatch.setattr(batches, "BATCH_ROWS", 7)
    monkeypatch.setattr(digests, "ROWS_AT_ONCE", 40)
    monkeypatch.setattr(rejudging, "BYTES_AT_ONCE", 1)
    assert findings() == expected
    assert sweep.diff(baseline, copy)


def test_each_run_has_the_finding_that_it_has_alone(baseline, tmp_path):
    changed, alone = {"iterlimit": 9, "mtol_r": 0.1}, []
    for atol_a in SPEC["grid"]["atol_a"]:
        for shrink in SPEC["grid"]["shrink"]:
            grid = {"atol_a": [atol_a], "shrink": [shrink]}
            sweep.record(SPEC | {"grid": grid}, tmp_path, workers=0)
            alone += sweep.check(tmp_path, changed).changes
    assert alone and set(sweep.check(baseline, changed).changes) == set(alone)


def test_junit_holds_any_text(tmp_path):
    name = 'a<b> & "ü"\x01\n'
    difference = sweep.Difference(half="path", iteration=1, field="x", old=1, new=2, name=name)
    change = sweep.Change(name, "1", (difference,), "worse", "before", "after")
    comparison = sweep.Comparison([(name, "1"), (name, "2")], [change], [name], [name], [name])
    comparison.write_junit(tmp_path / "new" / "report.xml")
    run, source, unmatched = failures_in(tmp_path / "new" / "report.xml")
    assert run.text == str(change).replace("\x01", "?")
    assert (source.get("type"), unmatched.get("message")) == ("model", name.replace("\x01", "?"))


def test_junit_keeps_every_character_that_xml_allows_and_replaces_the_others(tmp_path):
    allowed = {0x9, 0xA, 0xD, *range(0x20, 0xD800), *range(0xE000, 0xFFFE), 0x10000, 0x10FFFF}
    codes = [*range(0x10001), 0x10FFFF]
    given = "".join(map(chr, codes))
    expected = "".join(chr(code) if code in allowed else "?" for code in codes)
    file = tmp_path / "report.xml"
    write_suite(file, 1, 1, [(given, given, JunitFailure(given, given, given))], given)
    case, output = ElementTree.parse(file).find("testsuite")
    (failure,) = case
    found = [*case.attrib.values(), *failure.attrib.values(), failure.text, output.text]
    assert [each == expected for each in found] == [True] * 6


def test_a_model_whose_name_xml_forbids_is_in_the_junit_file(tmp_path, cli):
    sweep.record({"models": {"a\uffffb": "builtin:hs71"}}, tmp_path / "baseline", workers=0)
    words = "--set", "iterlimit=1", "--workers", 0, "--junit", tmp_path / "report.xml"
    assert cli("check", tmp_path / "baseline", *words).code == 1
    (case,) = ElementTree.parse(tmp_path / "report.xml").iter("testcase")
    assert case.get("classname") == "a?b"
    assert case.find("failure").text.startswith("a?b, setting ")


def files_in(folder):
    return {file for file in folder.rglob("*") if file.is_file()}


def test_recording_again_deletes_what_the_old_manifest_lists_and_nothing_else(tmp_path):
    copy = shutil.copytree(ROOT / "tests" / "stored" / "format-3" / "baseline", tmp_path / "copy")
    old = files_in(copy) - {copy / "manifest.json"}
    assert copy / "instances.parquet" in old
    model = next(file for file in old if "models" in file.parts)
    names = "runs/mine.parquet", "runs/._a.parquet", ".DS_Store", "NOTES.md"
    others = {copy / name for name in (*names, f"models/{'0' * 16}/m.nl")}
    others.add(model.with_name("notes.txt"))
    for file in others:
        write(file, "mine")
    sweep.record({"models": "builtin:hs1"}, copy, workers=0)
    assert not old & files_in(copy)
    assert {file.read_text() for file in others} == {"mine"}
    assert len(list((copy / "models").iterdir())) == 2
    write(copy / "instances.parquet", "mine")
    assert sweep.check(copy, update=True)
    assert (copy / "instances.parquet").read_text() == "mine"
    assert sweep.check(copy)


def test_recording_again_deletes_what_a_killed_recording_left(copy):
    left = write(copy / "runs" / f"{hashlib.sha256(b'rows').hexdigest()[:16]}.parquet", "rows")
    mine = write(copy / "runs" / f"{'0' * 16}.parquet", "rows")
    sweep.record({"models": "builtin:hs1"}, copy, workers=0)
    assert (left.exists(), mine.exists()) == (False, True)


def test_a_recording_that_cannot_be_installed_leaves_nothing_behind(copy):
    shutil.rmtree(copy / "runs")
    write(copy / "runs", "in the way of the last dataset")
    before = files_in(copy)
    with pytest.raises(OSError):
        sweep.record({"models": "builtin:hs1"}, copy, workers=0)
    assert files_in(copy) - {copy / ".lock"} == before


def test_a_model_that_changes_directory_moves_no_file(tmp_path, monkeypatch, cli):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    write(tmp_path / "wanderer.py", WANDERER.format(elsewhere=str(elsewhere)))
    write(tmp_path / "judge.py", "from wanderer import build\nbuild()\ntest = lambda *_: 0\n")
    monkeypatch.chdir(tmp_path)
    spec = {"models": "wanderer.py:build", "callback": "judge.py:test"}
    assert sweep.record(spec, "baseline", workers=0).runs.num_rows == 1
    monkeypatch.chdir(tmp_path)
    words = "--set", "iterlimit=1", "--update", "--workers", 0, "--junit", "found.xml"
    assert cli("check", "baseline", *words).code == 0 and (tmp_path / "found.xml").exists()
    assert dataset(tmp_path / "baseline", "runs")["iterlimit"].to_pylist() == [1]
    assert list(elsewhere.iterdir()) == []
