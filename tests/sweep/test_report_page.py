"""What a reader does with the page, in a real browser, on a phone's screen and on a wide one."""

import re
import shlex
import shutil
import subprocess
from contextlib import chdir
from xml.etree import ElementTree

import pytest

import sweep
from engine.convergence.names import STATUS_MEANINGS
from tests.browser import (
    TEXT_OUT_OF_PLACE,
    chromium,
    downloaded,
    needs_chromium,
    opened,
    pick,
    rows_of,
    settle,
    texts,
)

pytestmark = needs_chromium

LONG = "a_model_with_a_long_name(size=1000,seed=123456789)"
MODELS = {name: f"builtin:{name}" for name in ("hs1", "hs5", "hs6", "hs7", "hs38")}
SPEC = {
    "models": MODELS | {LONG: "builtin:hs71"},
    "preset": "textbook",
    "fixed": {"iterlimit": 40},
    "grid": {"acceleration": [True], "validationtarget_k": [1e-6, 1e-4]},
    "calibrate": {"budget": 0.5, "rounds": 0, "folds": 0},
}
POINTS = "#convergence .role-mark.mark-symbol path"


@pytest.fixture(scope="module")
def tuning(tmp_path_factory):
    """It is named by a relative path, and its tuned setting has another path than the defaults."""
    with chdir(home := tmp_path_factory.mktemp("home")):
        found = sweep.calibrate(SPEC, "my tuning", workers=0)
        sweep.report("my tuning")
    assert "acceleration" in found.tuned.changes
    return home / "my tuning", found


@pytest.fixture(scope="module", params=[360, 1400])
def page(request, tuning):
    with chromium() as browser, opened(browser, tuning[0] / "report.html", request.param) as page:
        yield page


def objectives(page):
    return {row["objective"] for row in rows_of(page, POINTS) if row["y"] == row["objective"]}


def test_nothing_is_wider_than_the_screen_or_written_over(page):
    pick(page, "model", label=LONG)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(TEXT_OUT_OF_PLACE) == []


def test_plots_follow_the_window_after_another_model_is_picked(page):
    pick(page, "model", label="hs5")
    size, plot = page.viewport_size, page.locator("#convergence svg")
    for width in (700, size["width"]):
        page.set_viewport_size(size | {"width": width})
        settle(page)
        box = plot.bounding_box()
        assert box["width"] == min(width - 40, 1120) and 400 < box["height"] < 900
        assert 1 <= box["width"] / int(plot.get_attribute("width")) < 1.3
    assert texts(page, "#convergence .role-title-text") == ["hs5"]


def test_the_picker_and_the_plot_agree_after_going_back(page):
    drawn = {}
    for name in ("hs7", "hs38"):
        pick(page, "model", label=name)
        drawn[name] = objectives(page)
    assert drawn["hs7"] != drawn["hs38"]
    first = page.inner_text("#model option[selected]")
    pick(page, "model", label=first)
    drawn[first] = objectives(page)
    pick(page, "model", label="hs7" if first != "hs7" else "hs38")
    page.goto("data:text/html,elsewhere")
    page.go_back()
    settle(page)
    assert objectives(page) == drawn[page.input_value("#model")]


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_print_has_whole_tables_and_figures(page, tmp_path):
    pick(page, "model", label="hs38")
    margin = dict.fromkeys(("top", "right", "bottom", "left"), "15mm")
    page.pdf(path=tmp_path / "page.pdf", format="A4", margin=margin)
    sheets = subprocess.check_output(["pdftotext", "-raw", tmp_path / "page.pdf", "-"], text=True)
    sheets = ["".join(sheet.split()) for sheet in sheets.split("\f")]
    rows = page.locator("tbody tr").all_text_contents()
    figures = page.locator(".plot").evaluate_all("(all) => all.map((plot) => plot.id)")
    for whole in [*rows, *("".join(texts(page, f"#{name}")) for name in figures)]:
        assert any("".join(whole.split()) in sheet for sheet in sheets), whole


def test_both_stops_are_marked_where_the_paths_differ(page, tuning):
    folder, found = tuning
    pick(page, "model", label="hs1")
    stops = {}
    for name in ("tuned", "defaults"):
        runs = sweep.load(folder).read("runs", model="hs1", setting=found.contender(name).setting)
        stops[name] = runs["iterations"][0].as_py()
        assert f"{name}: stop at {stops[name]}" in texts(page, "#convergence")
        own = [
            row["iteration"] for row in rows_of(page, POINTS) if row["name"] == f"path of {name}"
        ]
        assert max(own) >= stops[name]
    assert stops["tuned"] != stops["defaults"]


def test_a_saved_plot_names_its_model_and_has_a_key(page):
    pick(page, "model", label="hs6")
    svg = ElementTree.fromstring(downloaded(page, "svg", "convergence"))
    assert {"hs6", "path of tuned", "path of defaults", "kkt"} <= set(svg.itertext())
    reasons = {row.get("reason") for row in rows_of(page, "#convergence .mark-rect.role-mark path")}
    assert set() < reasons - {None} <= set(svg.itertext())


def test_a_table_sorts_by_keyboard(page):
    page.focus("#models .scroll")
    page.keyboard.press("Tab")
    for key, is_reversed in (("Enter", False), ("Space", True)):
        page.keyboard.press(key)
        names = page.locator("#models td:first-child").all_inner_texts()
        assert names == sorted(SPEC["models"], reverse=is_reversed)


def test_a_copied_explain_command_works_from_another_folder(page, tmp_path, monkeypatch, cli):
    page.click(f"#models tr:has-text('{LONG}') td:last-child")
    program, *words = shlex.split(page.evaluate("getSelection().toString()"))
    monkeypatch.chdir(tmp_path)
    explained = cli(*words)
    assert (program, explained.code) == ("slp-sweep", 0) and LONG in explained.out


def test_the_page_says_what_each_status_means(page):
    shown = page.inner_text("section:has(#convergence)")
    for status, meaning in STATUS_MEANINGS.items():
        assert re.search(rf"\({status}\)\s+{meaning}", shown)
