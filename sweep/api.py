"""The public calls `run`, `calibrate`, `record` and `check`. Notebooks show their progress."""

from engine.controls import ControlsLike
from sweep.calibration.outcome import Calibration
from sweep.execution.runner import run_spec
from sweep.regression.baseline import record_spec
from sweep.regression.checking import check_baseline
from sweep.regression.findings import Comparison
from sweep.regression.first_difference import checked_tolerances
from sweep.regression.gate import Gate
from sweep.regression.stored_spec import open_spec
from sweep.reporting.notebook import default_observer
from sweep.results import Results
from sweep.spec.reader import SpecLike
from sweep.store.folder import Folder, Location


def run(
    spec: SpecLike,
    out: Location,
    *,
    models: object = None,
    callback: object = None,
    solver: object = None,
    workers: int | None = None,
    address: str | None = None,
    share: bool = True,
    refresh: bool = False,
) -> Results:
    """Run what the spec asks for and `out` lacks, failed runs included.

    A results folder in place of a spec stands for its last one, on its own copies of the models.
    `models`, `callback` and `solver` replace those keys of the spec.
    `workers` is the most actors to use: None for as many as pay, 0 for this process alone.
    `address` joins a running cluster. Without `share`, every setting is solved on its own.
    With `refresh`, no model comes from the cache, and the runs of a model or an engine that has
    changed are redone, and not refused.
    """
    folder, observer = Folder(out), default_observer()  # before any of the user's code runs
    given = {"models": models, "callback": callback, "solver": solver}
    with open_spec(spec, None, observer.say, refresh, **given) as parsed:
        run_spec(parsed, folder, workers, address, share, observer, refresh=refresh)
    return Results(folder)


def calibrate(
    spec: SpecLike,
    out: Location,
    *,
    models: object = None,
    callback: object = None,
    solver: object = None,
    workers: int | None = None,
    address: str | None = None,
    refresh: bool = False,
) -> Calibration:
    """Find the setting with the least work, or the best objective, within the spec's budgets.

    Writes tuned.toml and calibration.json into `out`, beside all the runs.
    """
    from sweep.calibration.study import calibrate_spec  # SciPy's statistics are slow to import

    folder, observer = Folder(out), default_observer()  # before any of the user's code runs
    given = {"models": models, "callback": callback, "solver": solver}
    with open_spec(spec, None, observer.say, refresh, **given) as parsed:
        return calibrate_spec(parsed, folder, workers, address, observer, refresh)


def record(
    spec: SpecLike,
    out: Location,
    *,
    models: object = None,
    callback: object = None,
    solver: object = None,
    workers: int | None = None,
    address: str | None = None,
) -> Results:
    """Run a spec and store it as a baseline, in place of any baseline that `out` holds."""
    folder, observer = Folder(out), default_observer()  # before any of the user's code runs
    given = {"models": models, "callback": callback, "solver": solver}
    with open_spec(spec, None, observer.say, True, **given) as parsed:
        record_spec(parsed, folder, workers, address, observer)
    return Results(folder)


def check(
    baseline: Location,
    controls: ControlsLike | None = None,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
    outcomes_only: bool = False,
    judge_only: bool = False,
    update: bool = False,
    workers: int | None = 0,
    address: str | None = None,
    max_slowdown: float | None = None,
    max_run_slowdown: float | None = None,
    work: str | None = None,
) -> Comparison:
    """Run a baseline again, with `controls` changed, and compare. `update` accepts the changes."""
    tolerances = checked_tolerances(rtol, atol, outcomes_only)
    return check_baseline(
        baseline,
        controls or {},
        tolerances,
        Gate(max_slowdown, max_run_slowdown, work),
        judge_only,
        update,
        workers,
        address,
        default_observer(),
    )
