"""Sweeps from Python: live models and functions, and what a notebook shows."""

import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from jupyter_client import KernelManager

import engine
import sweep
from engine import InputError
from sweep.spec.reader import read_spec
from tests.engine.test_loading import field
from tests.support import ROOT, write


def bowl(centre=1.0):
    model = engine.Model()
    model.minimize((model.variable("x") - centre) ** 4 + centre)
    return model


def broken():
    raise KeyError("no data")


def test_models_may_be_paths_models_or_builders_and_axes_arrays_or_ranges(tmp_path):
    sample = ROOT / "tests" / "stored" / "format-1" / "sample.nl"
    models = {"field": field(), "bowl": bowl(), "far": partial(bowl, 7), "bad": broken}
    spec = {
        "models": models | {"pool": "builtin:haverly1", "file": sample},
        "family": [{"model": bowl, "arguments": {"centre": np.arange(2, 4)}}],
        "controls": write(tmp_path / "tuned.toml", "iterlimit = 77"),
        "grid": {"xcount": range(2, 4), "mtol_a": np.logspace(-6, -2, 3), "damp": (np.float64(1),)},
    }
    results = sweep.run(spec, tmp_path / "out", workers=0)
    runs = {run["model"]: run for run in results.runs.to_pylist()}
    assert results.runs.num_rows == 8 * 6
    assert {run["iterlimit"] for run in runs.values()} == {77}
    wanted = {"field": 8, "bowl": 1, "far": 7, "pool": 400, "bowl(centre=3)": 3}
    assert {name: runs[name]["objective"] for name in wanted} == pytest.approx(wanted, rel=1e-4)
    assert (runs["pool"]["reference"], runs["bad"]["error"][-19:]) == (400, "KeyError: 'no data'")
    setting = runs["field"]["setting"]
    assert results.point("field", setting, by_name=True) == engine.solve(field()).x_by_name
    assert results.duals("field", setting, by_name=True) == pytest.approx({"fence": 2}, abs=1e-5)

    for paths in (sample, [sample], sample.parent.glob("*.nl")):
        assert [each.name for each in read_spec({"models": paths}).models] == ["sample"]
    with pytest.raises(InputError, match="as a dictionary from their names"):
        read_spec({"models": [bowl()]})
    models["bowl"].variables[0].lower = 2
    with pytest.raises(InputError, match="model bowl has changed"):
        sweep.run(spec, tmp_path / "out", workers=0)


CELL = """
PATIENCE = {"x", "y", "z", "a", "b"}, %d
class Rule:
    def waits(self, state):
        return state.name in PATIENCE[0] and state.iteration < PATIENCE[1]
def callback(state):
    return -int(Rule().waits(state))
"""


def defined(text, file="cell"):
    exec(compile(text, file, "exec"), names := {"__name__": "__main__"})
    return names["callback"]


def test_a_function_as_callback_is_stored_and_known_by_what_it_does(tmp_path):
    def sweep_with(callback, action=sweep.run, out="out"):
        return action({"models": {"bowl": bowl}, "callback": callback}, tmp_path / out, workers=0)

    first = sweep_with(defined(CELL % 9)).runs
    alone = engine.solve(bowl(), callback=defined(CELL % 9))
    assert (
        first["iterations"].to_pylist() == [alone.iterations] != [engine.solve(bowl()).iterations]
    )
    assert sweep_with(defined("\n# moved down" + CELL % 9, "another cell")).runs == first
    for edited in (CELL % 8, CELL.replace("<", "<=") % 9):
        with pytest.raises(InputError, match="the callback has changed"):
            sweep_with(defined(edited))
    assert "Warning" not in sweep.explain(tmp_path / "out", "bowl")
    sweep_with(defined(CELL % 9), sweep.record, "baseline")
    assert sweep.check(tmp_path / "baseline")
    lock = threading.Lock()
    with pytest.raises(InputError, match="this function cannot be stored"):
        sweep_with(lambda state: int(lock.locked()))


def test_a_callback_takes_the_users_modules_along_and_is_known_in_another_process(tmp_path):
    write(tmp_path / "rules.py", CELL % 9)
    script = """
import sweep, rules
spec = {"models": "builtin:hs6", "callback": lambda state: rules.callback(state)}
sweep.run(spec, "out", workers=0)
"""
    for seed in ("1", "2"):
        subprocess.run(
            ["env", f"PYTHONHASHSEED={seed}", sys.executable, "-c", script],
            cwd=tmp_path,
            check=True,
        )
    (tmp_path / "rules.py").unlink()
    assert "Warning" not in sweep.explain(tmp_path / "out", "hs6")


def test_a_callback_in_a_package_travels_with_it(tmp_path):
    write(tmp_path / "plant" / "limits.py", "LEAST = 7")
    code = "from .limits import LEAST\ndef wait(state):\n    return -(state.iteration < LEAST)"
    write(tmp_path / "plant" / "rules.py", code)
    spec = {"models": "builtin:hs6", "callback": f"{tmp_path}/plant/rules.py:wait"}
    assert sweep.run(spec, tmp_path / "out", workers=0).runs["iterations"][0].as_py() >= 7
    write(tmp_path / "plant" / "limits.py", "LEAST = 1")
    with pytest.raises(InputError, match="the callback has changed"):
        sweep.run(spec, tmp_path / "out", workers=0)
    assert "Warning" not in sweep.explain(tmp_path / "out", "hs6")


def test_a_notebook_shows_a_bar_and_a_summary(tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    manager.connection_file = str(tmp_path / "kernel.json")
    manager.start_kernel(cwd=tmp_path)
    client = manager.client()

    def shown(cell):
        messages = []
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [
            each["content"]["data"]["text/html"] for each in messages if "data" in each["content"]
        ]

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        shown("import sweep; spec = {'models': 'builtin:hs?', 'grid': {'xcount': range(2, 5)}}")
        *bars, summary = shown(
            "models = {'<b>': lambda: 1 / 0, 'a': 'builtin:hs5'}\n"
            "sweep.run(spec | {'models': models}, 'a', workers=0)"
        )
        assert bars[0].startswith('<progress value="0" max="6">')
        assert bars[-1].startswith('<progress value="6" max="6">')
        assert "6 runs of 2 models and 3 settings" in summary
        assert "<td>2</td><td>xcount=2</td>" in summary, "one row, with two twins"
        assert "<td>&lt;b&gt;</td>" in summary
        assert "<b>" not in summary + "".join(bars)
        *bars, summary = shown("sweep.calibrate(spec, 'b', workers=0)")
        assert bars
        assert "<h4>On the held-out models</h4>" in summary
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_reading_results_does_not_load_the_compiled_engine(tmp_path):
    out = str(tmp_path / "out")
    sweep.run({"models": "builtin:hs6"}, out, workers=0)
    script = f"""
import sys
from sweep.cli import main
for words in (["status"], ["report"], ["diff", {out!r}]):
    assert main([*words, {out!r}]) == 0
assert not {{"numba", "highspy", "ray"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_any_path_option_may_start_at_home(tmp_path, monkeypatch, cli):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(Path(write(tmp_path / "here" / "file", "")).parent)
    write(tmp_path / "c.toml", "iterlimit = 1")
    write(tmp_path / "t.py", "def test(state): return 0")
    write(
        tmp_path / "s.toml",
        'models = "builtin:hs6"\ncontrols = "~/c.toml"\ncallback = "~/t.py:test"',
    )
    for words in (
        "init ~/new.toml",
        "solve builtin:hs6 --controls=~/c.toml --callback=~/t.py:test",
        "record ~/s.toml --out=~/baseline --workers 0",
        "check ~/baseline --junit=~/junit.xml --workers 0",
    ):
        assert cli(*words.split()).code == 0, words
    assert {"new.toml", "baseline", "junit.xml"} < {each.name for each in tmp_path.iterdir()}
    assert [each.name for each in Path().iterdir()] == ["file"]


STYLES = {
    "object": """
class Test:
    def __call__(self, state):
        return -(state.iteration < LIMIT)
callback = Test()
""",
    "cached": """
import functools
@functools.cache
def limit(iteration):
    return LIMIT
callback = lambda state: -(state.iteration < limit(state.iteration))
""",
    "attribute": """
def callback(state):
    return -(state.iteration < callback.LIMIT)
""",
}


@pytest.mark.parametrize("style", STYLES)
def test_a_callback_is_copied_with_the_values_of_the_moment(tmp_path, style):
    exec(STYLES[style], names := {"__name__": "__main__"})
    spec = {"models": "builtin:hs6", "callback": names["callback"]}
    for limit in (7, 12):
        (vars(names["callback"]) if style == "attribute" else names)["LIMIT"] = limit
        if limit == 12:
            with pytest.raises(InputError, match=r"the callback has changed.*--refresh"):
                sweep.run(spec, tmp_path, workers=0)
        runs = sweep.run(spec, tmp_path, workers=0, refresh=True).runs
        assert runs["iterations"].to_pylist() == [limit]
    assert engine.solve("builtin:hs6", callback=names["callback"]).iterations == 12


def test_a_callback_that_imports_a_module_of_the_users_when_it_is_called_is_refused():
    def callback(state):
        import math

        from tests import support

        return int(math.isnan(state.actual) and support.ROOT.exists())

    with pytest.raises(InputError, match="callback imports tests inside the function"):
        read_spec({"models": "builtin:hs6", "callback": callback})


def test_a_calibration_takes_nothing_from_a_model_that_no_longer_builds(tmp_path):
    models = {name: f"builtin:{name}" for name in ("hs1", "hs5", "hs6", "hs7", "hs38", "hs71")}
    spec = {"grid": {"validationtarget_k": [1e-6, 1e-2]}, "calibrate": {"rounds": 0}}
    first = sweep.calibrate(spec, tmp_path / "old", models=models, workers=0)
    models[first.training[0]] = broken
    with pytest.warns(engine.Notice, match="may be stale"):
        again = sweep.calibrate(spec, tmp_path / "old", models=models, workers=0)
    assert again == sweep.calibrate(spec, tmp_path / "new", models=models, workers=0) != first
