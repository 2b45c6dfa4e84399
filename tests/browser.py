"""Open a report in Chromium, and read what it has drawn."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

TEXT_OUT_OF_PLACE = """[...document.querySelectorAll(".plot")].flatMap((plot) => {
  const kinds = ".role-legend-label, [class*=role-title], .role-axis-title, .role-mark";
  const texts = [...plot.querySelectorAll(`:is(${kinds}) > text`)];
  const [frame, ...boxes] = [plot, ...texts].map((each) => each.getBoundingClientRect());
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom - 1 && b.top < a.bottom - 1;
  const inside = (a) => a.left >= frame.left && a.right <= frame.right && a.bottom <= frame.bottom;
  const wrong = (box) => !inside(box) || boxes.some((other) => other !== box && meet(box, other));
  return texts.filter((_, at) => wrong(boxes[at])).map((each) => `${plot.id}: ${each.textContent}`);
})"""
_ALL_DRAWN = """() => [...document.querySelectorAll(".plot")].every((plot) => {
  const choice = plot.closest("section").querySelector("select")?.selectedIndex;
  return plot.dataset.drawn === `${plot.clientWidth} ${choice}`;
})"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[*quiet, "--disable-gpu"])


@contextmanager
def opened(browser, file, width=1200):
    """The page, which may neither ask for anything nor complain."""
    address, trouble = Path(file).as_uri(), []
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
    while not (trouble or page.evaluate(_ALL_DRAWN)):
        page.wait_for_timeout(100)
    assert not trouble, trouble
    yield page
    page.close()
    assert not trouble, trouble


def settle(page):
    """Wait until every plot has been drawn for its present width and choice."""
    page.wait_for_function(_ALL_DRAWN)


def pick(page, picker, **option):
    page.select_option(f"#{picker}", **option)
    settle(page)


def downloaded(page, kind, name):
    with page.expect_download() as download:
        page.click(f"[data-save={kind}][data-name={name}]")
    return Path(download.value.path()).read_text(encoding="utf-8")


def assert_drawn(page, plots):
    assert [plot for plot in plots if not page.locator(f"#{plot} .role-mark path").count()] == []


def texts(page, selector):
    """The texts of a figure, each with its lines joined. Vega hides labels that would overlap."""
    lines = "[...text.childNodes].map((line) => line.textContent).join(' ')"
    shown = page.locator(f"{selector} text:not([opacity='0'])")
    return shown.evaluate_all(f"(all) => all.map((text) => {lines})")


def rows_of(page, selector):
    """The row of data behind each of these marks."""
    return page.locator(selector).evaluate_all("(all) => all.map((mark) => mark.__data__.datum)")
