"""`report A B` and `report --compare X Y`."""

import csv
import re
import shlex

import pyarrow.compute as pc
import pytest

import sweep
from engine import InputError
from tests.browser import (
    TEXT_OUT_OF_PLACE,
    chromium,
    needs_chromium,
    opened,
    pick,
    rows_of,
    texts,
)
from tests.sweep.test_status import writing

MODELS = ["hs1", "hs5", "hs6", "hs71"]
SPEC = {"models": [f"builtin:{name}" for name in MODELS], "grid": {"xcount": [4, 5]}}
LIMIT = 5


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The second needs more iterations, and some of its runs reach their limit."""
    home = tmp_path_factory.mktemp("compared")
    sweep.run(SPEC, home / "old", workers=0)
    sweep.run(SPEC | {"fixed": {"iterlimit": LIMIT, "corrections": 0}}, home / "new", workers=0)
    return home / "old", home / "new"


@needs_chromium
def test_two_folders_are_drawn_against_each_other(folders, tmp_path, cli):
    old, new = folders
    pairs = list(zip(*(sweep.load(each).runs.to_pylist() for each in folders), strict=True))
    lost = sorted(a["model"] for a, b in pairs if a["converged"] and not b["converged"])
    assert 0 < len(lost) < len(pairs) and all(a["converged"] for a, _ in pairs)

    printed = cli("report", old, new, "--work", "iterations", "--export", tmp_path).out.splitlines()
    assert printed[0].endswith(f"0 gained, {len(lost)} lost.")
    assert printed[-1] == str(new / "comparison.html")
    assert not [*old.glob("*.html"), *new.glob("report.html")]
    figures = {each.stem for each in tmp_path.glob("figures/*")}
    assert figures == {"work", "performance", "data", "gains", "convergence"}
    with (tmp_path / "tables" / "gained-and-lost.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sorted(row["model"] for row in rows if row["change"] == "lost") == lost
    assert "iteration_limit" in cli(*shlex.split(rows[0]["to see why"])[1:]).out

    with chromium() as browser, opened(browser, printed[-1], 360) as page:
        points = rows_of(page, "#work .role-mark.mark-symbol path")
        assert sorted((each["x"], each["y"], each["name"]) for each in points) == sorted(
            (a["iterations"], b["iterations"], "both solve" if b["converged"] else "lost")
            for a, b in pairs
        )
        assert texts(page, "#work .role-axis-title") == ["iterations, old", "iterations, new"]
        assert texts(page, "#gains .role-mark") == [
            f"{8 - len(lost)}",
            f"{len(lost)} lost",
            "0 gained",
            "0",
        ]
        steps = rows_of(page, "#data .role-mark.mark-symbol path")
        shares = {n: max(each["y"] for each in steps if each["name"] == n) for n in ("old", "new")}
        assert shares == {"old": 1, "new": 1 - len(lost) / 8}
        assert page.input_value("#model") in lost

        pick(page, "model", label=lost[0])
        points = rows_of(page, "#convergence .role-mark.mark-symbol path")
        for folder in folders:
            setting = re.search(r"\w{16}", texts(page, "#convergence .role-title-subtitle")[0])[0]
            setting = next(
                pair[folder == new]["setting"] for pair in pairs if pair[0]["setting"] == setting
            )
            trace = sweep.load(folder).read("traces", model=lost[0], setting=setting)
            drawn = [each["objective"] for each in points if each["name"] == folder.name]
            assert drawn[: len(trace)] == pytest.approx(trace["objective"].to_pylist(), rel=1e-8)
            assert f"{folder.name}: stop at {len(trace)}" in texts(page, "#convergence")
        assert page.evaluate(TEXT_OUT_OF_PLACE) == []


def test_two_settings_or_solvers_of_one_folder_are_compared(tmp_path, cli):
    spec = SPEC | {"solver": ["slp", "ipopt"], "grid": {"iterlimit": [1, 100]}}
    runs = sweep.run(spec, tmp_path, workers=0).runs.to_pylist()
    ids = {run["iterlimit"]: run["setting"] for run in runs if run["solver"] == "slp"}
    short = sum(run["converged"] for run in runs if run["setting"] == ids[1])
    page = tmp_path / "comparison.html"

    printed = cli("report", tmp_path, "--compare", ids[1][:8], ids[100]).out
    assert f"{short} of 4 runs before and 4 after; {4 - short} gained, 0 lost" in printed
    assert "<title>iterlimit=100 against iterlimit=1:" in page.read_text(encoding="utf-8")
    assert sweep.report(tmp_path, compare=("slp", "ipopt"), work="iterations") == str(page)
    assert "<title>ipopt against slp:" in page.read_text(encoding="utf-8")
    assert not (tmp_path / "report.html").exists()


def test_a_comparison_with_an_unfinished_folder_says_so_and_pairs_what_both_have(
    folders, tmp_path, cli
):
    old = folders[0]
    with writing(old, part := tmp_path / "part") as commit:
        commit(sweep.load(old).runs.filter(pc.field("model") != "hs1"))
    lead, solved, *_ = cli("report", old, part).out.splitlines()
    assert lead == f"Unfinished: {part} has 6 of its 8 runs."
    assert "6 of 6 runs before and 6 after" in solved
    page = (part / "comparison.html").read_text(encoding="utf-8")
    assert f">{lead}</h1>" in page and f"want of a partner: 2 runs of {old}" in page


def test_what_cannot_be_compared_is_refused(folders, cli):
    old, new = folders
    for words, cause in (
        (["--work", "tick"], "--work: 'tick' is not one of"),
        ([new, "--compare", "a", "b"], "not two folders"),
        ([new, "--work", "sweat"], "sweat"),
        (["--compare", "slp", "nobody"], "'nobody' is no solver"),
    ):
        refused = cli("report", old, *words)
        assert refused.code == 2 and cause in refused.err
    with pytest.raises(InputError, match="compare takes two"):
        sweep.report(old, compare="ab")
