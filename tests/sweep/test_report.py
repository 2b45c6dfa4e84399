"""The report, in a real browser."""

import csv
from xml.etree import ElementTree

import pytest

import sweep
from tests.browser import (
    TEXT_OUT_OF_PLACE,
    assert_drawn,
    chromium,
    downloaded,
    needs_chromium,
    opened,
    pick,
    rows_of,
    texts,
)
from tests.engine.nl_writer import sample
from tests.support import write

pytestmark = needs_chromium

HOSTILE = ["<script>alert(1)<\N{DIVISION SLASH}script>", "<img src=x onerror=alert(1)>", "=1+1"]
SPEC = {
    "models": ["builtin:haverly*", "builtin:hs?"],
    "grid": {"validationtarget_k": [1e-7, 1e-3, 10], "mtol_a": ["auto", 1e-2, 1], "xcount": [2, 5]},
}
PLOTS = ["performance", "data", "trade-off", "heat-work", "heat-error", "stops", "convergence"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def test_a_sweeps_report_draws_everything_and_its_controls_work(browser, tmp_path):
    for name in HOSTILE:
        write(tmp_path / "models" / f"{name}.nl", sample().decode())
    write(
        tmp_path / "=2+2.py",
        "def broken():\n    raise ValueError('</script><script>alert(2)</script>')",
    )
    models = [*SPEC["models"], str(tmp_path / "models"), f"{tmp_path}/=2+2.py:broken"]
    results = sweep.run(SPEC | {"models": models, "labels": True}, tmp_path / "out", workers=0)
    with opened(browser, sweep.report(tmp_path / "out")) as page:
        assert page.inner_text("h1").startswith(
            "The best of 18 settings is accurate on 10 of 11 models"
        )
        assert_drawn(page, PLOTS)
        assert set(HOSTILE) < set(page.locator("#model option").all_inner_texts())

        pick(page, "model", label="hs1")
        longest = max(
            run["iterations"] for run in results.runs.to_pylist() if run["model"] == "hs1"
        )
        points = rows_of(page, "#convergence .role-mark.mark-symbol path")
        assert [each["iteration"] for each in points] == [*range(1, longest + 1)] * 3
        bars = rows_of(page, "#convergence .role-mark.mark-rect path")
        assert sum(each.get("settings", 0) for each in bars) == 18
        pick(page, "pair", index=2)
        assert texts(page, "#heat-work .role-axis-title") == page.input_value("#pair").split(" × ")

        assert ElementTree.fromstring(downloaded(page, "svg", "convergence")).tag.endswith("svg")
        page.click("#settings th:has-text('iterations')")
        rows = list(csv.DictReader(downloaded(page, "csv", "settings").splitlines()))
        work = [float(row["iterations"]) for row in rows]
        assert work == sorted(work) and len(work) < 18
        assert sum(1 + int(row["twins"]) for row in rows) == 18
        (failure,) = csv.DictReader(downloaded(page, "csv", "failures").splitlines())
        assert failure["model"] == "'=2+2:broken"
        assert failure["error"].endswith("</script><script>alert(2)</script>")


def test_solvers_are_drawn_side_by_side_under_their_names_as_text(browser, tmp_path):
    def idle(problem):
        yield problem.start

    solvers = {"slp": "slp", "ipopt": "ipopt", "<b>idle</b> & co": idle}
    spec = SPEC | {"grid": {"xcount": [2, 5], "mtol_a": ["auto", 1], "ownstop": [False, True]}}
    sweep.run(spec, tmp_path, solver=solvers, workers=0)
    with opened(browser, sweep.report(tmp_path)) as page:
        assert page.inner_text("h1").startswith("Models solved, of 7: 7 by slp; 7 by ipopt;")
        assert_drawn(page, [*PLOTS, "time", "quality"])
        rows = list(csv.DictReader(downloaded(page, "csv", "solvers").splitlines()))
        names = [row["solver"] for row in rows]
        assert names == ["slp", *(n + own for n in list(solvers)[1:] for own in ("", ", own stop"))]
        assert [row["solved"] for row in rows] == ["7", "7", "7", "0", "0"]
        legend = " = ".join(texts(page, "#performance .role-legend-label"))
        assert legend.split(" = ") == names
        assert page.locator("#model option").count() == 7 * 3
        pick(page, "model", label="hs5, <b>idle</b> & co")
        points = rows_of(page, "#convergence .role-mark.mark-symbol path")
        assert {each["iteration"] for each in points} == {1}
        assert page.evaluate(TEXT_OUT_OF_PLACE) == []


def test_a_calibrations_report_opens_with_its_finding(browser, tmp_path):
    found = sweep.calibrate(SPEC, tmp_path, workers=0)
    with opened(browser, sweep.report(tmp_path)) as page:
        assert page.inner_text("h1") == found.finding[0]
        assert_drawn(page, PLOTS)
        assert_drawn(page, ["trade-off-held-out"])
        points = rows_of(page, "#convergence .role-mark.mark-symbol path")
        assert max(each["iteration"] for each in points) > 1
        drawn = rows_of(page, "#trade-off-held-out .role-mark.mark-symbol path")
        assert {"settings", "classic", "tight"} <= {each["name"] for each in drawn}
        assert page.locator("#models tbody tr").count() == len(found.training + found.held_out)
        assert "slp-sweep explain" in page.inner_text("#models")

        rows = list(csv.DictReader(downloaded(page, "csv", "held-out").splitlines()))
        assert [row.pop("setting") for row in rows][-1] == "perfect rule"
        figures = [{name: float(cell) for name, cell in row.items() if cell} for row in rows]
        rate = found.contender("tuned").false_convergence
        assert figures[0]["false convergence high"] == rate.high
        assert figures[0]["false convergence of"] == rate.of
        assert "iterations high" not in figures[0], "too few groups"


@pytest.mark.parametrize("width", [1200, 700])
def test_a_reader_can_tell_everything_apart(browser, tmp_path, width):
    listed = [{"startseed": 2, "mtol_a": 0.5, "validationtarget_k": 5}]
    sweep.run(SPEC | {"setting": listed, "labels": True}, tmp_path, workers=0)
    with opened(browser, sweep.report(tmp_path), width) as page:
        assert_drawn(page, [*PLOTS, "quality"])
        assert "objective lost" in page.inner_text("#settings")
        legend = texts(page, "#data .role-legend-label")
        assert len(legend) > 1 and max(map(len, legend)) < 30
        for marks, look in ((".mark-line", "stroke-dasharray"), (".role-legend-symbol", "d")):
            drawn = page.locator(f"#data {marks} path").all()
            assert len({each.get_attribute(look) for each in drawn}) == len(legend)
        assert {"–", "0"} <= set(texts(page, "#heat-error .role-mark"))
        assert page.evaluate(TEXT_OUT_OF_PLACE) == []
        scrolls = page.evaluate("(box => box.scrollWidth > box.clientWidth)(settings.children[2])")
        assert scrolls == (width == 700) == ("sideways" in page.inner_text("#settings"))


def test_one_setting_without_traces_says_what_it_cannot_show(browser, tmp_path):
    sweep.run({"models": "builtin:hs6", "traces": "none"}, tmp_path, workers=0)
    with opened(browser, sweep.report(tmp_path)) as page:
        assert_drawn(page, ["performance", "stops"])
        assert "These plots need traces" in page.inner_text("body")


def test_options_are_drawn_as_text_beside_a_solver_without_iterates(browser, tmp_path):
    def iterate(problem, style="", steps=1):
        for _ in range(steps + len(style) % 2):
            yield problem.start

    answer = (
        "printf '<b>done\\n\\nOptions\\n3\\n1\\n1\\n0\\n0\\n0\\n2\\n2\\n0\\n0\\n' > problem.sol"
    )
    write(program := tmp_path / "solver", f"#!/bin/sh\n{answer}\n").chmod(0o755)
    spec = {"models": "builtin:hs5", "grid": {"mine.style": HOSTILE, "mine.steps": [1, 3]}}
    solvers = {"mine": iterate, "script": {"ampl": program}}
    sweep.run(spec, tmp_path / "out", solver=solvers, workers=0)
    with opened(browser, sweep.report(tmp_path / "out")) as page:
        assert_drawn(page, ["performance", "heat-work", "convergence"])
        labels = "".join(texts(page, "#heat-work")).replace(" ", "")
        assert all(text.replace(" ", "") in labels for text in HOSTILE)
