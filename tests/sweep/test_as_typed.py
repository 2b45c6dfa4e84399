"""Specs, control files and references, as people type and save them."""

import runpy
import subprocess

import pytest

import engine
import sweep
from engine import InputError, Notice
from engine.controls import read_controls
from sweep.spec.reader import read_spec
from tests.engine.nl_writer import sample
from tests.support import ROOT, write

MODELS = 'models = ["builtin:hs6"]\n'
WANTED = {"iterlimit": 7, "atol_a": 1e-6, "preset": "classic", "scaling": 1, "convergenceops": 6}


@pytest.mark.parametrize("name", ["tuned.toml", "tuned.opt"])
@pytest.mark.parametrize(
    "text",
    [
        "iterlimit 7\natol_a 1e-6\npreset classic\nscaling yes\nconvergenceops atol mtol",
        "# it's tuned\r\n\r\n  XSLP_ITERLIMIT\t7.0 # was 9\r\natol_a\xa01d-6\r\n"
        "preset = \"classic\"\r\nscaling=True\r\nconvergenceops ['atol', 'mtol']\r\n",
    ],
)
def test_a_control_file_may_have_lines_of_a_name_and_a_value(tmp_path, name, text):
    assert read_controls(write(tmp_path / name, text)) == WANTED


def test_only_a_control_file_that_is_named_toml_is_held_to_its_rules(tmp_path):
    assert read_controls(write(tmp_path / "a.prm", "damp = .5")) == {"damp": 0.5}
    with pytest.raises(InputError, match="a digit on each side"):
        read_controls(write(tmp_path / "a.toml", "damp = .5"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("itrlimit 3", "unknown control 'itrlimit'; did you mean 'iterlimit'"),
        ("damp 0,5", "damp: '0,5' is ambiguous"),
        ("damp 0.5 shrink 0.5", "damp: '0.5 shrink 0.5' is not a number"),
        ("damp", "expected NAME VALUE"),
        ("XCOUNT 4", "xcount is given twice"),
    ],
)
def test_a_bad_line_of_a_control_file_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=rf"a\.opt: line 3: {message}"):
        read_controls(write(tmp_path / "a.opt", f"xcount 3\n\n{line}\n"))


HINTS = {
    r'reference = "models\b.solu"': "backslash",
    r'reference = "models\new.solu"': "backslash",
    r'reference = """models\tuned.solu"""': "backslash",
    r'family = [{ model = "a.py:b", arguments = { data = "data\new.csv" } }]': "backslash",
    r'family = [{ model = "a.py:b", arguments = { data = "..\tables" } }]': "u0009 for a tab",
    r'family = [{ model = "a.py:b", name = "two\nlines" }]': "u000A for a newline",
    r'reference = "C:\Users\me.solu"': "backslash",
    r'reference = "models\"': "backslash",
    r"gap = 1d-6 # as in c:\old": "Fortran exponent",
    "fixed = { ctol = [1e-3, 1.5D-6] }": "Fortran exponent",
    "gap = .001": "a digit on each side",
    "gap = 1.e-3": "a digit on each side",
    "watchdog = 060": "leading zero",
    "labels = True": "lower case",
    "labels\xa0= true": "non-breaking",
    "labels = true\xa0": "non-breaking",
    "\u200blabels = true": "invisible",
    "preset = \u201cclassic\u201d": "curly quotes",
    "gap = 1e\u22126": "typographic dash",
    "preset = classic": "without quotes",
    "labels true": "no =",
    "labels: true": "no =",
}


@pytest.mark.parametrize("line", HINTS)
def test_a_hint_names_what_toml_does_not_take(tmp_path, line):
    with pytest.raises(InputError, match=rf"spec\.toml: .*line 2.*{HINTS[line]}"):
        read_spec(write(tmp_path / "spec.toml", f"{MODELS}{line}\n"))


@pytest.mark.parametrize("pattern", [r'"models\\b.nl"', r"'models\b.nl'"])
def test_a_backslash_that_toml_keeps_is_no_fault(tmp_path, pattern):
    write(tmp_path / "models" / "b.nl", sample().decode())
    spec = read_spec(write(tmp_path / "spec.toml", f'models = [{pattern}] # not "a\\b"'))
    assert [model.name for model in spec.models] == ["b"]


def test_a_familys_argument_may_hold_a_newline_or_a_tab(tmp_path, cli):
    write(
        tmp_path / "notes.py",
        "import engine\n"
        "def build(note):\n"
        "    model = engine.Model()\n"
        "    model.minimize((model.variable() - 1) ** 2 + ord(note[1]))\n"
        "    return model\n",
    )
    spec = write(
        tmp_path / "spec.toml",
        '[[family]]\nmodel = "notes.py:build"\n'
        r"""arguments.note = ["a\nb", "a\tb", "a\u000Ab.c"]""",
    )
    assert cli("run", spec, "--out", tmp_path / "out", "--workers", 0).code == 0
    runs = sweep.load(tmp_path / "out").runs.to_pylist()
    assert {run["model"]: round(run["objective"]) for run in runs} == {
        "notes:build(note=a\nb)": 10,
        "notes:build(note=a\tb)": 9,
        "notes:build(note=a\nb.c)": 10,
    }
    assert cli("run", tmp_path / "out", "--out", tmp_path / "again", "--workers", 0).code == 0


@pytest.fixture
def project(tmp_path):
    """Saves a spec with its files in a legacy code page, each after the text given for it."""
    files = {
        "spec.toml": 'models = ["a.nl"]\nreference = "best.solu"\ncontrols = "tuned.opt"\n',
        "best.solu": "=best= a 6\n=opt= a.NL 5\n",
        "tuned.opt": "iterlimit 7\n",
        "a.nl": sample().decode(),
    }

    def save(before):
        for name, text in files.items():
            (tmp_path / name).write_bytes((before.get(name, "") + text).encode("cp1252"))
        return tmp_path / "spec.toml"

    return save


def test_a_reference_may_name_a_models_file(project):
    assert read_spec(project({})).references == {"a": 5}


def test_references_that_match_nothing_get_a_notice(cli, project, tmp_path):
    spec = project({})
    write(tmp_path / "best.solu", "=opt= b.nl 5")
    result = cli("run", spec, "--out", tmp_path / "out", "--dry-run")
    assert (result.code, result.err.count("best.solu names none of the models")) == (0, 1)


def test_a_legacy_code_page_in_comments_does_no_harm(project):
    names = ("spec.toml", "best.solu", "tuned.opt", "a.nl")
    spec = read_spec(project(dict.fromkeys(names, "# l'été à 30 °C, c'est 5 €\n")))
    assert (spec.references, spec.fixed) == ({"a": 5}, {"iterlimit": 7})


@pytest.mark.parametrize(
    ("name", "line"),
    [("spec.toml", 'callback = "a #é.py:f"'), ("best.solu", "=opt= a#é 1"), ("tuned.opt", "é 1")],
)
def test_a_legacy_code_page_elsewhere_is_refused(project, name, line):
    with pytest.raises(InputError, match=f"{name}: line 2: not utf-8 text"):
        read_spec(project({name: f"# é\n{line}\n"}))


def test_a_file_of_names_has_no_comments(project, tmp_path):
    project({})
    (tmp_path / "a.col").write_bytes("x\ntank #é\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"a\.col: line 2: not utf-8"):
        engine.load(tmp_path / "a.nl")


def test_an_empty_file_of_controls_gets_a_notice(tmp_path):
    with pytest.warns(Notice, match=r"tuned\.toml is empty"):
        assert read_controls(write(tmp_path / "tuned.toml", "\n")) == {}


def test_a_baseline_survives_a_git_that_converts_line_ends(tmp_path):
    sweep.record({"models": ["builtin:hs5"]}, tmp_path / "ours" / "baseline", workers=0)
    write(tmp_path / "ours" / "notes.txt", "text\n")
    git = "git", "-c", "core.autocrlf=true", "-c", "user.name=a", "-c", "user.email=a@a.invalid"
    for words in ("init", "add .", "commit -m Baseline", "clone . ../theirs"):
        subprocess.run([*git, *words.split()], cwd=tmp_path / "ours", check=True)
    assert (tmp_path / "theirs" / "notes.txt").read_bytes() == b"text\r\n"
    assert b"\r" not in (tmp_path / "theirs" / "baseline" / "manifest.json").read_bytes()
    assert sweep.check(tmp_path / "theirs" / "baseline")


def test_the_example_project_reads_a_spreadsheets_csv(tmp_path):
    read = runpy.run_path(str(ROOT / "experiments" / "blending" / "plant" / "tables.py"))["read"]
    file = write(tmp_path / "a.csv", "\ufeffName; Cost;\r\n;;\r\nsour ; 6.5;\r\n")
    assert read(file) == {"sour": {"cost": 6.5}}
    with pytest.raises(ValueError, match=r"a\.csv: line 2: .* decimal point"):
        read(write(file, "name;cost\nsour;6,5"))
