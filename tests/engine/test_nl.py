import codecs
import csv
import gzip
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import engine
from engine import InputError, Notice, Problem, solve
from tests.engine.nl_writer import nl, sample
from tests.support import PUBLIC_MODELS, needs_public_models

X, Y = 0.6, -2.75


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.nl"):
        (tmp_path / name).write_bytes(content)
        return engine.load(tmp_path / name)

    return read


def at(model, *x):
    return Problem(model).evaluate(np.array(x, dtype=float))


UNARY = {
    13: math.floor, 14: math.ceil, 15: abs, 16: lambda x: -x, 37: math.tanh, 38: math.tan,
    39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10, 43: math.log, 44: math.exp,
    45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan, 50: math.asinh, 51: math.asin,
    53: math.acos, 77: lambda x: x * x,
}  # fmt: skip
EXPRESSIONS = {f"o{code} v0": function(X) for code, function in UNARY.items()} | {
    "o0 v0 v1": X + Y, "o1 v0 v1": X - Y, "o2 v0 v1": X * Y, "o3 v0 v1": X / Y,
    "o4 v1 v0": math.fmod(Y, X), "o5 v0 v1": X**Y, "o5 v1 n3": Y**3, "o76 v0 n0.3": X**0.3,
    "o78 n2 v1": 2**Y, "o6 v0 v1": X - Y, "o6 v1 v0": 0, "o11 3 v0 v1 n0": Y, "o12 3 v0 v1 n0": X,
    "o48 v1 v0": math.atan2(Y, X), "o52 o16 v1": math.acosh(-Y), "o54 3 v0 v1 l4": X + Y + 4,
    "o55 v1 v0": -4, "o56 o2 v1 n123 n2": -340, "o57 v1 n0": -3, "o57 o2 v1 v0 n-1": 0,
    "o58 v1 n0": -2, "o58 v1 n1": -2.7, "o15 v1": -Y, "o13 v1": -3,
    "o35 o22 v1 v0 v0 o43 v1": X, "o35 o23 v0 v1 o39 v1 v1": Y, "o35 o24 v0 v0 n1 n2": 1,
    "o35 o28 v1 v0 n1 n2": 2, "o35 o29 v0 v1 n1 n2": 1, "o35 o30 v0 v1 n1 n2": 1,
    "o35 o21 o29 v0 n0 o29 v1 n0 n1 n2": 2, "o35 o20 o29 v0 n0 o29 v1 n0 n1 n2": 1,
    "o35 o34 o29 v0 n0 n1 n2": 2, "o59 3 o29 v0 n0 o29 v1 n0 o22 v1 n0": 2, "o60 3 n1 o14 v0 v1": 1,
    # Slopes 2, −1, 3 with breaks at −1 and 0.5, and zero at zero.
    "o64 3 n2 n-1 n-1 n0.5 n3 v0": -0.5 + 3 * (X - 0.5),
    "o64 3 n2 n-1 n-1 n0.5 n3 v1": 1 + 2 * (Y + 1),
    "o79 v1": 1 / (1 + math.exp(-Y)), "o79 o2 n1000 v1": 0, "o79 o2 n1000 v0": 1,
    "o43 o79 o2 n20 v1": 20 * Y, "o80 v1 n2": -(Y**2), "o80 v1 v0": -((-Y) ** X),
    "o80 v0 n1.85": X**1.85, "o80 n-2 v0": -(2**X), "o80 o1 v0 n0.6 n1": 0, "o80 o1 v0 n0.6 n3": 0,
    "o2 o41 n1 v0": math.sin(1) * X,
}  # fmt: skip


@pytest.mark.parametrize("order", [None, "<", ">"])
@pytest.mark.parametrize("prefix", EXPRESSIONS)
def test_each_opcode_has_its_value_and_slope(read, prefix, order):
    problem, x = Problem(read(nl(prefix, order=order))), np.array([X, Y])
    point = problem.evaluate(x)
    assert point.finite
    assert point.objective == pytest.approx(EXPRESSIONS[prefix], abs=1e-12)
    slopes = [
        (problem.values(x + h)[0] - problem.values(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)
    ]
    assert point.gradient == pytest.approx(slopes, abs=1e-6)


ROUNDED = {
    # round, as the AMPL Solver Library gives it
    (57, 2.5, 0): 2, (57, 3.5, 0): 4, (57, -0.125, 2): -0.12, (57, 2.675, 2): 2.67,
    (57, 0.45, 1): 0.5, (57, 25, -1): 20, (57, 1.26, 1.9): 1.3, (57, 1e40, 20): 1e40,
    # trunc
    (58, 0.29, 2): 0.29, (58, -4.35, 2): -4.35, (58, 0.299, 2): 0.29, (58, 199, -2): 100,
    # precision
    (56, 0.125, 2): 0.12, (56, 1000, 1): 1000, (56, 1.234, 0): 1.234, (56, 0, 3): 0,
}  # fmt: skip


@pytest.mark.parametrize(("code", "value", "places"), ROUNDED)
def test_rounding_is_that_of_the_ampl_solver_library(read, code, value, places):
    for prefix in (f"v0 n{places}", "v0 v1", f"n{value} n{places}"):
        point = at(read(nl(f"o{code} {prefix}")), value, places)
        assert (point.objective, point.finite) == (ROUNDED[code, value, places], True)


def test_round_agrees_with_pythons_on_every_apparent_tie(read):
    problem = Problem(read(nl("o57 v0 n2")))
    ties = [float(f"{hundredths}5e-3") for hundredths in range(-1000, 1000)]
    rounded = [problem.values(np.array([tie, 0]))[0] for tie in ties]
    assert rounded == [round(tie, 2) for tie in ties]


TEXT = sample().decode()
FORMS = {
    "text": sample(),
    "little-endian": sample("<"),
    "big-endian": sample(">"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "byte-order mark": codecs.BOM_UTF8 + sample(),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-le"),
    "blank lines": ("\n" + TEXT.replace("\n", " \n\n")).encode(),
    "a comment in Latin-1": TEXT.replace("a test", "café").encode("latin-1"),
    "no last line end": sample().rstrip(),
    "numbers as typed": TEXT.replace("3.0", "+3E0").replace("x2", "x2.0").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(read, form):
    model = read(FORMS[form], "modèle 1.nl")
    point = at(model, 2, 3)
    assert (model.name, point.objective, point.rows.tolist()) == ("modèle 1", 11, [8])
    assert [each.start for each in model.variables] == [0.5, 1.5]
    assert (model.rows[0].lower, model.rows[0].upper) == (1, 5)


def test_gzip_and_name_files(read, tmp_path):
    (tmp_path / "m.col").write_text("débit['a b']\r\n\r\ny\r\n", encoding="utf-16")
    (tmp_path / "m.row").write_text("mix\ncost\n", encoding="utf-8-sig")
    problem = Problem(read(gzip.compress(sample()), "m.nl.gz"))
    assert (problem.name, problem.variable_names, problem.row_names) == (
        "m",
        ("débit['a b']", "y"),
        ("mix",),
    )
    (tmp_path / "m.col").write_text("only one\n")
    with pytest.raises(InputError, match=r"m\.col: 1 name, but .* needs 2"):
        read(sample(), "m.nl")


def test_terms_are_what_is_left_after_flattening(read):
    problem = Problem(read(nl("o2 n2 o1 v2 o16 o3 o0 o41 v0 v1 n4", defined=["o0 o2 v0 v1 n7"])))
    point = problem.evaluate(np.array([X, Y]))
    assert point.terms == pytest.approx([2 * X * Y, math.sin(X) / 2])
    assert (problem.linear_pattern.columns.tolist(), problem.linear_values.tolist()) == ([1], [0.5])


def test_only_the_first_objective_is_used_and_none_is_fine(read):
    with pytest.warns(Notice, match="2 objectives"):
        assert at(read(nl(["v0", "v1"])), X, Y).objective == X
    assert at(read(nl([])), X, Y).objective == 0


@pytest.mark.parametrize("kind", [4, 5, 6])
def test_a_scaling_factor_on_a_variable_a_row_or_the_objective_gets_a_notice(read, kind):
    suffix = [("S", kind, 1, "scaling_factor"), (0, 100.0)]
    with pytest.warns(Notice, match="scaling_factor is left unused"):
        assert at(read(nl("v0", rows=[("v1", ("3",))], extra=suffix)), X, Y).objective == X


def test_suffixes_give_step_bounds_tolerances_and_determining_rows(read):
    suffixes = [("S", 4, 1, "initialstepbound"), (0, 0.25), ("S", 4, 1, "ATOL_A"), (1, 0.5)]
    suffixes += [("S", 0, 1, "determines"), (1, 7), ("S", 1, 1, "determines"), (0, 7)]
    model = read(nl(rows=[("o2 v0 v1", ("4", 2.0))], extra=suffixes))
    x, y = model.variables
    assert (x.step_bound, y.tolerances) == (0.25, {"atol_a": 0.5})
    (stage,) = Problem(model).determining_stages
    assert (stage.variables.tolist(), stage.columns.tolist()) == ([1], [0])


def bounded(bounds, header, comment="# by AMPL"):
    """A file whose variables have these bounds, and that has nothing else."""
    text = nl(variables=len(bounds), header=header).decode().replace("# a test", comment)
    lines = "".join(f"0 {lower:.17g} {upper:.17g}\n" for lower, upper in bounds)
    return (text[: text.index("b\n3\n")] + "b\n" + lines).encode()


@pytest.mark.parametrize(
    ("comment", "nonlinear", "discrete", "integers"),
    [
        ("# by AMPL", "0 0 0", "1 1 0 0 0", [7, 8]),
        ("# by AMPL", "4 2 2", "0 0 1 1 0", [1, 3]),
        ("# by AMPL", "4 7 2", "1 0 1 1 2", [1, 3, 5, 6, 8]),
        ("", "4 5 2", "1 0 1 1 2", [1, 3, 5, 6, 8]),
        ("", "4 4 2", "0 0 0 2 1", [3, 4, 5]),
    ],
)
def test_integer_variables_are_taken_just_where_their_bounds_fix_them(
    read, comment, nonlinear, discrete, integers
):
    header = {4: nonlinear, 6: discrete}
    model = read(bounded([(0.5, 1.5)] * 9, header, comment))
    assert [each.index for each in model.variables if each.lower == each.upper == 1] == integers
    for free in integers:
        with pytest.raises(InputError, match=rf"integer variables \(1\) .* such as x\[{free}\]"):
            read(bounded([(index != free, 1) for index in range(9)], header, comment))


def test_an_integer_variable_fixed_at_a_fraction_is_infeasible_unless_that_is_noise(read):
    header = {6: "0 1 0 0 0"}
    assert solve(read(bounded([(0.5, 0.5)], header))).stop == "infeasible"
    assert solve(read(bounded([(3 - 1e-9, 3 - 1e-9)], header))).x.tolist() == [3]


REFUSED = {
    "do not add up": nl(header={6: "0 3 0 0 0"}),
    "integer variables": nl(header={6: "0 1 0 0 0"}),
    "complementarity": nl(header={2: "0 0 1 0"}),
    "complementarity constraint": nl(rows=[("n0", ("5", 1, 1))]),
    "logical constraints": nl(header={1: "2 0 1 0 0 1"}),
    "imported functions": nl(header={5: "0 1 0 1"}),
    "SOS": nl(extra=[("S", 0, 1, "sosno"), (0, 1)]),
    "over the limit of 2,000,000": nl(header={1: "99999999999 0 1 0 0"}),
    "promises more than": nl(header={1: "1000000 0 1 0 0"}),
    "line 12: unknown opcode 99": nl("o99 v0"),
    "line 12: variable 7 is out of range": nl("v7"),
    "used before its definition": nl("v2", defined=["v2"]),
    "'1,5' is ambiguous": nl("n1.5").replace(b"1.5", b"1,5"),
    "not a number": nl("nnan"),
    "unexpected '5'": nl("n1.5").replace(b"1.5", b"1 5"),
    "not an .nl file": b"name,value\n1,2\n",
    "it should begin with g": b"",
    "no variable has the 3": nl(
        rows=[("v0", ("4", 2.0))], extra=[("S", 1, 1, "determines"), (0, 3)]
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=r"model\.nl: ") as refusal:
        read(REFUSED[cause])
    assert cause in str(refusal.value)


@pytest.mark.parametrize("order", [None, "<"])
def test_a_file_cut_off_anywhere_is_refused(read, order):
    whole = sample(order)
    for length in range(len(whole) - (0 if order else len("3.0\n") - 1)):
        with pytest.raises(InputError):
            read(whole[:length])


def test_a_gzip_bomb_is_refused(read, monkeypatch):
    monkeypatch.setattr("engine.model.nl.reader.FILE_LIMIT", 2**20)
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        read(gzip.compress(sample() + b"\n" * 2**22), "bomb.nl.gz")


def test_a_sum_of_100_000_terms(read):
    count = 100_000
    terms = " ".join(f"o2 v{index % 400} v{400 + index // 400}" for index in range(count))
    point = at(read(nl(f"o54 {count} {terms}", variables=650)), *[1] * 650)
    assert (len(point.terms), point.objective, point.gradient.sum()) == (count, count, 2 * count)


def test_nesting_10_000_deep(read):
    value = X
    for _ in range(10_000):
        value = math.sin(value)
    model = read(nl("o41 " * 10_000 + "v0"))
    assert at(model, X, Y).objective == pytest.approx(value)
    assert solve(model, iterlimit=2).iterations == 2


def test_a_chain_of_defined_variables_that_each_use_the_last_twice(read):
    chain = ["o2 v0 v1", *(f"o2 n0.5 o0 v{index} v{index}" for index in range(2, 20_001))]
    point = at(read(nl("v20001", defined=chain)), X, Y)
    assert point.terms.tolist() == [X * Y]


@st.composite
def mutated(draw):
    content = bytearray(
        draw(st.sampled_from([sample(), sample("<"), nl("o35 o22 v0 n1 o64 2 n1 n0 n2 v1 v0")]))
    )
    words = [
        b"-1",
        b"1e999",
        b"99999999999",
        b"\n",
        b"o54\n",
        b"v3\n",
        b"nan",
        b"\xff\xff\xff\x7f",
        b"S",
    ]
    for _ in range(draw(st.integers(1, 4))):
        place, length = draw(st.integers(0, len(content))), draw(st.integers(0, 4))
        digit = st.integers(0, 9).map(lambda number: str(number).encode())
        content[place : place + length] = draw(
            st.binary(max_size=3) | st.sampled_from(words) | digit
        )
    return bytes(content)


@pytest.mark.filterwarnings("ignore::engine.Notice")
@settings(max_examples=2000)
@given(mutated())
def test_any_damage_gives_a_model_or_a_clean_error(read, content):
    try:
        model = read(content)
    except InputError as error:
        assert "model.nl: " in str(error)
    else:
        assert solve(model, iterlimit=3).iterations <= 3


def public(index):
    if not PUBLIC_MODELS.is_dir():
        return []
    with (PUBLIC_MODELS / index).open() as file:
        return [pytest.param(row, id=row["name"]) for row in csv.DictReader(file)]


@needs_public_models
@pytest.mark.filterwarnings("ignore::engine.Notice")
@pytest.mark.parametrize("row", public("index.csv") + public("format/index.csv"))
def test_public_models_give_their_probe_values_or_are_refused_by_name(row):
    folder = {None: "format", "large": "large"}.get(row.get("family"), f"small/{row.get('family')}")
    path = PUBLIC_MODELS / folder / f"{row['name']}.nl"
    if row.get("refuse_for"):
        with pytest.raises(InputError) as refusal:
            engine.load(path)
        assert all(cause in str(refusal.value) for cause in row["refuse_for"].split("; "))
        return
    problem = Problem(engine.load(path))
    x = np.clip(0.5 + np.arange(problem.pattern.width) % 7 / 10, *problem.bounds[:2])
    objective, rows = problem.values(x)
    for value, expected in (
        (problem.sense * objective, row["probe_objective"]),
        (abs(rows).sum(), row["probe_rows"]),
    ):
        assert (
            value == pytest.approx(float(expected), rel=1e-9)
            if expected
            else not np.isfinite(value)
        )
