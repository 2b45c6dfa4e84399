"""`sweep.explain`: judge one run again, and say in words why it stopped or went on."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from engine.controls import ControlsLike
from engine.convergence.batch import TIGHTENING, Batch
from engine.convergence.judge import Verdict
from engine.convergence.names import FX, MTOL_A, STATUS_MEANINGS, STATUSES, UNCONVERGED, A
from engine.convergence.reasons import nearest_tests
from engine.convergence.stops import MEANINGS, NO_STOP, STOP_TESTS, STOPS, Window
from engine.convergence.validation import misses_a_target
from engine.convergence.variables import limits_of
from engine.measurement import Iterate, IterationSummary, Measurement, Structure
from engine.model.problem import Problem
from engine.model.start import Start
from engine.path import ForeignPath, ForeignSolver, Path
from engine.solving import solve_observed
from engine.support.errors import InputError, counted
from engine.walk import Trajectory, walk
from sweep.analysis.lookup import find_run
from sweep.execution.base_plan import base_plan
from sweep.execution.foreign import SolverOnModel
from sweep.execution.recordings import recordings_of
from sweep.regression.first_difference import Run
from sweep.regression.what_if import what_if
from sweep.spec.options import decoded, solver_options
from sweep.spec.settings import changed, describe
from sweep.spec.solvers import definition_of, reread_solver
from sweep.spec.sources import Source
from sweep.spec.unpacking import callback_of, model_of
from sweep.store.folder import Location
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.snapshot import read_files

_MOST_VARIABLES = 15
_BRIEF_VARIABLES, _BRIEF_LOG_LINES = 6, 10
_POINT = ("objective", "infeasibility", "kkt")


@dataclass(frozen=True)
class _JudgedIteration:
    """One iteration of a run, with its verdict and what went before it."""

    structure: Structure
    controls: Batch
    measured: Measurement
    verdict: Verdict
    history: list[IterationSummary]
    """Every iteration of the run, from its start."""
    vetoed: list[int]
    saved: list[int]
    """The iterations, at least up to this one, at which a stop was vetoed or WTOL saved a point."""
    is_last: bool = False
    previous: "_JudgedIteration | None" = None

    @property
    def tightening(self) -> np.ndarray:
        """The factor by which the earlier vetoes have tightened the automatic tolerances."""
        vetoes = sum(iteration < self.measured.iteration for iteration in self.vetoed)
        return TIGHTENING.take([vetoes], mode="clip")

    def tolerance(self, name: str) -> float:
        """The value of a tolerance that is in force at this iteration."""
        return float(np.ravel(self.controls.tolerance(name, self.tightening))[0])


def explain(
    folder: Location,
    model: str,
    setting: str | None = None,
    iteration: int | None = None,
    *,
    controls: ControlsLike | None = None,
) -> str:
    """What stopped a run, or kept it going at `iteration`, and which variables held it back.

    With `controls`, even none, the run is made anew with those changed. Nothing is stored.
    """
    return explanation(folder, model, setting, iteration, controls, is_brief=False)


@restart_if_a_part_goes
def explanation(
    folder: Location,
    model: str,
    setting: str | None,
    iteration: int | None,
    controls: ControlsLike | None,
    is_brief: bool,
) -> str:
    """A brief one has fewer variables, and only the end of an executable's log."""
    reader = Reader(folder).warn_of_damage()
    if controls is None:
        return _explained(reader, find_run(reader, model, setting), iteration, is_brief)
    with what_if(reader, model, setting, controls) as (fresh, lines):
        run = find_run(fresh, fresh.models[0], None)
        return "\n".join([*lines, "", _explained(fresh, run, iteration, is_brief)])


def _explained(reader: Reader, run: Run, iteration: int | None, is_brief: bool) -> str:
    controls = reader.controls_of(run)
    solver = next(
        (each for each in reader.solver_sources() if each.name == run.get("solver")), None
    )
    changes = describe(changed(decoded(controls, reader.snapshot.options)))
    whose = f" by {solver.name}" if solver else ""
    title = f"{run['model']}{whose}, setting {run['setting']} ({changes or 'defaults'})"
    if solver and solver.is_executable:
        if iteration is not None:
            raise InputError(f"{solver.name} shows no iterates, so leave the iteration out")
        return "\n".join([title, *_executable_lines(run, solver, is_brief)]).rstrip()
    if iteration is not None and not 1 <= iteration <= run["iterations"]:
        raise InputError(
            f"iteration {iteration}: this run made {counted(run['iterations'], 'iteration')}"
        )
    meaning = MEANINGS.get(run["stop"], "a stop that today's engine does not have")
    lines = [
        title,
        f"Stopped by {run['stop']} after {counted(run['iterations'], 'iteration')}: {meaning}.",
        f"It returns iteration {run['returned_iteration']}, with objective "
        f"{run['objective']:.10g}.",
    ]
    if label := run.get("label"):
        best = run["path_best"]
        reached = "" if best is None else f": the best objective on its path is {best:.10g}"
        lines.append(f"Its label is {label}{reached}.")
    if (base := reader.snapshot.models[run["model"]].base) and not solver:
        lines.append(f"It starts from the plan of its base, {base.name}.")
    if run["stop"] == "evaluation_error" or (
        run["stop"] in ("infeasible", "stalled") and (solver or not run["feasible"])
    ):
        lines += _cause(reader, run, controls)
    if not run["iterations"]:
        return "\n".join(lines)

    trajectory = _trajectory(reader, run, controls)
    latest: deque[tuple[Measurement, Verdict]] = deque(maxlen=2)  # all would fill the memory
    vetoed, saved = list[int](), list[int]()

    def observe(measured: Measurement, verdict: Verdict) -> None:
        if iteration is None or measured.iteration <= iteration:
            latest.append((measured, verdict))
            vetoed.extend([measured.iteration] * bool(verdict.vetoed[0]))
            saved.extend([measured.iteration] * bool(verdict.saved[0]))

    source = reader.callback_source()
    callback = callback_of(source, read_files(reader.folder, source)) if source else None
    batch = Batch(controls | {"iterlimit": float(run["iterations"]), "timelimit": np.inf})
    history = walk(trajectory, batch, callback, observe).history
    returned = history[min(run["returned_iteration"], len(history) - 1)]
    if len(history) - 1 != run["iterations"] or returned.objective != run["objective"]:
        who = "the solver" if solver else "today's engine"
        lines.append(f"Warning: {who} does not repeat this run; what follows is today's.")
    judged = None
    for measured, verdict in latest:
        judged = _JudgedIteration(
            structure=trajectory.structure,
            controls=batch,
            measured=measured,
            verdict=verdict,
            history=history,
            vetoed=vetoed,
            saved=saved,
            is_last=measured.iteration == run["iterations"],
            previous=judged,
        )
    measures = {name: each.measure for name, each in reader.snapshot.options.items()}
    if judged and solver and controls.get("ownstop"):  # our tests have no say in this run
        lines += ["", f"At iteration {judged.measured.iteration}:", *_point_lines(judged, measures)]
    elif judged:
        status = STATUSES[judged.verdict.status[0]]
        lines += [
            "",
            f"Iteration {judged.measured.iteration} has status ({status}): "
            f"{STATUS_MEANINGS[status]}.",
            *_point_lines(judged, measures),
            "",
            *_decision_lines(judged, run),
            "",
            *_variable_lines(judged, _BRIEF_VARIABLES if is_brief else _MOST_VARIABLES),
        ]
    return "\n".join(lines).rstrip()


def _executable_lines(run: Run, solver: Source, is_brief: bool) -> Iterator[str]:
    """Its claim, our findings and its log, all as they are stored."""
    if not run["claim"]:
        yield f"Stopped by {run['stop']} after {run['seconds']:.3g} s, with no answer."
    else:
        code = "" if run["claim_code"] is None else f" (code {run['claim_code']})"
        yield f"It claims {run['claim']}{code}: {' '.join((run['message'] or '').split())}"
        yield f"We find {'convergence' if run['converged'] else 'no convergence'} ({run['stop']}):"
        yield f"  objective      {run['objective']:.10g}"
        yield from _target_lines(run, Iterate(*np.zeros((2, 0)), *(run[name] for name in _POINT)))
        for name in definition_of(solver).counts:
            count = run[name if name == "iterations" else f"{solver.name}.{name}"]
            yield f"  {name:14} {'not in its log' if count is None else f'{count:.12g}'}"
    if is_brief and len(log := (run["log"] or "").rstrip().splitlines()) > _BRIEF_LOG_LINES:
        yield "\nThe end of its log (--verbose has all of it):"
        yield from log[-_BRIEF_LOG_LINES:]
    elif run["log"]:
        yield f"\nIts log:\n{run['log']}"


def _cause(reader: Reader, run: Run, controls: dict[str, float]) -> list[str]:
    """Solve again, and give the cause that today's engine finds, if it ends with the same stop."""
    problem, solver = _problem(reader, run), _solver(reader, run)
    start = None if solver else _start(reader, run, controls)
    result = solve_observed(problem, controls, solver=solver, start=start)
    return [f"Cause: {result.cause}."] if result.stop == run["stop"] and result.cause else []


def _problem(reader: Reader, run: Run) -> Problem:
    return Problem(reader.model(run["model"]))


def _start(reader: Reader, run: Run, controls: dict[str, float]) -> Start | None:
    """That of a case, for which its base is solved again."""
    if (base := reader.source(run["model"]).base) is None:
        return None
    problem = Problem(model_of(base, read_files(reader.folder, base)))
    return base_plan(problem, Path(problem, controls), controls)


def _solver(reader: Reader, run: Run) -> ForeignSolver | None:
    """The run's solver, or None for the engine. It is loaded from its original folder if it is
    unchanged there, so that it finds its data."""
    for source in (each for each in reader.solver_sources() if each.name == run.get("solver")):
        files, model = read_files(reader.folder, source), reader.source(run["model"])
        with suppress(InputError):
            if source.origin and (today := reread_solver(source)).digest == source.digest:
                source = today
        controls = reader.controls_of(run)
        solver = SolverOnModel(source, files, model, read_files(reader.folder, model), controls)
        return solver.given(solver_options(controls, reader.snapshot.options))
    return None


def _trajectory(reader: Reader, run: Run, controls: dict[str, float]) -> Trajectory:
    """The run's path: as it was recorded in a baseline, or else to be solved again."""
    if reader.files("paths"):
        where = (pc.field("model") == run["model"]) & (pc.field("path") == run["path"])
        paths, walked = (reader.table(name, where=where) for name in ("paths", "measurements"))
        recording = recordings_of(paths, walked)[run["path"]]
        return replace(recording, ending=recording.ending or "stalled")
    problem, solver = _problem(reader, run), _solver(reader, run)
    if solver:
        return ForeignPath(problem, controls, solver)
    return Path(problem, controls, _start(reader, run, controls))


def _point_lines(judged: _JudgedIteration, measures: dict[str, str | None]) -> Iterator[str]:
    """The objective, the targets, a solver's own measures, and the active step bounds."""
    measured, verdict = judged.measured, judged.verdict
    yield f"  objective      {measured.actual.objective:.10g}"
    yield from _target_lines(judged.controls, measured.actual)
    own = () if measured.measures is None else measured.measures
    for name, value in zip(judged.structure.tolerances, own, strict=True):
        verb = "meets" if value <= (limit := judged.controls[name]) else "misses"
        yield f"  {measures[name]:14} {value:.3g} {verb} {name} = {limit:g}"
    if active := int(verdict.active_step_bounds[0]):
        leaning = np.argsort(-measured.step_bound_multipliers, kind="stable")[
            : min(active, _MOST_VARIABLES)
        ]
        names = (
            judged.structure.variable_names[index] for index in judged.structure.nonlinear[leaning]
        )
        yield f"  {counted(active, 'active step bound')}: {', '.join(names)}"


def _target_lines(controls: Batch | Run, point: Iterate | IterationSummary) -> Iterator[str]:
    """Whether the point meets each validation target."""
    for name, target in (("infeasibility", "validationtarget_r"), ("kkt", "validationtarget_k")):
        value, limit = getattr(point, name), controls[target]
        verb = "meets" if value <= limit else "misses"
        yield f"  {name:14} {value:.3g} {verb} {target} = {limit:g}"


def _decision_lines(judged: _JudgedIteration, run: Run) -> Iterator[str]:
    """Which test proposed a stop, and whether that stop stood."""
    measured, verdict, controls = judged.measured, judged.verdict, judged.controls
    proposal = None if verdict.proposal[0] == NO_STOP else STOPS[verdict.proposal[0]]
    yield (
        f"{proposal} proposes a stop: {MEANINGS[proposal]}."
        if proposal
        else "No test proposes a stop."
    )
    for test in STOP_TESTS:
        if test.window and verdict.status[0] in test.statuses and test.is_on(controls):
            yield from _window_lines(judged, test.name, test.window)
    if proposal == "xlimit":
        yield f"  xlimit: iteration {measured.iteration} > {controls['xlimit']:g}"
    actual: Iterate | IterationSummary = measured.actual
    if proposal == "wtol":
        actual = judged.history[judged.saved[-1]]
        yield f"  saved: iteration {judged.saved[-1]}, at {actual.objective:.10g}"
        yield from _target_lines(controls, actual)
    if verdict.saved[0]:
        yield "WTOL saves this iteration."
    doubt = "its point misses a target"
    if not misses_a_target(controls, actual.infeasibility, actual.kkt):
        doubt = "an earlier feasible point is better"
    if verdict.vetoed[0]:
        yield f"The stop is vetoed, since {doubt}. Automatic tolerances tighten."
    elif judged.is_last and run["stop"] == "no_progress":
        count = controls["validationcount"]
        yield f"The stop does not stand, since {doubt}."
        yield f"The veto is waived: nothing has improved in {counted(count, 'iteration')}."
    if judged.is_last and run["stop"] == "solver" and proposal != "solver":
        yield "The solver ends here by its own rule, and that stop stands."
    elif judged.is_last and (not proposal or verdict.vetoed[0]):
        yield f"The run ends here all the same, by {run['stop']}."


def _window_lines(judged: _JudgedIteration, test: str, window: Window) -> Iterator[str]:
    """How far the last objectives are apart, beside the thresholds of a test on them."""
    count = int(judged.controls[window.count])
    if count < 2:
        return
    values = [each.objective for each in judged.history[1 : judged.measured.iteration + 1][-count:]]
    if len(values) < count:
        yield f"  {test}: only {len(values)} of {count} objectives so far"
        return
    relative = float(np.mean(np.abs(values))) * judged.tolerance(window.relative)
    yield (
        f"  {test}: the last {count} objectives span {max(values) - min(values):.3g}; thresholds "
        f"{judged.tolerance(window.absolute):.3g} ({window.absolute}) and "
        f"{relative:.3g} ({window.relative})"
    )


def _variable_lines(judged: _JudgedIteration, most: int) -> Iterator[str]:
    """A table of the variables that held the run back, each with its nearest test.

    Those are the unconverged ones; else those that passed only an extended test; else those that
    converged last.
    """
    structure, codes = judged.structure, judged.verdict.codes[:, 0]
    extended = (codes >= MTOL_A) & (codes < FX)
    if (codes == UNCONVERGED).any():
        title, chosen = "Unconverged variables", codes == UNCONVERGED
    elif extended.any():
        title, chosen = "Variables that converged only by an extended test", extended
    elif judged.previous and judged.previous.verdict.status[0] != A:
        yield f"One iteration earlier, at {judged.previous.measured.iteration}:"
        yield from _variable_lines(judged.previous, most)
        return
    else:
        return
    limits = limits_of(judged.controls, judged.tightening)
    margins = nearest_tests(structure, judged.measured, limits, strict_only=chosen is extended)
    places = sorted(
        np.flatnonzero(chosen), key=lambda at: -(m.ratio if (m := margins[at]) else np.inf)
    )
    names = [structure.variable_names[structure.nonlinear[at]] for at in places[:most]]
    width = max(map(len, [*names, "variable"]))
    yield f"{title} ({len(places)} of {len(codes)}), furthest first:"
    yield f"  {'variable':{width}}  code  nearest test      value  threshold"
    for name, place in zip(names, places, strict=False):
        margin, detail = margins[place], "none is switched on"
        if margin is not None:
            detail = f"{margin.test:12} {margin.value:10.3g} {margin.threshold:10.3g}"
            detail += f"  in {margin.row}" if margin.row else ""
            detail += "  (overruled by the callback)" if margin.ratio <= 1 else ""
        yield f"  {name:{width}}  {codes[place]:4}  {detail}"
    if len(places) > len(names):
        yield f"  and {len(places) - len(names)} more"
