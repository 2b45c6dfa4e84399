"""Folders that people have tidied, copied or broken: nothing is lost, doubled or passed over."""

import json
import shutil
import warnings

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import sweep
from engine import Notice
from sweep.execution.runner import Runner
from sweep.store.folder import Folder
from sweep.store.reader import Reader
from tests.snapshots import manifest_of
from tests.support import ROOT, assert_same_results, write

SPEC = """
models = {models}
[grid]
interiorsteps = [0]
validationtarget_k = {{ log = [1e-8, 1], n = 5 }}
"""
MODELS = ["builtin:hs5", "builtin:hs71", "builtin:haverly1", "builtin:haverly2"]
DATASETS = ["runs", "traces", "points"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Twenty runs in two parts."""
    home = tmp_path_factory.mktemp("whole")
    for models in (MODELS[:2], MODELS):
        sweep.run(write(home / "spec.toml", SPEC.format(models=models)), home / "out", workers=0)
    return home / "out"


@pytest.fixture
def out(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


@pytest.fixture
def run(whole, out, cli):
    return lambda: cli("run", whole.with_name("spec.toml"), "--out", out, "--workers", 0)


def parts(folder, dataset):
    return sorted((folder / dataset).glob("[!._]*.parquet"))


def merge(folder, dataset, name="all.parquet"):
    files = parts(folder, dataset)
    table = pa.concat_tables(map(pq.read_table, files))
    for file in files:
        file.unlink()
    pq.write_table(table, folder / dataset / (name or files[0].name))


def assert_whole(out, whole, cli):
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        assert sweep.load(out).read("points") == sweep.load(whole).read("points")
    assert_same_results(out, whole)
    assert "complete\n20 of 20 runs" in cli("status", out).out


@pytest.mark.parametrize("name", ["all.parquet", None])
@pytest.mark.parametrize("merged", [["runs"], ["traces"], DATASETS])
def test_merged_files_are_accepted_and_nothing_is_redone(out, whole, run, cli, merged, name):
    for dataset in merged:
        merge(out, dataset, name)
    assert_whole(out, whole, cli)
    assert run().err.startswith("0 runs to do")
    assert_whole(out, whole, cli)
    assert not (out / "set-aside").exists()


def test_files_merged_by_another_tool_are_accepted(out, whole, run, cli):
    files = parts(out, "runs")
    duckdb.sql(f"copy (from '{out}/runs/*.parquet' order by objective) to '{out}/all.parquet'")
    for file in files:
        file.unlink()
    (out / "all.parquet").rename(out / "runs" / "all.parquet")
    assert run().err.startswith("0 runs to do")
    assert_whole(out, whole, cli)


@pytest.mark.parametrize("dataset", DATASETS)
@pytest.mark.parametrize("harm", ["deleted", "cut short", "zeroed", "one bit", "a row fewer"])
def test_a_lost_file_is_named_and_only_its_runs_are_redone(out, whole, run, cli, dataset, harm):
    file = parts(out, dataset)[0]
    if harm == "deleted":
        file.unlink()
    elif harm == "cut short":
        file.write_bytes(file.read_bytes()[:-20])
    elif harm == "zeroed":
        file.write_bytes(bytes(file.stat().st_size))
    elif harm == "one bit":
        content = bytearray(file.read_bytes())
        content[pq.read_metadata(file).row_group(0).column(0).data_page_offset - 1] ^= 1
        file.write_bytes(content)
    else:
        pq.write_table(pq.read_table(file).slice(1), file)
    status = cli("status", out).out
    assert "damaged; run it again" in status and f"{dataset}/{file.name} is " in status
    with pytest.warns(Notice, match=file.name):
        sweep.load(out)
    mended = run()
    assert mended.code == 0 and "10 runs to do on 2 paths (10 were done before)" in mended.err
    assert_whole(out, whole, cli)


@pytest.mark.parametrize("dataset", DATASETS)
@pytest.mark.parametrize("name", ["copy.parquet", "part-00099.parquet"])
def test_a_copied_part_is_not_counted_and_is_kept_aside(out, whole, run, cli, dataset, name):
    copy = shutil.copy(parts(out, dataset)[0], out / dataset / name)
    content, status = copy.read_bytes(), cli("status", out).out
    assert "20 of 20 runs" in status and f"{dataset}/{name} is not of this sweep" in status
    assert "0 runs to do" in run().err
    assert [file.read_bytes() for file in out.glob(f"set-aside/*/{dataset}/{name}")] == [content]
    assert_whole(out, whole, cli)


def test_hidden_files_and_notes_are_neither_read_nor_touched(out, whole, run, cli):
    names = [".DS_Store", "runs/.DS_Store", "runs/_SUCCESS", "snapshots/._000009-00000000.json"]
    names += [f"{dataset}/._{parts(out, dataset)[0].name}" for dataset in DATASETS]
    files = [write(out / name, "not ours") for name in [*names, "notes.txt", "runs/_caf\udce9"]]
    assert run().err.startswith("0 runs to do")
    assert all(file.read_text() == "not ours" for file in files)
    assert_whole(out, whole, cli)


@pytest.mark.parametrize("harm", ["deleted", "cut short", "edited"])
@pytest.mark.parametrize("pattern", ["manifest.json", "snapshots/*", "settings.csv"])
def test_a_lost_manifest_snapshot_or_list_is_named_and_costs_no_run(
    out, whole, run, cli, pattern, harm
):
    (file,) = out.glob(pattern)
    text = file.read_text()
    edited = text.replace('"gap": null', '"gap": "wide"').replace('"planned": 20', '"planned": 2')
    if pattern == "manifest.json":  # still a valid one
        edited = text.replace('"planned": 20', '"planned": 2')
    file.unlink()
    if harm != "deleted":
        write(file, text[:-20] if harm == "cut short" else edited.replace("setting\n", "id\n"))
    status = cli("status", out).out
    assert "20 of 20 runs" in status and f"damaged: {pattern.rstrip('*')} is" in status
    assert "0 runs to do" in run().err
    assert_whole(out, whole, cli)
    assert (out / "settings.csv").read_text() == (whole / "settings.csv").read_text()
    assert manifest_of(out)["planned"] == 20


def test_an_edited_or_lost_document_of_a_calibration_is_named_and_restored(tmp_path, cli):
    spec = {"models": MODELS, "grid": {"validationtarget_k": [1e-6, 1e-2]}}
    sweep.calibrate(spec, tmp_path, workers=0)
    tuned, finding = (tmp_path / "tuned.toml").read_text(), tmp_path / "calibration.json"
    write(tmp_path / "tuned.toml", "xcount = 9")
    finding.write_text(finding.read_text().replace('"work": "', '"work": "wrong'))
    assert "tuned.toml are unreadable, or not as committed" in cli("status", tmp_path).out
    assert cli("report", tmp_path).code == 0  # from the copy that was committed
    with pytest.warns(Notice):
        sweep.calibrate(spec, tmp_path, workers=0)
    assert (tmp_path / "tuned.toml").read_text() == tuned
    assert [file.read_text() for file in tmp_path.glob("set-aside/*/tuned.toml")] == ["xcount = 9"]
    assert "complete" in cli("status", tmp_path).out


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_format_shows_a_lost_trace_and_survives_a_merge(tmp_path, cli, version):
    stored = ROOT / "tests" / "stored" / f"format-{version}" / "results"
    lost, merged = (shutil.copytree(stored, tmp_path / name) for name in ("lost", "merged"))
    parts(lost, "traces")[0].unlink()
    assert "is missing" in cli("status", lost).out
    merge(merged, "runs")
    assert "complete" in cli("status", merged).out
    assert sweep.load(merged).traces == sweep.load(stored).traces


def test_a_point_is_stored_once_so_that_a_join_keeps_the_count_of_runs(tmp_path):
    for count in (5000, 7):
        grid = {"validationtarget_k": {"log": [1e-9, 1], "n": count}}
        runs = sweep.run({"models": "builtin:hs71", "grid": grid}, tmp_path, workers=0).runs
    [(joined,)] = duckdb.sql(
        f"""select count(*) from '{tmp_path}/runs/*.parquet' r join '{tmp_path}/points/*.parquet' p
        on (r.model, r.path, r.returned_iteration) = (p.model, p.path, p.iteration)"""
    ).fetchall()
    assert joined == runs.num_rows > 5000


def changed(table, name, values):
    return table.set_column(table.column_names.index(name), name, values)


ALTERATIONS = {
    "a number": ("runs", lambda rows: changed(rows, "objective", pc.negate(rows["objective"]))),
    "a key": ("runs", lambda rows: changed(rows, "setting", rows["setting"][::-1])),
    "points that change places": ("points", lambda rows: changed(rows, "x", rows["x"][::-1])),
    "an expert column less": ("runs", lambda rows: rows.drop_columns("interiorsteps")),
    "a column more": ("traces", lambda rows: rows.append_column("file", rows["model"])),
}


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_a_merge_that_alters_anything_is_set_aside_and_redone(out, whole, run, cli, alteration):
    dataset, alter = ALTERATIONS[alteration]
    merge(out, dataset)
    pq.write_table(alter(pq.read_table(file := out / dataset / "all.parquet")), file)
    assert "damaged" in cli("status", out).out
    assert "20 runs to do" in run().err and list(out.glob("set-aside/*/*/all.parquet"))
    assert_whole(out, whole, cli)


def test_a_part_split_under_the_next_number_and_without_statistics_is_accepted(
    out, whole, run, cli
):
    last = parts(out, "runs")[-1]
    rows, later = pq.read_table(last), last.with_name(last.name.replace("part-0", "part-1"))
    for piece, file in ((rows[:3], last), (rows[3:], later)):
        pq.write_table(piece, file, write_statistics=False)
    assert run().err.startswith("0 runs to do") and cli("report", out).code == 0
    assert_whole(out, whole, cli)


def test_a_copy_in_a_subfolder_is_set_aside(out, whole, run, cli):
    shutil.copytree(whole / "runs", out / "runs" / "backup")
    assert "runs/backup/part-" in cli("status", out).out
    assert "0 runs to do" in run().err
    assert_whole(out, whole, cli)


def test_a_folder_copied_over_an_older_one_keeps_its_own_results(out, cli, tmp_path):
    model = "import engine\nbuild = lambda: engine.load('builtin:hs6')"
    spec = {"models": {"hs5": f"{write(tmp_path / 'plant.py', model)}:build"}}
    new = sweep.run(spec, tmp_path / "new", workers=0).runs
    shutil.copytree(tmp_path / "new", out, dirs_exist_ok=True)
    with pytest.warns(Notice, match="not of this sweep|moved to"):
        assert sweep.load(out).runs == sweep.run(spec, out, workers=0).runs == new
    assert_same_results(out, tmp_path / "new")


@pytest.fixture
def refreshed(tmp_path):
    """A folder whose model was edited, run and edited back; and a copy from before that."""
    model = "import engine\nbuild = lambda: engine.load('builtin:{}')"
    spec = write(tmp_path / "spec.toml", SPEC.format(models=["builtin:hs71", "plant.py:build"]))
    for name in ("hs5", "hs6"):
        write(tmp_path / "plant.py", model.format(name))
        sweep.run(spec, tmp_path / "out", workers=0, refresh=True)
        shutil.copytree(tmp_path / "out", tmp_path / name)
    write(tmp_path / "plant.py", model.format("hs5"))
    return ["run", spec, "--out", tmp_path / "out", "--workers", 0], tmp_path / "hs5"


def test_a_backup_copied_over_a_later_folder_keeps_its_own_results(refreshed, tmp_path, cli):
    (words, backup), out = refreshed, tmp_path / "out"
    shutil.copytree(backup, out, dirs_exist_ok=True)
    with pytest.warns(Notice, match="not of this sweep"):
        assert sweep.load(out).runs == sweep.load(backup).runs
    assert "0 runs to do" in cli(*words).err
    assert_same_results(out, backup)
    assert sweep.load(out).read("points") == sweep.load(backup).read("points")


@pytest.mark.parametrize("restored", ["manifest.json", "snapshots"])
def test_a_manifest_and_a_snapshot_from_different_copies_never_mix_their_runs(
    refreshed, tmp_path, cli, restored
):
    (words, backup), out = refreshed, tmp_path / "out"
    shutil.move(out / restored, tmp_path / "later")
    shutil.move(shutil.copytree(backup, tmp_path / "copy") / restored, out / restored)
    assert "manifest.json is unreadable, or not as committed" in cli("status", out).out
    with pytest.warns(Notice):
        runs = sweep.load(out).runs
    if restored == "manifest.json":  # the snapshot knows what its runs were made from
        assert runs == sweep.load(tmp_path / "hs6").runs and cli(*words).code == 2
    else:
        assert not runs.num_rows
    assert cli(*words, "--refresh").code == 0
    assert_same_results(out, backup)
    assert "complete" in cli("status", out).out


def test_copies_of_a_refresh_under_way_never_pass_one_models_runs_for_anothers(
    tmp_path, monkeypatch
):
    out, moments, publish = tmp_path / "out", [], Folder.publish
    specs = [{"models": {"plant": f"builtin:{name}"}} for name in ("hs5", "hs6")]
    right = {}

    def copying(folder, staged, name):
        publish(folder, staged, name)
        moments.append(shutil.copytree(out, tmp_path / str(len(moments))))

    def digest(folder):
        return Reader(folder).snapshot.models["plant"].digest

    for spec in specs:
        objectives = sweep.run(spec, out, workers=0, refresh=True).runs["objective"].to_pylist()
        right[digest(out)] = objectives
        monkeypatch.setattr(Folder, "publish", copying)
    monkeypatch.undo()
    final = (out / "manifest.json").read_bytes()
    sweep.run(specs[1], out, workers=0)
    assert len(moments) > 5 and len(right) == 2
    for moment in moments:
        restored = shutil.copytree(out, moment.with_suffix(".restored"))
        shutil.copytree(moment, restored, dirs_exist_ok=True)
        (moment / "manifest.json").write_bytes(final)  # as by a backup that came to it later
        for folder in (restored, moment):
            with warnings.catch_warnings(action="ignore"):
                objectives = sweep.load(folder).runs["objective"].to_pylist()
            assert objectives in ([], right[digest(folder)])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_backup_of_an_earlier_format_is_whole_over_its_refreshed_folder(tmp_path, version):
    backup = ROOT / "tests" / "stored" / f"format-{version}" / "results"
    out, manifest = shutil.copytree(backup, tmp_path / "out"), manifest_of(backup)
    spec = {"models": "builtin:hs5", "labels": manifest["gap"] is not None}
    sweep.run(spec, out, workers=0, refresh=True)
    shutil.copytree(backup, out, dirs_exist_ok=True)
    with pytest.warns(Notice, match="not of this sweep"):
        restored = sweep.load(out)
    assert (restored.runs, restored.traces) == (sweep.load(backup).runs, sweep.load(backup).traces)


def test_without_a_snapshot_a_copied_part_is_never_counted(out, whole, run, cli):
    shutil.rmtree(out / "snapshots")
    for dataset in DATASETS:
        shutil.copy(parts(out, dataset)[0], out / dataset / "part-00009.parquet")
    assert "0 of 20 runs" in cli("status", out).out
    assert "20 runs to do" in run().err and len(list(out.glob("set-aside/*/*/*"))) == 9
    assert_whole(out, whole, cli)


@pytest.mark.parametrize("is_deleted", [True, False])
def test_a_stored_model_that_is_lost_or_cut_is_stored_again(tmp_path, cli, is_deleted):
    model = "import engine\nbuild = lambda: engine.load('builtin:hs6')"
    spec, out = {"models": f"{write(tmp_path / 'plant.py', model)}:build"}, tmp_path / "out"
    sweep.run(spec, out, workers=0)
    (stored,) = out.glob("models/*/*")
    content = stored.read_bytes()
    stored.unlink() if is_deleted else stored.write_bytes(content[:-9])
    assert ("model.json is missing" in cli("status", out).out) == is_deleted
    with warnings.catch_warnings(action="ignore"):
        assert sweep.run(spec | {"grid": {"xcount": [7]}}, out, workers=0).runs.num_rows == 2
    assert stored.read_bytes() == content


@pytest.mark.parametrize("lost", [[], ["snapshots"]])
def test_a_repair_that_cannot_be_committed_keeps_the_merged_files(
    out, whole, run, cli, monkeypatch, lost
):
    def refusing(folder, name, content, write_file=Folder.write):
        if name == "manifest.json":
            raise OSError("the disk is full")
        write_file(folder, name, content)

    merge(out, "runs")
    for name in lost:
        shutil.rmtree(out / name)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", refusing)
        assert run().code == 1
    assert "0 runs to do" in run().err
    assert_whole(out, whole, cli)


def test_json_files_that_a_formatter_has_been_over_are_not_damaged(out, whole, cli):
    for file in out.rglob("*.json"):
        write(file, json.dumps(json.loads(file.read_text()), sort_keys=True, indent=4))
    assert_whole(out, whole, cli)


def test_files_merged_by_another_tool_are_read_together_with_later_ones(out, whole, tmp_path, cli):
    for dataset in DATASETS:
        files = parts(out, dataset)
        duckdb.sql(f"copy (from '{out}/{dataset}/*.parquet') to '{out}/all.parquet'")
        for file in files:
            file.unlink()
        (out / "all.parquet").rename(out / dataset / "all.parquet")
    merged, plain = (
        sweep.run({"models": "builtin:hs5"}, folder, workers=0)
        for folder in (out, shutil.copytree(whole, tmp_path / "plain"))
    )
    for dataset in ("runs", "traces"):
        ours, theirs = (each.read(dataset).drop_columns("seconds") for each in (merged, plain))
        assert ours == theirs
    setting = merged.runs["setting"][0].as_py()
    assert "Stopped by" in sweep.explain(out, "haverly1", setting)


def test_a_file_of_the_users_is_never_overwritten_by_one_of_that_name(out, tmp_path):
    model = "import engine\nbuild = lambda size: engine.load('builtin:hs6')"
    family = {"model": f"{write(tmp_path / 'plant.py', model)}:build", "arguments": {"size": [1]}}
    write(out / "instances.parquet", "mine")
    with pytest.warns(Notice, match="1 file is moved"):
        sweep.run({"family": [family]}, out, workers=0)
    assert [file.read_text() for file in out.glob("set-aside/*/*")] == ["mine"]
    assert pq.read_table(out / "instances.parquet")["size"].drop_null().to_pylist() == [1]


def test_a_backup_that_is_one_commit_old_costs_no_file(out, tmp_path, monkeypatch, cli):
    spec, backup = {"models": "builtin:hs6"}, tmp_path / "backup"
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_execute", lambda *_: [shutil.copytree(out, backup)])
        sweep.run(spec, out, workers=0)
    sweep.run(spec, out, workers=0)
    shutil.copytree(backup, out, dirs_exist_ok=True)
    with pytest.warns(Notice, match="3 files are moved"):
        assert sweep.run({"models": "builtin:hs7"}, out, workers=0).runs.num_rows == 21
    (aside,) = out.glob("set-aside/*/runs/*")
    assert pq.read_table(aside)["model"].to_pylist() == ["hs6"]


def test_a_later_state_copied_over_an_earlier_one_is_whole(out, tmp_path, cli):
    home = shutil.copytree(out, tmp_path / "home")
    sweep.run({"models": "builtin:hs6"}, out, workers=0)
    shutil.copytree(out, home, dirs_exist_ok=True)
    assert "complete\n21 of 21" in cli("status", home).out and cli("diff", out, home).code == 0
