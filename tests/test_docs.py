"""The docs' examples run, their tables are current, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import duckdb
import pytest

import engine
import sweep
from tests.generated_docs import TABLES, refreshed
from tests.support import ROOT, SEARCH_PATH, write

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
"""The tutorials have a test of their own, and `make site` checks their links."""
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_current_and_its_examples_run(name, cli, tmp_path, monkeypatch):
    """A block that begins with a file's name is saved, other Python is run, and so is each line
    of shell that calls slp-sweep. Ray has tests of its own."""
    assert refreshed(TEXTS[name]) == TEXTS[name], "run `make docs`"
    for link in re.findall(r"\]\((?!https://)([^)#]+)", TEXTS[name]):
        assert (PAGES[name].parent / link).exists(), link

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", SEARCH_PATH)
    for program in re.findall(r'(?m)^ampl = "(\w+)"', TEXTS[name]):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on the PATH; with micromamba, `make test` installs it")
    names = {}
    for language, block in re.findall(r"(?s)```(python|toml|sh)\n(.*?)```", TEXTS[name]):
        if file := re.match(r"# (\S+\.(py|toml))\n", block):
            write(Path(file[1]), block)
        elif language == "python":
            exec(block, names)
        for line in re.findall(r"(?m)^slp-sweep (.*)", block) if language == "sh" else ():
            words = shlex.split(line, comments=True)
            words += ["--workers", "0"] * (words[0] in ("run", "calibrate", "record", "check"))
            result = cli(*words)
            assert result.code == int("# exits 1" in line), (line, result.err)


def test_every_generated_table_and_public_name_is_in_the_docs():
    manual = "".join(TEXTS.values())
    assert [name for name in TABLES if f"<!-- generated: {name} -->" not in manual] == []
    for package in (engine, sweep):
        for name in package.__all__:
            assert getattr(package, name).__name__ == name
            assert re.search(rf"[`.]{name}\b", manual), name


def test_the_queries_give_the_same_in_a_folder_that_is_named_like_a_partition(tmp_path):
    """DuckDB would take the names for columns, and `model=other` for every run's model."""
    plant = write(
        tmp_path / "plant.py", "import engine\nbuild = lambda site: engine.load('builtin:hs5')"
    )
    spec = {"family": [{"model": f"{plant}:build", "arguments": {"site": ["north"]}}]}
    sweep.run(spec, plain := tmp_path / "results", workers=0)
    odd = shutil.copytree(plain, tmp_path / "size=10" / "model=other" / "site=south")
    queries = re.findall(r"(?s)```sql\n(.*?)```", "".join(TEXTS.values()))
    assert len(queries) >= 2
    for query in [
        *queries,
        *("select * " + each[each.index("from") :].partition("group")[0] for each in queries),
    ]:
        first, second = (duckdb.sql(query.replace("'results", f"'{each}")) for each in (plain, odd))
        assert (first.columns, first.fetchall()) == (second.columns, second.fetchall())
        assert first.fetchall()
