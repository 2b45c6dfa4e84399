"""A stored model is the model: the same path, bit for bit."""

import itertools

import numpy as np
import pytest

import engine
from engine.controls import resolve
from engine.library import CATALOGUE
from engine.loading.frozen import freeze, thaw
from engine.path import Path
from tests.support import PUBLIC_MODELS, needs_public_models


def path_of(model, iterations, **controls):
    problem = engine.Problem(model)
    path = Path(problem, resolve(controls))
    bits = [path.start.x.tobytes(), problem.tolerance_sets.tobytes()]
    for each in itertools.islice(path, iterations):
        vectors = each.actual.x, each.actual.duals, each.effect, each.error, each.held
        bits += [each.lp_iterations, *(vector.tobytes() for vector in vectors)]
    return problem.variable_names, problem.row_names, path.ending, bits


def assert_survives(model, iterations=30, **controls):
    copy = thaw(stored := freeze(model))
    assert freeze(copy) == stored
    assert path_of(copy, iterations, **controls) == path_of(model, iterations, **controls)


def with_everything():
    model = engine.Model()
    sour = model.variable("sour", 0, 100)
    sweet = model.variable('swé"et\n', None, 100, start=10, step_bound=20)
    sulphur = model.variable("sulphur", 1, 3, tolerances={"atol_a": 1e-8, "ctol": 0})
    flow = sour + sweet
    model.constrain(
        sulphur * flow == 3 * sour + sweet, "mix", determines=sulphur, determining_column=sour
    )
    model.constrain(flow, "demand", lower=20, upper=120)
    model.constrain(2, "a constant, which is no node", lower=-0.0)
    price = engine.if_else(sulphur > 2.5, 7, engine.minimum(20 - 2 * sulphur**2, 1 / 3 + 17))
    model.maximize(flow * price - 6 * sour - 12 * abs(sweet))
    return model


@pytest.mark.parametrize("preset", ["default", "textbook"])
def test_names_tolerance_sets_and_determining_rows_survive(preset):
    assert_survives(model := with_everything(), preset=preset)
    copy = thaw(freeze(model))
    assert (copy.rows[0].determines.name, copy.rows[0].determining_column.name) == (
        "sulphur",
        "sour",
    )


def test_the_built_in_models_survive():
    for name in CATALOGUE:
        assert_survives(engine.load(f"builtin:{name}"))


@needs_public_models
def test_the_small_public_models_survive():
    files = [file for file in PUBLIC_MODELS.glob("small/*/*.nl") if file.stat().st_size < 3000]
    assert len(files) > 100
    for file in files:
        assert_survives(engine.load(file), iterations=3)


def test_equal_models_have_equal_bytes_and_any_change_shows():
    def edited(edit):
        edit(model := with_everything())
        return freeze(model)

    edits = [
        lambda model: setattr(model.variables[0], "upper", np.nextafter(100, 101)),
        lambda model: setattr(model.variables[0], "start", 0),
        lambda model: setattr(model.variables[1], "step_bound", None),
        lambda model: model.variables[2].tolerances.clear(),
        lambda model: setattr(model.rows[0], "determining_column", None),
        lambda model: setattr(model.rows[1], "name", "sales"),
        lambda model: model.minimize(model.objective),
    ]
    same = edited(lambda model: setattr(model, "name", "another"))
    assert same == edited(lambda model: setattr(model.variables[0], "upper", 100))
    assert len({same, *map(edited, edits)}) == 1 + len(edits)


def test_depth_is_no_limit():
    model = engine.Model()
    nested = model.variable()
    for _ in range(20_000):
        nested = engine.sin(nested)
    model.minimize(nested)
    assert freeze(thaw(freeze(model))) == freeze(model)


def test_a_foreign_variable_and_a_damaged_file_are_refused():
    model = with_everything()
    stored = freeze(model)
    model.minimize(engine.Model().variable("stranger"))
    with pytest.raises(engine.InputError, match="stranger belongs to another model"):
        freeze(model)
    for damaged in (stored[:-9], b"[]", stored.replace(b'"abs"', b'"eval"')):
        with pytest.raises(engine.InputError, match="not a stored model"):
            thaw(damaged)
