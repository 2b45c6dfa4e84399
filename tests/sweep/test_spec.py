import codecs

import numpy as np
import pytest

from engine import InputError
from engine.controls import DEFAULTS
from sweep.spec.reader import read_spec
from sweep.spec.reference_objectives import read_references
from tests.engine.nl_writer import nl, sample
from tests.support import write

MODELS = 'models = ["builtin:hs6"]\n'


def settings_of(tmp_path, text):
    settings = read_spec(write(tmp_path / "spec.toml", MODELS + text)).settings
    return [settings.resolved(place) for place in range(len(settings))]


def test_the_grid_is_crossed_with_the_sample_and_listed_settings_are_added(tmp_path):
    rows = settings_of(
        tmp_path,
        """
        [fixed]
        iterlimit = 50
        [grid]
        atol_a = [1e-3, "auto", -5]
        mtol_r = { log = [1e-8, 1e-7], n = 3 }
        [sample]
        n = 4
        itol_r = { log = [1e-8, 1e-2] }
        xcount = { linear = [2, 9], ends = "half" }
        [[setting]]
        preset = "classic"
        iterlimit = 7
        """,
    )
    assert len(rows) == 2 * 3 * 4 + 1
    assert {row["atol_a"] for row in rows} == {1e-3, -1}
    assert {row["mtol_r"] for row in rows[:-1]} == {1e-8, 3.16228e-8, 1e-7}
    assert len({row["itol_r"] for row in rows[:-1]}) == 4
    assert all(1e-8 <= row["itol_r"] <= 1e-2 and row["xcount"] in range(2, 10) for row in rows)
    assert [row["iterlimit"] for row in rows] == [50] * 24 + [7]
    assert (rows[-1]["sbstart"], rows[0]["sbstart"]) == (8, DEFAULTS["sbstart"])


def test_the_ends_of_a_whole_range_get_a_full_share_on_request_and_only_then():
    def drawn(**keys):
        sample = {"n": 64, "xcount": {"linear": [2, 5], **keys}, "atol_a": {"log": [1e-9, 1]}}
        return read_spec({"models": "builtin:hs1", "sample": sample}).settings.values("xcount")

    assert np.bincount(drawn(ends="full").astype(int)).tolist() == [0, 0, 16, 16, 16, 16]
    with pytest.warns(match='half as often as the other numbers; add ends = "full"'):
        unasked = drawn()
    assert unasked.tolist() == drawn(ends="half").tolist()
    assert np.bincount(unasked.astype(int))[2:] == pytest.approx([11, 21, 21, 11], abs=1)
    with pytest.raises(InputError, match='xcount: ends: takes "full" or "half", not 1'):
        drawn(ends=1)
    with pytest.raises(InputError, match="atol_a: ends goes with a range of whole numbers"):
        sample = {"n": 2, "atol_a": {"log": [1e-9, 1], "ends": "full"}}
        read_spec({"models": "builtin:hs1", "sample": sample})


def test_listed_settings_alone_do_not_bring_the_defaults_in(tmp_path):
    assert [row["xcount"] for row in settings_of(tmp_path, "[[setting]]\nxcount = 9")] == [9]


def test_a_preset_yields_to_fixed_controls_and_may_be_an_axis(tmp_path):
    rows = settings_of(tmp_path, '[fixed]\nsbstart = 2\n[grid]\npreset = ["plain", "classic"]')
    assert [(row["sbstart"], row["acceleration"], row["ctol"]) for row in rows] == [
        (2, 0, -1),
        (2, 1, 1e-3),
    ]


def test_a_settings_id_depends_on_its_values_alone():
    def keys(**tables):
        return read_spec({"models": "builtin:hs6"} | tables).settings.keys.tolist()

    one = keys(fixed={"atol_a": 1e-3, "xcount": 2})
    assert one == keys(setting=[{"XSLP_XCOUNT": "2.0", "atol_a": "1E-3", "damp": 1}])
    assert one[0] in keys(grid={"xcount": [9, 2], "atol_a": {"log": [1e-5, 1e-1], "n": 5}})
    assert one != keys(fixed={"atol_r": 1e-3, "xcount": 2})


TEXT = 'models = ["modèles à part/*.nl"]\nreference = "best.solu"\n\n'
TEXT += "[grid]\natol_a = [1e-6]\nxcount = [100]\n"


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("1e-6", '"1E-6"').replace("100", "100.0").encode(),
        lambda text: (
            text.replace("models", "Models")
            .replace("grid", "GRID")
            .replace("atol", "Atol")
            .replace("=opt=", "=OPT=")
            .replace("été", "ÉTÉ")
            .encode()
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    folder = tmp_path / "a [folder]"
    (folder / "modèles à part").mkdir(parents=True)
    (folder / "modèles à part" / "été 1.NL").write_bytes(sample())
    (folder / "spec.toml").write_bytes(save(TEXT))
    (folder / "best.solu").write_bytes(
        save("=inf= other\n=best= été 1 5\n=opt= été 1 1e-6\n").replace(b'"', b"")
    )
    spec = read_spec(folder / "spec.toml")
    assert (spec.references, spec.settings.as_given(0)) == (
        {"été 1": 1e-6},
        {"atol_a": 1e-6, "xcount": 100},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=opt= a 1,5", "line 1: '1,5' is ambiguous"),
        ("=opt= a 1\n\n=opt= a 2", "line 3: a already has another"),
        ("a 1", "line 1: expected `=opt= NAME VALUE`"),
    ],
)
def test_bad_references(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_references(write(tmp_path / "best.solu", text))


BAD = {
    "unknown control 'atoll_a'; did you mean 'atol_a'": MODELS + "[grid]\natoll_a = [1]",
    "[fixed]: shrink: 7 is out of range": MODELS + "[fixed]\nshrink = 7",
    "[grid]: damp: 3 is out of range": MODELS + "[grid]\ndamp = { linear = [0.5, 3], n = 2 }",
    "[[setting]] number 2: xcount": MODELS + "[[setting]]\n[[setting]]\nxcount = 1.5",
    "unknown key 'gird'; did you mean 'grid'": MODELS + "[gird]\nctol = [1]",
    "'nothing/*.nl' matches no model": 'models = ["builtin:hs6", "nothing/*.nl"]',
    "did you mean 'haverly": 'models = ["builtin:haverley1"]',
    "two different models are named 'twin'": 'models = ["*/twin.nl"]',
    "cut.nl: line": 'models = ["builtin:hs6", "cut.nl"]',
    "plant.py: no function 'biuld'; did you mean 'build'": 'models = ["plant.py:biuld"]',
    "name a function in the file": 'models = ["plant.py"]',
    "models: Field required": "[fixed]",
    "decimal comma": MODELS + "[fixed]\ndamp = 0,5",
    "ctol is given twice, as": MODELS + "[fixed]\nctol = 1\nXSLP_CTOL = 1",
    "ctol is given twice, in [fixed] and in [grid]": MODELS
    + "[fixed]\nctol = 1\n[grid]\nCTOL = [1]",
    "write a range as": MODELS + "[grid]\nctol = { log = [1e-3, 1] }",
    "a log range cannot run from 0": MODELS + "[grid]\nctol = { log = [0, 1], n = 3 }",
    "the list of values is empty": MODELS + "[grid]\nctol = []",
    "needs n": MODELS + "[sample]\nctol = { log = [1e-3, 1] }",
    "settings are over the limit": MODELS + "[grid]\nctol = { log = [1e-9, 1], n = 1e12 }",
    "nested too deeply": MODELS + "x = " + "[" * 5000,
    "missing.solu: cannot be read": MODELS + 'reference = "missing.solu"',
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_gives_one_message_and_exit_code_2_before_anything_is_written(
    cli, tmp_path, message
):
    for folder, content in (("a", nl("v0")), ("b", nl("v1"))):
        write(tmp_path / folder / "twin.nl", content.decode())
    write(tmp_path / "cut.nl", sample().decode()[:-20])
    write(tmp_path / "plant.py", "def build(): ...")
    result = cli("run", write(tmp_path / "spec.toml", BAD[message]), "--out", tmp_path / "out")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert str(tmp_path) in result.err
    assert not (tmp_path / "out").exists()
