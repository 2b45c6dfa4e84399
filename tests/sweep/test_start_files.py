"""Starts that are read from the JSON of `solve --json`, or from .sol files."""

import json
import struct

import numpy as np
import pytest

import engine
from engine.loading.starts import read_start
from engine.result import start_of
from tests.support import write

NAN = float("nan")
SOL = "done\n\nOptions\n3\n1\n1\n0\n2\n2\n2\n2\n0.5\n-4\n1.5\n2.5\nobjno 0 0\n"
JSON = {"variables": ["a", "b"], "x": [1.5, 2.5], "rows": ["r", "s"], "duals": [0.5, -4]}


def problem_of(variables="ab", rows="rs"):
    model = engine.Model()
    total = sum(model.variable(name) for name in variables)
    for name in rows:
        model.constrain(total <= 4, name)
    return engine.Problem(model)


def assert_start(start, x, duals):
    np.testing.assert_equal(start.x, x)
    np.testing.assert_equal(start.duals, duals)


@pytest.mark.parametrize("setting", ["iterlimit=100", "timelimit=0", "algorithm=nobounds"])
def test_the_json_of_a_result_is_its_start(cli, tmp_path, setting):
    problem = engine.Problem(engine.load("builtin:haverly1"))
    text = cli("solve", "builtin:haverly1", "--json", "--set", setting).out
    expected = start_of(engine.solve(problem, dict([setting.split("=")]))).matched_to(problem)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "base").write_text(text, encoding=encoding, newline="\r\n")
        np.testing.assert_equal(vars(read_start(tmp_path / "base", problem)), vars(expected))


def test_json_is_matched_by_name(tmp_path):
    file = write(tmp_path / "a.json", json.dumps(JSON))
    assert_start(read_start(file, problem_of("cb", "str")), [NAN, 2.5], [-4, NAN, 0.5])


def test_an_accent_matches_whether_it_is_saved_as_one_character_or_two(tmp_path):
    file = write(tmp_path / "a.json", json.dumps(JSON | {"variables": ["e\u0301", "b"]}))
    assert_start(read_start(file, problem_of("b\u00e9")), [2.5, 1.5], [0.5, -4])


def test_duals_without_names_serve_only_the_same_model(tmp_path):
    file = write(tmp_path / "a.json", json.dumps({key: JSON[key] for key in JSON if key != "rows"}))
    assert_start(read_start(file, problem_of()), [1.5, 2.5], [0.5, -4])
    for problem, x in ((problem_of("ba"), [2.5, 1.5]), (problem_of(rows="rst"), [1.5, 2.5])):
        with pytest.warns(engine.Notice, match="duals are left unused"):
            assert_start(read_start(file, problem), x, None)


def test_a_sol_file_goes_by_the_names_beside_it_or_else_by_order(tmp_path):
    file = write(tmp_path / "a.sol", SOL)
    assert_start(read_start(file, problem_of("ba", "sr")), [1.5, 2.5], [0.5, -4])
    with pytest.raises(engine.InputError, match=r"2 values for the model's 3 variables, and no \."):
        read_start(file, problem_of("abc"))
    write(tmp_path / "a.col", "a\nb\n")
    write(tmp_path / "a.row", "r\ns\nprofit\n")
    assert_start(read_start(file, problem_of("cba", "sr")), [NAN, 2.5, 1.5], [-4, 0.5])
    assert_start(read_start(file, problem_of([None] * 2, [None] * 2)), [1.5, 2.5], [0.5, -4])
    write(tmp_path / "a.col", "c\na\nb\n")
    with pytest.raises(engine.InputError, match=r"2 values do not fit the 3 names in a\.col"):
        read_start(file, problem_of("cab"))


def test_a_binary_sol_file(tmp_path):
    records = [b"binary", b"done", b"", struct.pack("=2d", 0.5, -4), struct.pack("=2d", 1.5, 2.5)]
    content = b"".join(struct.pack(f"=i{len(r)}si", len(r), r, len(r)) for r in records)
    (file := tmp_path / "a.sol").write_bytes(content)
    assert_start(read_start(file, problem_of()), [1.5, 2.5], [0.5, -4])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ('{\n"x": [1,', "line 2, column 9: not valid JSON"),
        ('{"x":' + "[" * 100_000, "nested too deeply"),
        ('{"x": [1]}', "no key 'variables'"),
        (json.dumps(JSON | {"x": [1]}), "x: 1 value for 2 variables"),
        (json.dumps(JSON | {"x": [1, "2"]}), r"x\[1\]: expected a number or null, not '2'"),
        (json.dumps(JSON | {"x": [True, 1]}), r"x\[0\]: expected a number"),
        (json.dumps(JSON | {"duals": 3}), "duals: expected a list"),
        (json.dumps(JSON | {"step_bounds": [1, -1]}), r"step_bounds\[1\]: .* cannot be -1"),
        (json.dumps(JSON | {"variables": ["p", "q"]}), "no value for any"),
        (SOL.replace("1.5", "1,5"), "line 14: '1,5' is ambiguous"),
        (SOL[:-16], "it ends early"),
        (SOL.replace("2\n0.5", "999999999999\n0.5"), "it ends early"),
        (SOL.replace("2\n0.5", "-1\n0.5"), "line 3: .* four sizes"),
        ("failed\n\nOptions\n3\n1\n1\n0\n2\n0\n2\n0\nobjno 0 500\n", "no values; .* 'failed'"),
        ("hs71: minimise\n\niter objective\n", "line 3: .*; a start is the output of `solve --j"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_file_is_refused_with_place_and_cause(tmp_path, text, cause):
    with pytest.raises(engine.InputError, match=f"base: .*{cause}"):
        read_start(write(tmp_path / "base", text), problem_of())


def test_a_huge_file_is_not_read(tmp_path):
    with (file := tmp_path / "a.json").open("wb") as huge:
        huge.truncate(2**32)
    with pytest.raises(engine.InputError, match="larger than the limit of 32 MiB"):
        read_start(file, problem_of())
