"""`report --export`: figures and tables as files."""

import csv
import hashlib
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sweep
from sweep.analysis.tables import NumberCell, Table
from sweep.reporting.table_files import csv_lines, latex_table
from tests.support import COMMAND, ROOT, write

HOSTILE = r"=a_b & 5% #1 $x$ {y} ~^ \input{z} <|> [*] --é λ 模"
MODELS = {HOSTILE: "builtin:hs5", "bell\a": "builtin:hs6", "Bell": "builtin:hs7"}
SPEC = {
    "grid": {"xcount": [2, 5]},
    "sample": {"n": 2, "seed": 17, "validationtarget_k": {"log": [1e-8, 10]}},
    "calibrate": {"seed": 5, "rounds": 0, "folds": 0},
}
needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is not installed",
)


@pytest.fixture(scope="module")
def tuning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    sweep.calibrate(SPEC, folder, models=MODELS, workers=0)
    return folder


@pytest.fixture(scope="module")
def exported(tuning, tmp_path_factory):
    out = tmp_path_factory.mktemp("exported")
    assert sweep.report(tuning, export=out) == str(tuning / "report.html")
    return out


def compiled(file):
    """The text of the PDF, without spaces."""
    words = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", file.name]
    done = subprocess.run(words, cwd=file.parent, capture_output=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    text = subprocess.check_output(["pdftotext", "-raw", file.with_suffix(".pdf"), "-"], text=True)
    return "".join(text.split())


def test_every_figure_and_table_of_the_page_is_a_file(tuning, exported):
    page = (tuning / "report.html").read_text(encoding="utf-8")
    saved = re.findall(r'data-save="(\w+)" data-name="(.+?)"', page)
    tables = {f"{name}.{end}" for kind, name in saved if kind == "csv" for end in ("csv", "tex")}
    assert {each.name for each in (exported / "tables").iterdir()} == tables
    figures = {name for kind, name in saved if kind == "svg"}
    assert {each.stem for each in (exported / "figures").iterdir()} == figures > {"convergence"}

    for file in exported.glob("figures/**/*.svg"):
        svg = ElementTree.parse(file).getroot()
        points = float(svg.get("width").removesuffix("pt"))
        sizes = [float(each.get("font-size")[:-2]) for each in svg.findall(".//{*}text")]
        assert points / 72 * 25.4 == pytest.approx(85, abs=0.01)
        assert min(sizes) * points / float(svg.get("viewBox").split()[2]) > 6.5, file
        assert b"/MediaBox [0 0 240.94 " in file.with_suffix(".pdf").read_bytes()
    plots = exported.glob("figures/convergence/*.svg")
    texts = [
        "".join("".join(ElementTree.parse(file).getroot().itertext()).split()) for file in plots
    ]
    for name in ("".join(HOSTILE.split()), "bell?", "Bell"):
        assert sum(name in text for text in texts) == 1


def test_the_method_has_the_versions_the_split_and_the_seeds(exported):
    method = (exported / "method.txt").read_text(encoding="utf-8")
    assert "with seed 5, into 2 for training and 1 held out" in method
    assert "Sobol points, with seed 17" in method
    assert re.search(r"slp-sweep \d.*highspy \d", method)


def test_text_stays_text_in_csv_and_numbers_stay_numbers(exported):
    with (exported / "tables" / "models.csv").open(encoding="utf-8", newline="") as file:
        assert {row["model"] for row in csv.DictReader(file)} == {f"'{HOSTILE}", "bell\a", "Bell"}
    rows = [[' @"a",\n', ""], ["-1", NumberCell("-2 (-3 to 0)", -2, {"low": -3, "high": None})]]
    assert list(csv.reader(csv_lines(Table("", "", "", ["+", "b"], rows)))) == [
        ["'+", "b", "b low", "b high"],
        ['\' @"a",\n', "", "", ""],
        ["'-1", "-2", "-3", ""],
    ]


@needs_latex
def test_the_latex_compiles_and_shows_a_name_as_it_is(exported, tmp_path):
    out = shutil.copytree(exported, tmp_path / "out")
    rows = [[f"[row{number}", -number] for number in range(1, 90)]
    write(out / "tables" / "front.tex", latex_table(Table("", "", "", ["*", "b"], rows)))
    text = compiled(out / "report.tex")
    for piece in ("&5%#1$x${y}", r"\input{z}<|>[*]--", "λ[U+6A21]", "[row89−89", "withseed17"):
        assert piece in text


def test_an_export_replaces_an_earlier_one_and_nothing_else(exported, tmp_path, cli):
    sweep.run({"models": "builtin:hs6", "traces": "none"}, folder := tmp_path / "one", workers=0)
    out = shutil.copytree(exported, tmp_path / "paper")
    mine = write(out / "tables" / "settings.tex", "mine")
    refused = cli("report", folder, "--export", out)
    assert refused.code == 2 and "would replace tables/settings.tex" in refused.err
    assert mine.read_text() == "mine" and (out / "tables" / "models.tex").exists()

    mine.rename(out / "tables" / "mine.tex")
    assert cli("report", folder, "--export", out).out.endswith("report.html\n")
    assert {each.stem for each in out.glob("tables/*")} == {"mine", "settings"}
    assert not list(out.glob("figures/convergence/*"))
    for bad, cause in ((out / "method.txt", "cannot be written"), ("s3://b/x", "a local folder")):
        refused = cli("report", folder, "--export", bad)
        assert refused.code == 2 and cause in refused.err and str(bad) in refused.err


def test_with_few_addresses_the_page_is_written_and_an_export_is_refused(tuning, tmp_path):
    words = ["sh", "-c", 'ulimit -v 33554432; exec "$@"', "sh", *COMMAND, "report", tuning]
    no_cache = os.environ | {"SLP_SWEEP_CACHE": os.devnull}
    assert subprocess.run(words, capture_output=True, env=no_cache).returncode == 0
    refused = subprocess.run([*words, "--export", tmp_path], capture_output=True, text=True)
    assert refused.returncode == 2 and "`ulimit -v` allows 32 GiB" in refused.stderr


def figures_in(page):
    found = re.search(r'id="figures"[^>]*>(.*?)</script>', Path(page).read_text(encoding="utf-8"))
    return json.loads(found[1])["figures"]


def test_a_missing_count_of_work_is_not_drawn_as_none_or_as_a_failure(tmp_path):
    if not (program := shutil.which("ipopt", path=ROOT / ".venv" / "solvers" / "bin")):
        pytest.skip("needs the executable ipopt")
    solver = {"ampl": program, "counts": {"evals": r"objective function evaluations *= (\d+)"}}
    grid = {"ip.mu_strategy": ["monotone", "adaptive"], "ip.linear_solver": ["mumps", "none such"]}
    spec = {"models": "builtin:hs5", "solver": {"ip": solver}, "grid": grid}
    runs = sweep.run(spec, tmp_path, workers=0).runs
    assert runs["ip.evals"].null_count == 2
    assert not {"performance", "data", "heat-work", "trade-off"} & {
        *figures_in(sweep.report(tmp_path))
    }

    page = sweep.report(tmp_path, work="evals")
    (cells,) = figures_in(page)["heat-work"]["variants"][0]["datasets"]["cells"]
    counts = [str(each) if each else "–" for each in runs["ip.evals"].cast("int64").to_pylist()]
    assert sorted(cells["text"]) == sorted(counts) and "performance" in figures_in(page)
    digest = hashlib.sha256(Path(program).read_bytes()).hexdigest()[:16]
    assert f"the executable ipopt, whose SHA-256 begins {digest}" in Path(page).read_text()


def test_a_comparison_says_what_else_differs_and_knows_a_calibrations_names(tmp_path, cli):
    for name, model, gap in (("a", "hs5", 1e-4), ("b", "hs6", 1e-6)):
        spec = {"models": {"p": f"builtin:{model}"}, "labels": True, "gap": gap}
        sweep.run(spec, tmp_path / name, workers=0)
    said = cli("report", tmp_path / "a", tmp_path / "b").out
    assert "These models differ between the folders: p." in said and "0.0001 -> 1e-06" in said
    stored = shutil.copytree(ROOT / "tests/stored/format-7/again/tuning", tmp_path / "tuning")
    said = cli("report", stored, "--compare", "defaults", "tuned").out
    assert re.search(r"after is [^\n]*validationtarget_k=0.03", said)
