"""Keys that would cost tomllib gigabytes never reach it, and other dots are left alone."""

import tomllib

import pytest

from engine.support.text import parse_toml
from tests.support import write

KEY = ".".join("a" * 17)
FORMS = {
    "plain": f"{KEY} = 1",
    "30,000 parts": "a." * 30_000 + "a = 1",
    "without a value": KEY,
    "digits": KEY.replace("a", "1") + " = 1",
    "table": f"[{KEY}]",
    "list of tables": f"[[ {KEY} ]]",
    "spaces": KEY.replace(".", " .\t") + " = 1",
    "quoted": KEY.replace("a", r'"#\"="') + " = 1",
    "literal": KEY.replace("a", "'\\'") + " = 1",
    "empty parts": KEY.replace("a", '""') + " = 1",
    "inline": f"x = [{{ y = '#', {KEY} = 1 }}]",
    "after four quotes": f'x = {{ y = """z"""", {KEY} = "" }}',
    "after four apostrophes": f"x = {{ y = '''z'''', {KEY} = '' }}",
    "after a backslash": f'x = {{ y = """\\\\""", {KEY} = """""" }}',
}
VALID = {
    "the longest key": f"[{KEY[2:]}]\n{KEY[2:]} = 1.5",
    "strings": f'x = ["{KEY}", \'{KEY}\', "\\"{KEY}"]\n"{KEY}"."{KEY}".y = 1',
    "long strings": f'x = """\n{KEY} = ""\n\\"""\n{KEY}"""\ny = \'\'\'\n\'\'\n[{KEY}]\'\'\'',
    "comments": f"# {KEY}\nx = 1 # it's {KEY}",
    "numbers": "x = [" + "1.5,-2.5e-3," * 26_000 + "07:32:00.5]",
}


@pytest.fixture
def unparsed(monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda _: pytest.fail("it reached tomllib"))


@pytest.mark.parametrize("form", FORMS)
def test_a_key_of_too_many_parts_is_refused(form, cli, tmp_path, unparsed):
    spec = write(tmp_path / "spec.toml", f"z = '''\n'''\n{FORMS[form]}\n")
    result = cli("run", spec, "--out", tmp_path / "out")
    assert result.code == 2
    assert result.err.startswith(f"Error: {spec}: line 3: the key that begins ")
    assert result.err.endswith(" has more than 16 dotted parts\n")


def test_many_keys_of_fewer_parts_are_refused(cli, tmp_path, unparsed):
    spec = write(tmp_path / "spec.toml", "".join(f"{n}{'.a' * 9} = 1\n" for n in range(11_000)))
    assert cli("run", spec, "--out", tmp_path / "out").err == (
        f"Error: {spec}: line 10001: the key that begins '10000.a.a.a.a.a.a.a.a.a' "
        "takes the keys of three or more parts past 100,000 parts in all\n"
    )


@pytest.mark.parametrize(
    ("name", "cause"), [("controls.toml", "the key that"), ("controls.txt", "unknown control")]
)
def test_a_file_of_controls_is_held_to_the_same(name, cause, cli, tmp_path, unparsed):
    file = write(tmp_path / name, f"iterlimit = 5\n{FORMS['30,000 parts']}\n")
    result = cli("solve", "builtin:hs6", "--controls", file)
    assert result.code == 2
    assert result.err.startswith(f"Error: {file}: line 2: {cause}")


@pytest.mark.parametrize("kind", VALID)
def test_other_dots_are_left_alone(kind):
    assert parse_toml(VALID[kind]) == tomllib.loads(VALID[kind])
