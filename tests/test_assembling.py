"""The script that assembles the benchmarks' models from clones."""

import csv
import gzip
import hashlib
import subprocess
from importlib.util import find_spec

import pytest

import engine
from tests.support import PUBLIC_MODELS, ROOT, needs_public_models, write
from tests.test_benchmark import SQUARE

LIST = ROOT / "experiments" / "models.csv"
with LIST.open(encoding="utf-8") as file:
    ROWS = list(csv.DictReader(file))
COMMENT = "\t# discrete variables: binary, integer, nonlinear (b,c,o)"
RELAXED = SQUARE.replace("0 0 0 1\n0 0 0 0 0", f"0 0 0 1\n 0 0 0 0 0{COMMENT}")
INTEGER = RELAXED.replace(f" 0 0 0 0 0{COMMENT}", f" 0 0 0 0 1{COMMENT}")


def checksum(content):
    return hashlib.sha256(content).hexdigest()[:16]


@pytest.fixture
def assemble(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from assemble_models import main

    def call(rows):
        with (listed := tmp_path / "list.csv").open("w", encoding="utf-8") as file:
            writer = csv.DictWriter(file, ROWS[0], restval="")
            writer.writeheader()
            writer.writerows(rows)
        code = main([str(tmp_path / "clones"), "--out", str(tmp_path / "models")], listed)
        return code, capsys.readouterr().out

    return call


def commit(clone, **files):
    for name, text in files.items():
        write(clone / f"{name}.nl", text)
    git = "git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Models"]):
        subprocess.run([*git, *words], check=True)
    return subprocess.check_output([*git, "rev-parse", "--short=12", "HEAD"], text=True).strip()


def row(file, at, text, how="copied", **more):
    known = {"source": "owner/library", "path": "a.nl", "checksum": checksum(text.encode())}
    return known | {"file": file, "commit": at, "how": how} | more


def test_models_are_taken_from_their_commit_with_their_references(assemble, tmp_path):
    clone, models = tmp_path / "clones" / "library", tmp_path / "models"
    at = commit(clone, a=SQUARE, b=INTEGER)
    commit(clone, a="changed since")
    code, said = assemble(
        [
            row("small/hs/one.nl", at, SQUARE, reference="4.0"),
            row("big/two.nl.gz", at, RELAXED, "relaxed", path="b.nl"),
            row("big/three.nl.gz", at, "", "converted"),
        ]
    )
    assert (code, "big: 1 of 2 models\n  1 converted by code" in said) == (0, True)
    assert (models / "small" / "hs" / "one.nl").read_text() == SQUARE
    assert (models / "small" / "reference.solu").read_text() == "=best= one 4.0\n"
    assert engine.solve(models / "big" / "two.nl.gz").objective == pytest.approx(4)


def test_without_the_commit_only_the_very_same_file_is_taken(assemble, tmp_path):
    commit(tmp_path / "clones" / "library", a=SQUARE, b=RELAXED)
    code, said = assemble(
        [
            row("small/same.nl", "0" * 12, SQUARE),
            row("small/other.nl", "0" * 12, SQUARE, path="b.nl"),
            row("small/gone.nl", "0" * 12, SQUARE, path="c.nl"),
            row("small/far.nl", "0" * 12, SQUARE, source="owner/absent"),
        ]
    )
    assert (code, [each.name for each in (tmp_path / "models").rglob("*.nl")]) == (1, ["same.nl"])
    for cause in ("(other): not the file that", "(gone): not found", "(far): clone owner/absent"):
        assert cause in said


@pytest.mark.skipif(not find_spec("optiprofiler"), reason="`make test` installs optiprofiler")
def test_held_out_models_are_written_as_they_were_measured(assemble, tmp_path):
    """A sample, as all take a quarter of a minute. The checksum decides."""
    rows = [each for each in ROWS if each["how"] == "traced"][::12]
    assert assemble(rows) == (0, f"{tmp_path / 'models' / 'held-out'}: 10 of 10 models\n")


@needs_public_models
def test_the_list_has_the_checksum_of_every_public_model():
    found = {}
    for folder in ("small", "more", "large", "industrial"):
        for file in (PUBLIC_MODELS / folder).rglob("*.nl*"):
            content = (
                gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
            )
            found[file.relative_to(PUBLIC_MODELS).as_posix()] = checksum(content)
    assert found == {each["file"]: each["checksum"] for each in ROWS if each["how"] != "traced"}
