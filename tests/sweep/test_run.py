"""Sweeps in this process: what they store, and how they resume."""

import json

import duckdb
import pyarrow.parquet as pq
import pytest

import engine
import sweep
from engine import InputError, Notice
from engine.controls import ORDINARY_CONTROLS
from engine.convergence.stops import MEANINGS
from sweep.store.folder import Folder
from sweep.store.lock import locked
from sweep.store.schema import RUNS, TRACES
from tests.engine.nl_writer import nl, sample
from tests.snapshots import commit_versions, manifest_of
from tests.support import ROOT, assert_same_results, dataset, write

SPEC = {
    "models": ["builtin:hs5", "builtin:haverly1", "builtin:hs71"],
    "fixed": {"iterlimit": 30},
    "grid": {
        "acceleration": [True, False],
        "validationtarget_k": [1e-7, 1e-1],
        "mtol_a": ["auto", 1e-2],
        "wcount": [0, 2],
    },
}


def run(spec, out, **options):
    return sweep.run(spec, out, workers=0, **options)


def test_every_run_equals_a_solve_with_its_controls(tmp_path, cli):
    results = run(SPEC, tmp_path)
    assert results.runs.num_rows == 3 * 16
    assert len(set(results.runs["stop"].to_pylist())) >= 4
    for row in results.runs.to_pylist():
        assignments = [
            word for name in ORDINARY_CONTROLS for word in ("--set", f"{name}={row[name]}")
        ]
        alone = json.loads(cli("solve", f"builtin:{row['model']}", "--json", *assignments).out)
        scalars = {
            name: value for name, value in alone.items() if not isinstance(value, list | dict)
        }
        scalars.pop("conflict", None)  # only a single solve looks for one
        assert scalars.pop("message").startswith(MEANINGS[row["stop"]])
        assert {name: row[name] for name in scalars} | {"seconds": 0} == scalars | {"seconds": 0}
        assert results.point(row["model"], row["setting"]).tolist() == alone["x"]
        assert results.duals(row["model"], row["setting"][:8]).tolist() == alone["duals"]


def test_sharing_changes_nothing_even_with_labels_and_a_callback(tmp_path):
    test = write(
        tmp_path / "tests.py",
        "def strict(state):\n    return 12 if state.code > 5 else -(state.iteration < 3)",
    )
    spec = SPEC | {"labels": True, "callback": f"{test}:strict"}
    run(spec, tmp_path / "shared")
    run(spec, tmp_path / "alone", share=False)
    assert_same_results(tmp_path / "shared", tmp_path / "alone")
    assert min(dataset(tmp_path / "shared", "runs")["iterations"].to_pylist()) >= 3


def test_a_path_with_too_many_settings_is_split_to_the_same_result(tmp_path, monkeypatch):
    spec = {"models": "builtin:hs71", "grid": {"validationtarget_k": {"log": [1e-9, 1], "n": 120}}}
    run(spec, tmp_path / "whole")
    monkeypatch.setattr("sweep.execution.schedule.MOST_SETTINGS", 50)
    run(spec, tmp_path / "split")
    assert_same_results(tmp_path / "whole", tmp_path / "split")
    whole, split = (sweep.load(tmp_path / each).read("points") for each in ("whole", "split"))
    assert split == whole


def test_the_datasets_are_plain_parquet_and_agree_with_each_other(tmp_path):
    run(SPEC, tmp_path)
    assert pq.read_table(tmp_path / "runs").column_names == RUNS.names
    assert pq.read_table(tmp_path / "traces").column_names == TRACES.names
    assert str(pq.read_table(tmp_path / "runs")["setting"].type) == "string"
    [(matching,)] = duckdb.sql(
        f"""select count(*) from '{tmp_path}/runs/*.parquet' r
        join '{tmp_path}/traces/*.parquet' t using (model, setting)
        join (select model, setting, count(*) n from '{tmp_path}/traces/*.parquet' group by all) c
            using (model, setting)
        where t.iteration = r.returned_iteration and t.objective = r.objective
        and t.status = r.status and c.n = r.iterations"""
    ).fetchall()
    assert matching == 48


def test_without_traces_only_runs_and_points_are_kept(tmp_path):
    results = run(SPEC | {"traces": "none"}, tmp_path / "none")
    assert not (tmp_path / "none" / "traces").exists()
    assert results.traces.num_rows == 0
    run(SPEC, tmp_path / "all")
    assert dataset(tmp_path / "none", "runs") == dataset(tmp_path / "all", "runs")


def test_extending_computes_only_what_is_new(tmp_path):
    run(
        SPEC | {"models": SPEC["models"][:2], "grid": SPEC["grid"] | {"wcount": [0]}},
        tmp_path / "grown",
    )
    first = {file: file.read_bytes() for file in (tmp_path / "grown").rglob("*.parquet")}
    run(SPEC, tmp_path / "grown")
    second = sorted((tmp_path / "grown").rglob("*.parquet"))
    run(SPEC, tmp_path / "grown")
    assert sorted((tmp_path / "grown").rglob("*.parquet")) == second
    assert all(file.read_bytes() == content for file, content in first.items())
    run(SPEC, tmp_path / "whole")
    assert_same_results(tmp_path / "grown", tmp_path / "whole")


def test_results_made_another_way_are_never_mixed_in(tmp_path):
    model, out = write(tmp_path / "m.nl", sample().decode()), tmp_path / "out"
    spec = {"models": str(model)}
    run(spec, out)
    for change, cause in (({"traces": "none"}, "`traces`"), ({"labels": True}, "`labels`")):
        with pytest.raises(InputError, match=f"{cause}.* has changed"):
            run(spec | change, out)
    model.write_bytes(nl("v0"))
    with pytest.raises(InputError, match="model m has changed"):
        run(spec, out)
    commit_versions(out, highspy="0.1")
    with pytest.raises(InputError, match=r"the engine has changed \(highspy 0.1 -> "):
        run({"models": "builtin:hs6"}, out)
    assert sweep.load(out).runs.num_rows == 1


def test_a_folder_that_is_foreign_busy_or_unwritable_is_refused(tmp_path, cli):
    thesis = write(tmp_path / "mine" / "thesis.tex", "years of work")
    with pytest.raises(InputError, match="not empty, and not a sweep"):
        run(SPEC, thesis.parent)
    assert list(thesis.parent.iterdir()) == [thesis]
    with pytest.raises(InputError, match=r"thesis\.tex/out: "):
        run(SPEC, thesis / "out")
    run(SPEC, tmp_path / "out")
    with locked(Folder(tmp_path / "out")):
        assert "running" in cli("status", tmp_path / "out").out
        with pytest.raises(InputError, match="another sweep is writing"):
            run(SPEC, tmp_path / "out")
    assert "complete\n48 of 48 runs" in cli("status", tmp_path / "out").out


def test_a_model_that_raises_is_marked_and_retried_once_it_is_mended(tmp_path, cli):
    plant = write(tmp_path / "plant.py", "def build():\n    raise KeyError('no data')")
    spec = write(
        tmp_path / "spec.toml",
        'models = ["builtin:hs6", "plant.py:build"]\n[grid]\nxcount = [2, 3]',
    )
    failed = cli("run", spec, "--out", tmp_path / "out", "--workers", 0)
    assert failed.code == 1
    assert "plant.py: line 2: KeyError: 'no data'" in failed.err
    assert dataset(tmp_path / "out", "runs")["stop"].to_pylist() == ["strict"] * 2 + ["failed"] * 2
    plant.write_text("import engine\ndef build():\n    return engine.load('builtin:hs71')")
    mended = cli("run", spec, "--out", tmp_path / "out", "--workers", 0)
    assert (mended.code, mended.err.split("\n")[0]) == (
        0,
        "2 runs to do on 1 path (2 were done before)",
    )
    assert dataset(tmp_path / "out", "runs")["converged"].to_pylist() == [True] * 4
    assert (
        sweep.load(tmp_path / "out")
        .point("build", dataset(tmp_path / "out", "runs")["setting"][0].as_py())
        .tolist()
        == engine.solve("builtin:hs71", xcount=2).x.tolist()
    )


def test_the_closing_table_names_the_best_setting_and_the_idle_axes(tmp_path, cli):
    spec = (
        'models = ["builtin:hs1", "builtin:hs71"]\n[grid]\niterlimit = [2, 100]\nctol = [1e-3, 1]'
    )
    out = cli(
        "run", write(tmp_path / "spec.toml", spec), "--out", tmp_path / "out", "--workers", 0
    ).out
    assert "iterlimit=100" in next(line for line in out.split("\n") if line.startswith("   1"))
    assert "Changed some run: iterlimit.\nChanged nothing: ctol." in out


def test_a_dry_run_counts_and_writes_nothing(tmp_path, cli):
    spec = 'models = ["builtin:haverly*"]\n[grid]\nsbstart = [0, 8]\n'
    spec += "ctol = { log = [1e-9, 1], n = 100000 }"
    out = cli(
        "run", write(tmp_path / "spec.toml", spec), "--out", tmp_path / "out", "--dry-run"
    ).out
    assert "To do: 600,000 runs on 6 paths\nDisk: about" in out
    assert not (tmp_path / "out").exists()


def test_the_manifest_does_not_grow_with_the_specs_and_none_is_lost(tmp_path):
    out, sizes = tmp_path / "out", []
    texts = [f'models = "builtin:hs5"\nfixed.xcount = {n}\n#{"." * 999}' for n in range(2, 8)]
    for text in [*texts, texts[0], texts[1]]:
        run(write(tmp_path / "spec.toml", text), out)
        sizes.append((out / "manifest.json").stat().st_size)
    assert max(sizes) - min(sizes) < 20 and len(list(out.glob("snapshots/*"))) == 1
    assert manifest_of(out)["specs"] == [texts[1]]
    assert sorted(file.read_text() for file in out.glob("copies/*/spec.toml")) == texts


def test_the_manifest_keeps_its_released_keys(tmp_path):
    run({"models": "builtin:hs5"}, tmp_path)
    released = manifest_of(ROOT / "tests" / "stored" / "format-6" / "results")
    assert released.keys() <= manifest_of(tmp_path).keys()


def test_results_that_were_opened_before_a_refresh_say_so_and_read_the_new_runs(tmp_path):
    early = run({"models": {"plant": "builtin:hs5"}}, tmp_path)
    assert early.runs.num_rows == 1
    late = sweep.run({"models": {"plant": "builtin:hs6"}}, tmp_path, workers=0, refresh=True)
    with pytest.warns(Notice, match="has changed since it was opened"):
        assert early.traces == late.traces
    assert early.runs == late.runs


def test_a_callback_that_raises_fails_only_the_settings_for_which_it_does(tmp_path):
    def picky(state):
        if (
            state.iteration == 2
            and state.code in (2, 4)
            and abs(state.actual - state.assumed) > 0.01
        ):
            raise ValueError("too loose")
        return 0

    grid = {"preset": ["textbook"], "atol_a": [1e-8, 1e-5, 1e-3, 1, 10]}
    spec = {"models": "builtin:hs71", "labels": True, "grid": grid}
    for share in (True, False):
        results = sweep.run(spec, tmp_path / str(share), callback=picky, workers=0, share=share)
        failed = [run["atol_a"] for run in results.runs.to_pylist() if run["stop"] == "failed"]
        assert sorted(failed) == [1, 10]
    assert_same_results(tmp_path / "True", tmp_path / "False")
