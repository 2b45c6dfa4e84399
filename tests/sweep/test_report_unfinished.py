"""A folder that lacks runs says so first, and compares only what no setting or model lacks."""

import html
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc
import pytest

import sweep
from engine import Notice
from sweep.execution.runner import run_spec
from sweep.store.reader import Reader
from tests.snapshots import commit_keys
from tests.support import write
from tests.sweep.test_status import GRID, LOOSE, MODEL, SPEC, writing

STRICT = pc.field("validationtarget_k") == 1e-8


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    sweep.run(SPEC, folder := tmp_path_factory.mktemp("whole"), workers=0)
    return folder


def page_of(folder):
    return Path(sweep.report(folder)).read_text(encoding="utf-8")


def opening(page):
    return html.unescape(re.sub("<.*?>", "", page.partition("<body>")[2])).strip()


def comparisons(folder):
    """The tables and figures of the page, and the notebook's tables."""
    page = page_of(folder)
    figures = json.loads(re.search(r'id="figures"[^>]*>(.*?)</script>', page)[1])
    notebook = sweep.load(folder)._repr_html_()
    return re.findall(r"(?s)<table>.*?</table>", page + notebook), figures


@pytest.mark.parametrize(
    ("stored", "count", "scope", "block"),
    [
        (
            (MODEL != "hs1") | LOOSE,
            28,
            "12 settings on the same 2 of 3 models",
            {"models": ["builtin:hs71", "builtin:haverly1"]},
        ),
        (
            ((MODEL != "hs71") & ~STRICT) | ((MODEL == "hs71") & STRICT),
            20,
            "8 of 12 settings on the same 2 of 3 models",
            {
                "models": ["builtin:hs1", "builtin:haverly1"],
                "grid": GRID | {"validationtarget_k": [1e-3, 1]},
            },
        ),
    ],
)
def test_an_unfinished_sweep_shows_just_what_a_sweep_of_the_shared_runs_would(
    whole, tmp_path, cli, stored, count, scope, block
):
    with writing(whole, out := tmp_path / "out") as commit:
        commit(sweep.load(whole).runs.filter(stored))
    lead = f"Unfinished: {out} has {count} of its 36 runs."
    assert cli("report", out).out.splitlines() == [lead, str(out / "report.html")]
    page, notebook = page_of(out), sweep.load(out)._repr_html_()
    assert opening(page).startswith(lead) and f">{lead}</h1>" in page
    assert notebook.startswith(f"<p>{lead}</p>")
    assert scope in page and scope in notebook
    assert "Left out" not in page + notebook

    sweep.run(SPEC | block, tmp_path / "block", workers=0)
    assert comparisons(out) == comparisons(tmp_path / "block")
    assert "nfinished" not in page_of(tmp_path / "block") + cli("report", whole).out


def test_a_sweep_that_has_lost_a_part_is_unfinished(whole, tmp_path):
    runs = sweep.load(whole).runs
    with writing(whole, out := tmp_path / "out") as commit:
        commit(runs.filter((MODEL != "hs1") | LOOSE))
        part = commit(runs.filter((MODEL == "hs1") & ~LOOSE))
    (file,) = out.glob(f"{part}*")
    file.unlink()
    with pytest.warns(Notice):
        page = page_of(out)
    assert opening(page).startswith(f"Unfinished: {out} has 28 of its 36 runs.")
    assert "converges on 2 of 2 models" in page


def test_the_ranking_that_ends_a_run_is_on_shared_runs_too(tmp_path, cli, monkeypatch):
    def losing_a_part(spec, out, *arguments, **keywords):
        for models in (spec.models[:1], spec.models):
            run_spec(replace(spec, models=models), out, *arguments, **keywords)
        min((tmp_path / "out" / "runs").iterdir()).unlink()

    monkeypatch.setattr("sweep.execution.runner.run_spec", losing_a_part)
    spec = write(tmp_path / "s.toml", 'models = "builtin:hs[56]"\n[grid]\nxcount = [2, 3]')
    ending = cli("run", spec, "--out", tmp_path / "out", "--workers", 0)
    assert ending.code == 1 and re.match("Unfinished: .* has 2 of its 4 runs", ending.out)
    assert "2 settings on the same 1 of 2 models" in ending.out


def test_failures_outside_the_shared_runs_are_still_listed(tmp_path):
    models = {"good": "builtin:hs71", "bad": lambda: 1 / 0}
    runs = sweep.run(SPEC, tmp_path / "whole", models=models, workers=0).runs
    with writing(tmp_path / "whole", out := tmp_path / "out") as commit:
        commit(runs.filter((MODEL == "good") | LOOSE))
    page = page_of(out)
    assert "on the same 1 of 2 models" in page and "4 runs failed" in page
    assert "ZeroDivisionError" in sweep.load(out)._repr_html_()


def test_a_calibration_that_has_not_ended_or_has_lost_runs_is_unfinished(tmp_path):
    models = [*SPEC["models"], "builtin:hs5"]
    spec = {"models": models, "grid": {"validationtarget_k": [1e-6, 1]}}
    found = sweep.calibrate(spec, out := tmp_path / "out", workers=0)
    count = sweep.load(out).runs.num_rows
    lossy = shutil.copytree(out, tmp_path / "lossy")

    commit_keys(out, calibrating=True)
    page = page_of(out)
    assert opening(page).startswith(f"Unfinished: {out} has {count} of the {count} runs planned")
    assert sweep.load(out)._repr_html_().startswith("<p>Unfinished")

    (lossy / Reader(lossy).files("runs")[-1]).unlink()
    with pytest.warns(Notice):
        page = page_of(lossy)
    assert re.match(rf"Unfinished: \S+ has \d+ of its {count} runs", opening(page))
    assert found.finding[0] in opening(page) and 'id="held-out"' in page
    assert 'class="plot"' not in page and 'id="models"' not in page
