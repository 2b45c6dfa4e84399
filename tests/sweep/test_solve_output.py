"""What `solve` and the clients do with starts, and what their logs say."""

import json
import re
from pathlib import Path

import pyomo.environ as pyomo
import pytest

import engine
from engine.controls import DEFAULTS
from engine.measurement import Stage, Total
from engine.model.nl.writer import nl_text
from engine.solving import solve_observed
from sweep.clients import solution
from sweep.clients.log import _IterationLog
from tests.engine.nl_writer import nl
from tests.support import write
from tests.sweep.test_pyomo import LENIENT, both, classic, contrib, field

PLANT = "builtin:plant-2-1-0"


@pytest.fixture
def starts(monkeypatch):
    """Each start that a client gives the engine, which goes on to solve as ever."""
    seen, solve_logged = [], solution.solve_logged

    def noting(problem, controls, write, callback, start, starts):
        seen.append(start)
        return solve_logged(problem, controls, write, callback, start, starts)

    monkeypatch.setattr(solution, "solve_logged", noting)
    return seen


def options_for(solver, **options):
    return {"options" if solver is classic else "solver_options": options}


def test_solve_starts_from_a_file_as_from_the_result(cli, tmp_path):
    base = write(tmp_path / "base.json", cli("solve", PLANT, "--set", "startseed=2", "--json").out)
    case = json.loads(cli("solve", "builtin:plant-2-1-1", "--start", base, "--json").out)
    expected = engine.solve("builtin:plant-2-1-1", start=engine.solve(PLANT, startseed=2))
    assert case["x"] == expected.x.tolist() != engine.solve("builtin:plant-2-1-1").x.tolist()
    assert case["rows"] == list(expected.row_names)
    refused = cli("solve", "builtin:hs71", "--start", base)
    assert (refused.code, f"{base}: the start has no value for any" in refused.err) == (2, True)


def test_solve_lists_the_optima_of_several_seeds(cli):
    best = engine.solve(PLANT, starts=4)
    found = json.loads(cli("solve", PLANT, "--starts", 4, "--json").out)
    assert (found["objective"], found["startseed"]) == (best.objective, best.startseed)
    assert found["optima"] == [{"objective": o.objective, "seeds": [*o.seeds]} for o in best.optima]
    out = cli("solve", PLANT, "--starts", 4).out
    assert f"This is seed {best.startseed}." in out and best.optima
    for each in best.optima:
        assert re.search(rf"\n  {each.objective:.10g} +{', '.join(map(str, each.seeds))}\n", out)


def test_the_log_has_each_stage_before_the_iteration_that_it_leads_to(cli):
    seen = []
    problem = engine.Problem(engine.load(PLANT))
    solve_observed(problem, DEFAULTS, observe=lambda measured, _: seen.append(measured))
    expected = []
    for measured in seen:
        stages = [each for each in measured.stages if each.iteration == measured.iteration]
        expected += [("-", f"{each.objective:.10g}") for each in stages]
        expected.append((str(measured.iteration), f"{measured.actual.objective:.10g}"))
    out = cli("solve", PLANT).out
    assert re.findall(r"(?m)^ +(-|\d+) +(\S+) ", out) == expected
    assert "interior stage 2: barrier" in out and "No interior phase" not in out


def test_a_stage_is_written_once_and_a_dropped_phase_is_told():
    lines, stage = [], Stage(1, 0.1, 6, "unsolved", 7.0, 0.5, 0.0, 0.0)
    log, dropped = _IterationLog(lines.append), stage._replace(outcome="dropped")
    for stages in ([stage], [stage], [dropped], [dropped, stage._replace(iteration=9)]):
        log.pulse(Total(0, 0, 0.0, stages=tuple(stages)))
    assert lines[0].endswith("interior stage 1: barrier 1.0e-01, 6 steps, unsolved")
    assert ("is dropped" in lines[1], lines[2:]) == (True, lines[:1])


def test_the_log_says_why_there_is_no_interior_phase(cli):
    out = cli("solve", PLANT, "--set", "interiorsteps=0", "--set", "iterlimit=1").out
    assert "No interior phase comes first: interiorsteps is 0." in out
    assert "interior stage" not in out


def slow_model(tmp_path):
    """Under `plain`, far and near walk on their step bounds, and done begins where it ends."""
    code = (
        "import engine\ndef build():\n    m = engine.Model()\n"
        "    done = m.variable('done', 1, 2, start=1)\n"
        "    near = m.variable('near', 0, 1e4, start=1, step_bound=0.1)\n"
        "    far = m.variable('far', 0, 1e4, start=1, step_bound=5)\n"
        "    m.minimize(done**2 + 9 * (near - 999) ** 2 + (far - 999) ** 2)\n    return m"
    )
    return f"{write(tmp_path / 'slow.py', code)}:build"


def test_a_solve_that_does_not_converge_names_what_held_it_back(cli, tmp_path):
    words = "--set", "preset=plain", "--set", "iterlimit=2", "--set", "convergenceops=atol"
    out = cli("solve", slow_model(tmp_path), *words).out
    unconverged, bounded = out.split("Unconverged at iteration 2: 2 of 3")[1].split("On an active")
    assert re.findall(r"(?m)^  (\w+) +[\d.]", unconverged) == ["far", "near"]
    assert re.findall(r"(?m)^  (\w+) +[\d.]", bounded.split("Not converged")[0]) == ["near", "far"]
    assert "vetoed" not in out
    assert "Unconverged" not in cli("solve", "builtin:hs71").out


def test_a_veto_is_named_with_its_target(cli):
    words = "--set", "validationtarget_k=1e-300", "--set", "atol_a=1e9", "--set", "iterlimit=1"
    out = cli("solve", "builtin:hs1", *words).out
    assert re.search(r"strict held, but was vetoed: kkt \S+ misses validationtarget_k = 1e-3", out)
    assert "Unconverged" not in out


@pytest.mark.parametrize(
    ("dual", "words", "is_warm"), [(2.0, [], True), (0.0, [], False), (2.0, ["startseed=1"], False)]
)
def test_the_duals_of_an_nl_file_make_a_warm_start(cli, tmp_path, starts, dual, words, is_warm):
    rows = [("o2 v0 v1", ("2", 1.0)), ("v0", ("2", 0.5))]
    text = nl("o0 o77 v0 o77 v1", rows=rows, extra=[("x", 1), (1, 1.5), ("d", 1), (0, dual)])
    assert cli(write(tmp_path / "stub.nl", text.decode()), "-AMPL", *words).code == 0
    found = starts[0] and str([starts[0].x.tolist(), starts[0].duals.tolist()])
    assert found == ("[[nan, 1.5], [2.0, nan]]" if is_warm else None)


def test_the_executable_takes_starts_and_its_own_sol_file_as_a_start(cli, tmp_path, starts):
    model = engine.load("builtin:haverly1")
    stub = write(tmp_path / "stub.nl", nl_text(model, [1.0] * len(model.variables)))
    assert "of 3 seeds converged" in cli(stub, "-AMPL", "starts=3", "outlev=1").out
    best = engine.solve(stub, starts=3)
    assert cli(stub, "-AMPL", f"start={stub.with_suffix('.sol')}").code == 0
    assert starts[1].x.tolist() == best.x.tolist()
    assert starts[1].duals.tolist() == best.duals.tolist() and best.duals.any()


@both
def test_pyomos_warm_start_has_values_and_duals_by_name(solver, starts):
    model = field()
    solver().solve(model)
    dual = model.dual[model.fence]
    model.new = pyomo.Var(bounds=(0, 1))
    model.first = pyomo.Constraint(expr=model.new * model.x <= 1)  # it moves the linear rows down
    solver().solve(model, warmstart=True)
    cold, warm = starts
    values = dict(zip(warm.variable_names, map(str, warm.x.round(6)), strict=True))
    duals = dict(zip(warm.row_names, warm.duals.tolist(), strict=True))
    assert (cold, values["y"], values["new"]) == (None, "3.0", "nan")
    assert (duals["fence"], str(duals["first"])) == (dual, "nan") and dual == pytest.approx(1)
    assert model.gain() == pytest.approx(15)
    assert classic().warm_start_capable()


@both
def test_a_warm_start_needs_neither_duals_nor_values(solver, starts):
    model = field()
    del model.dual
    model.y.value = None
    for _ in range(2):
        solver().solve(model, warmstart=True)
    assert (starts[0], starts[1].duals, model.gain()) == (None, None, pytest.approx(15))


@both
def test_pyomo_takes_starts_and_a_start_file(solver, starts, tmp_path, capsys):
    file = write(tmp_path / "a.json", '{"variables": ["y", "gone"], "x": [2.5, 1]}')
    solver().solve(field(), tee=True, **options_for(solver, starts=2, start=Path(file)))
    assert "of 2 seeds converged" in capsys.readouterr().out
    assert starts[0].x[starts[0].variable_names.index("y")] == 2.5


def contradictory():
    model = field()
    model.order = pyomo.Constraint(expr=model.twin + model.x >= 6)  # the fence allows 5
    return model


def test_solve_shows_a_conflict_and_its_relaxation(cli, tmp_path):
    code = "from engine.library.planning import plant\nbuild = lambda: plant(1, capacity=45)"
    source = f"{write(tmp_path / 'short.py', code)}:build"
    out = cli("solve", source).out
    members, relaxation = out.split("for certain.")[1].split("the linear rows to hold")
    assert re.search(r"row +capacity\[1\] <= 45 +5\n", members) and members.count("contract[") == 4
    amounts = re.findall(r"(?m)^row +\S+ [<>]= \d+ +(\S+)$", relaxation)
    assert sum(map(float, amounts)) == pytest.approx(5, rel=1e-3) and "Unconverged" not in out
    found = json.loads(cli("solve", source, "--json").out)["conflict"]
    capacity = {"name": "capacity[1]", "kind": "row", "side": "upper", "bound": 45}
    assert found["certain"] and capacity | {"amount": pytest.approx(5)} in found["members"]
    assert sum(each["amount"] for each in found["relaxation"]) == pytest.approx(5, rel=1e-3)


def test_pyomo_is_told_of_a_conflict():
    old = classic().solve(contradictory(), load_solutions=False).solver
    new = contrib().solve(contradictory(), **LENIENT)
    assert (old.termination_condition, new.termination_condition.name) == (
        "infeasible",
        "provenInfeasible",
    )
    for message in (old.message, new.extra_info.solver_message):
        assert all(part in message for part in ("for certain", "fence <= 8", "order >= 6"))


def degenerate():
    """Two rows say the same, so either may carry the price."""
    model = field()
    model.again = pyomo.Constraint(expr=2 * model.x + 4 * model.twin <= 16)
    model.unique_dual = pyomo.Suffix(direction=pyomo.Suffix.IMPORT)
    return model


@both
def test_pyomo_is_told_which_duals_are_unique(solver, capsys):
    solver().solve(model := degenerate(), tee=True)
    flags = [model.unique_dual[row] for row in (model.fence, model.again, model.same, model.area)]
    assert flags == [0, 0, 1, 1]
    assert re.search(r"not unique, in 2 of \d rows: fence, again\.", capsys.readouterr().out)


def test_solve_says_which_duals_are_unique(cli, tmp_path):
    source = tmp_path / "twice.nl"
    degenerate().write(str(source), io_options={"symbolic_solver_labels": True})
    found = json.loads(cli("solve", source, "--json").out)
    flags = dict(zip(found["rows"], found["unique_duals"], strict=True))
    assert ([row for row in flags if not flags[row]], found["conflict"]) == (
        ["fence", "again"],
        None,
    )
    assert "rows: fence, again." in cli("solve", source).out
    assert "not unique" not in cli("solve", "builtin:hs71").out


def test_pyomo_takes_a_callback_and_its_log_names_the_variable(capsys):
    class Objector:
        def __init__(self):
            self.asked = set()

        def __call__(self, state):
            self.asked.add(state.name)
            return -1 if state.name == "y" else 1

    lenient = {"raise_exception_on_nonoptimal_result": False}
    for solver, more in ((classic, {}), (contrib, lenient)):
        callback, options = Objector(), options_for(solver, iterlimit=2, ocount=0)
        solver().solve(field(), callback=callback, tee=True, **options, **more)
        assert callback.asked == {"x", "y", "spare"}
        assert re.search(r"iteration 2: 1 of 3 nonl.*\n.*\n  y ", capsys.readouterr().out)
        with pytest.raises(engine.InputError, match="callback: expected a function"):
            solver().solve(field(), callback="test.py:f")
