"""The report, in a real browser."""

import csv
import shutil
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright

import sweep
from tests.engine.nl_writer import sample
from tests.support import write

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

HOSTILE = ["<script>alert(1)<\N{DIVISION SLASH}script>", "<img src=x onerror=alert(1)>", "=1+1"]
SPEC = {
    "models": ["builtin:haverly*", "builtin:hs?"],
    "grid": {"validationtarget_k": [1e-7, 1e-3, 10], "mtol_a": ["auto", 1e-2, 1], "xcount": [2, 5]},
}
PLOTS = ["performance", "data", "trade-off", "heat-work", "heat-error", "stops", "convergence"]
TEXT_OUT_OF_PLACE = """[...document.querySelectorAll(".plot")].flatMap((plot) => {
  const texts = [...plot.querySelectorAll(".legendtext, .annotation-text, text[class$=title]")];
  const [frame, ...boxes] = [plot, ...texts].map((each) => each.getBoundingClientRect());
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const inside = (a) => a.left >= frame.left && a.right <= frame.right && a.bottom <= frame.bottom;
  const wrong = (box) => !inside(box) || boxes.some((other) => other !== box && meet(box, other));
  return texts.filter((_, at) => wrong(boxes[at])).map((each) => `${plot.id}: ${each.textContent}`);
})"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[*quiet, "--disable-gpu"])


@contextmanager
def opened(browser, folder, width=1200):
    """The page, which may neither ask for anything nor complain."""
    address, trouble = Path(sweep.report(folder)).as_uri(), []
    page = browser.new_page(viewport={"width": width, "height": 900})
    page.set_default_timeout(300_000)  # drawing takes many seconds on a core that is shared
    page.on(
        "request",
        lambda asked: (
            asked.url == address
            or asked.url.startswith(("data:", "blob:"))
            or trouble.append(asked.url)
        ),
    )
    page.on(
        "console",
        lambda message: message.type in ("error", "warning") and trouble.append(message.text),
    )
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.goto(address)
    yield page
    page.close()
    assert trouble == []


def downloaded(page, selector):
    with page.expect_download() as download:
        page.click(selector)
    return Path(download.value.path()).read_text(encoding="utf-8")


def assert_drawn(page, plots):
    for plot in plots:
        page.wait_for_selector(f"#{plot} .main-svg :is(.trace, .hm)", state="attached")


def test_a_sweeps_report_draws_everything_and_its_controls_work(browser, tmp_path):
    for name in HOSTILE:
        write(tmp_path / "models" / f"{name}.nl", sample().decode())
    write(
        tmp_path / "=2+2.py",
        "def broken():\n    raise ValueError('</script><script>alert(2)</script>')",
    )
    models = [*SPEC["models"], str(tmp_path / "models"), f"{tmp_path}/=2+2.py:broken"]
    results = sweep.run(SPEC | {"models": models, "labels": True}, tmp_path / "out", workers=0)
    with opened(browser, tmp_path / "out") as page:
        assert page.inner_text("h1").startswith(
            "The best of 18 settings is accurate on 10 of 11 models"
        )
        assert_drawn(page, PLOTS)
        assert set(HOSTILE) < set(page.locator("#model option").all_inner_texts())

        page.select_option("#model", label="hs1")
        longest = max(
            run["iterations"] for run in results.runs.to_pylist() if run["model"] == "hs1"
        )
        assert page.evaluate("convergence.data[0].x.length") == longest
        assert (
            page.evaluate("convergence.data.slice(4).flatMap(bar => bar.y).reduce((a, b) => a + b)")
            == 18
        )
        page.select_option("#pair", index=2)
        assert (
            page.locator("#heat-work .xtitle").text_content()
            == page.input_value("#pair").split(" × ")[0]
        )

        assert ElementTree.fromstring(downloaded(page, "[data-svg=convergence]")).tag.endswith(
            "svg"
        )
        page.click("#settings th:has-text('iterations')")
        rows = list(csv.DictReader(downloaded(page, "[data-csv=settings]").splitlines()))
        work = [float(row["iterations"]) for row in rows]
        assert work == sorted(work) and len(work) < 18
        assert sum(1 + int(row["twins"]) for row in rows) == 18
        (failure,) = csv.DictReader(downloaded(page, "[data-csv=failures]").splitlines())
        assert failure["model"] == "'=2+2:broken"
        assert failure["error"].endswith("</script><script>alert(2)</script>")


def test_solvers_are_drawn_side_by_side_under_their_names_as_text(browser, tmp_path):
    def idle(problem):
        yield problem.start

    solvers = {"slp": "slp", "ipopt": "ipopt", "<b>idle</b> & co": idle}
    spec = SPEC | {"grid": {"xcount": [2, 5], "mtol_a": ["auto", 1], "ownstop": [False, True]}}
    sweep.run(spec, tmp_path, solver=solvers, workers=0)
    with opened(browser, tmp_path) as page:
        assert page.inner_text("h1").startswith("Models solved, of 7: 7 by slp; 7 by ipopt;")
        assert_drawn(page, [*PLOTS, "time", "quality"])
        rows = list(csv.DictReader(downloaded(page, "[data-csv=solvers]").splitlines()))
        names = [row["solver"] for row in rows]
        assert names == ["slp", *(n + own for n in list(solvers)[1:] for own in ("", ", own stop"))]
        assert [row["solved"] for row in rows] == ["7", "7", "7", "0", "0"]
        legend = " = ".join(page.locator("#performance .legendtext").all_text_contents())
        assert legend.split(" = ") == names
        assert page.locator("#model option").count() == 7 * 3
        page.select_option("#model", label="hs5, <b>idle</b> & co")
        assert page.evaluate("convergence.data[0].x") == [1]
        assert page.evaluate(TEXT_OUT_OF_PLACE) == []


def test_a_calibrations_report_opens_with_its_finding(browser, tmp_path):
    found = sweep.calibrate(SPEC, tmp_path, workers=0)
    with opened(browser, tmp_path) as page:
        assert page.inner_text("h1") == found.finding[0]
        assert_drawn(page, PLOTS)
        assert_drawn(page, ["trade-off-held-out"])
        assert page.evaluate("convergence.data[0].x.length") > 1
        drawn = page.evaluate("document.getElementById('trade-off-held-out').data.map(t => t.name)")
        assert {"settings", "classic", "tight"} <= {*drawn}
        assert page.locator("#models tbody tr").count() == len(found.training + found.held_out)
        assert "slp-sweep explain" in page.inner_text("#models")

        rows = list(csv.DictReader(downloaded(page, "[data-csv=held-out]").splitlines()))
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
    with opened(browser, tmp_path, width) as page:
        assert_drawn(page, [*PLOTS, "quality"])
        assert "objective lost" in page.inner_text("#settings")
        legend = page.evaluate("data.data.filter(trace => trace.showlegend !== false)")
        assert len(legend) > 1 and max(len(each["name"]) for each in legend) < 30
        assert len({each["line"]["dash"] for each in legend}) == len(legend)
        assert len({each["marker"]["symbol"] for each in legend}) == len(legend)
        cells = set(page.locator("#heat-error .heatmap-label text").all_text_contents())
        assert {"–", "0%"} <= cells
        assert page.evaluate(TEXT_OUT_OF_PLACE) == []
        scrolls = page.evaluate("(box => box.scrollWidth > box.clientWidth)(settings.children[2])")
        assert scrolls == (width == 700) == ("sideways" in page.inner_text("#settings"))


def test_one_setting_without_traces_says_what_it_cannot_show(browser, tmp_path):
    sweep.run({"models": "builtin:hs6", "traces": "none"}, tmp_path, workers=0)
    with opened(browser, tmp_path) as page:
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
    with opened(browser, tmp_path / "out") as page:
        assert_drawn(page, ["performance", "heat-work", "convergence"])
        assert all(text in page.inner_text("#heat-work") for text in HOSTILE)
