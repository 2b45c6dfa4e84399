"""What engine.load and engine.solve take."""

import importlib
import os
import sys

import pyomo.environ as pyomo
import pytest

import engine
from tests.support import write

BUILDER = """
import engine
{}
def build():
    model = engine.Model()
    model.minimize(model.variable("x", LEAST) ** 2)
    return model
"""


def least(source):
    return engine.load(source).variables[0].lower


@pytest.mark.parametrize("initialised", [True, False])
@pytest.mark.parametrize(
    "line",
    [
        "from .data import LEAST",
        "from . import data; LEAST = data.LEAST",
        "from ..units.data import LEAST",
        "from plant.units.data import LEAST",
        "from data import LEAST",
    ],
)
def test_a_package_imports_its_own_modules_in_any_way(tmp_path, line, initialised):
    for number in (1, 2):
        units = tmp_path / str(number) / "plant" / "units"
        write(units / "data.py", f"LEAST = {number}")
        write(units / "model.py", BUILDER.format(line))
        for folder in (units, units.parent) * initialised:
            write(folder / "__init__.py", "")
        assert least(f"{units}/model.py:build") == number
    assert not {"plant", "data"} & sys.modules.keys()


def test_a_module_is_found_from_here_and_may_hold_a_model_itself(tmp_path, monkeypatch):
    write(tmp_path / "plant" / "data.py", "LEAST = 3")
    write(tmp_path / "plant" / "__init__.py", "from .plant import build")
    write(tmp_path / "plant" / "plant.py", BUILDER.format("from .data import *") + "it = build()")
    monkeypatch.chdir(tmp_path)
    sources = "plant.plant:build", "plant:build", "plant.plant:it", "plant/plant.py:it"
    assert [(least(each), engine.load(each).name) for each in sources] == [
        (3, name) for name in ("plant:build", "plant:build", "plant:it", "plant:it")
    ]
    with pytest.raises(engine.InputError, match=r"no Python module 'plant\.nothing' in "):
        engine.load("plant.nothing:build")


def test_a_module_that_was_imported_and_then_edited_is_read_anew(tmp_path, monkeypatch):
    """Even where its size and time are those of its cached bytecode."""
    data = write(tmp_path / "plant_data.py", "LEAST = 1")
    write(tmp_path / "plant.py", BUILDER.format("from plant_data import LEAST"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    imported, times = importlib.import_module("plant_data"), data.stat()
    try:
        write(data, "LEAST = 2")
        os.utime(data, ns=(times.st_atime_ns, times.st_mtime_ns))
        assert least(f"{tmp_path}/plant.py:build") == 2
        assert sys.modules["plant_data"] is imported
    finally:
        del sys.modules["plant_data"]


def field():
    model = pyomo.ConcreteModel()
    model.side = pyomo.Var(["long", "short"], bounds=(0, 10), initialize=1)
    model.fence = pyomo.Constraint(expr=model.side["long"] + 2 * model.side["short"] <= 8)
    model.area = pyomo.Objective(expr=pyomo.prod(model.side.values()), sense=pyomo.maximize)
    return model


def test_a_pyomo_model_is_solved_as_it_is_and_answers_by_name():
    result = engine.solve(model := field())
    assert result.x_by_name == pytest.approx({"side[long]": 4, "side[short]": 2}, abs=1e-5)
    assert result.duals_by_name == pytest.approx({"fence": 2}, abs=1e-5)
    assert result[model.side["long"]] == result["side[long]"]
    assert (model.side["long"].value, len(model.solutions.symbol_map)) == (1, 0)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pyomo.AbstractModel(), "create_instance"),
        (field().side, "expected a Pyomo model, not its IndexedVar"),
        ({"a": field()}, "not a dictionary"),
        (7, "not int"),
    ],
)
def test_what_is_no_model_is_refused(source, message):
    with pytest.raises(engine.InputError, match=message):
        engine.solve(source)


def test_a_name_that_two_variables_share_is_not_answered_for_one():
    model = engine.Model()
    model.minimize(model.variable("x", 1) ** 2 + model.variable("x", 2) ** 2)
    with pytest.raises(engine.InputError, match="2 variables are named 'x'"):
        engine.solve(model).x_by_name  # noqa: B018


def test_controls_may_be_a_file_and_paths_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    file = write(tmp_path / "tuned.toml", "iterlimit = 2")
    write(tmp_path / "plant.py", BUILDER.format("LEAST = 5"))
    for controls in (file, str(file), "~/tuned.toml"):
        assert engine.solve("builtin:hs1", controls=controls).iterations == 2
    assert engine.solve("builtin:hs1", file, iterlimit=1).iterations == 1
    assert least("~/plant.py:build") == 5
