"""The subcommands and their options."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from engine.support.errors import counted
from sweep.cli.output import complain, show
from sweep.cli.reporting import report
from sweep.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


SpecArgument = Annotated[
    str, Argument(metavar="SPEC", help="A TOML spec, as `init` writes; or results to make again.")
]
DirectoryArgument = Annotated[
    str, Argument(metavar="DIR", help="A results folder or an s3:// or gs:// URI.")
]
Out = Annotated[str, Option("--out", metavar="DIR", help="A folder or an s3:// or gs:// URI.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Most actors; 0 runs in this process.  [default: as needed]"),
]
Address = Annotated[
    str | None,
    Option(
        "--address",
        metavar="ADDRESS",
        help="Join a running Ray: auto, HOST:PORT or ray://HOST:PORT.",
    ),
]
Watchdog = Annotated[
    float | None,
    Option(metavar="SECONDS", min=0.001, help="Fail a path after this long without progress."),
]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a control; repeatable.")
]
Relative = Annotated[float, Option("--rtol", help="Relative tolerance on the path's numbers.")]
Absolute = Annotated[float, Option("--atol", help="Absolute tolerance on the path's numbers.")]
OutcomesOnly = Annotated[
    bool, Option("--outcomes-only", help="Report only runs that end better or worse.")
]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write JUnit XML.")]
Markdown = Annotated[
    Path | None, Option(metavar="FILE", help="Also write a summary for a pull request.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object instead.")]
MaxSlowdown = Annotated[
    float | None, Option(metavar="RATIO", help="Fail if the mean work grows by more than this.")
]
MaxRunSlowdown = Annotated[
    float | None, Option(metavar="RATIO", help="Fail if any run's work grows by more than this.")
]
Work = Annotated[
    str | None,
    Option(metavar="MEASURE", help="What work is.  [default: ticks, or else iterations]"),
]
Refresh = Annotated[
    bool, Option("--refresh", help="Build all models anew, and redo the runs of what has changed.")
]


def _words(assignments: list[str] | None) -> dict[str, str]:
    from engine.controls import split_assignments
    from sweep.spec.options import Word

    return {name: Word(value) for name, value in split_assignments(assignments or []).items()}


def _version(asked: bool) -> None:
    if asked:
        show(f"slp-sweep {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", "-v", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve nonlinear programs by SLP, and sweep its tolerances: one solve answers them all.

    As an AMPL or Pyomo solver: slp-sweep STUB -AMPL [NAME=VALUE]...

    Exit codes: 0 done, 1 a difference was found or runs failed, 2 bad input.
    """


@app.command()
def solve(
    model: Annotated[
        str, Argument(metavar="MODEL", help="FILE.nl, builtin:NAME or FILE.py:FUNCTION.")
    ],
    assignments: Assignments = None,
    controls: Annotated[
        Path | None,
        Option(metavar="FILE", help="Controls as TOML, or NAME VALUE lines."),
    ] = None,
    callback: Annotated[
        str | None, Option(metavar="FILE.py:FUNCTION", help="A user's convergence test.")
    ] = None,
    start: Annotated[
        Path | None, Option(metavar="FILE", help="Start from the output of --json, or a .sol file.")
    ] = None,
    starts: Annotated[
        int | None, Option(metavar="N", min=1, help="Give the best of the seeds 0 to N - 1.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and no log.")] = False,
) -> None:
    """Solve one model, with an iteration log."""
    from sweep.cli.solving import solve_one

    solve_one(model, assignments or [], controls, callback, start, starts, as_json)


@app.command()
def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help="Never overwritten.")] = Path(
        "sweep.toml"
    ),
) -> None:
    """Write a commented starter spec."""
    from sweep.cli.listing import write_starter

    write_starter(Path(os.path.expanduser(file)))


@app.command()
def run(
    spec: SpecArgument,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    no_share: Annotated[bool, Option("--no-share", help="Solve every setting on its own.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Count runs, paths and disk; do nothing.")
    ] = False,
    watchdog: Watchdog = None,
    refresh: Refresh = False,
) -> None:
    """Start, resume or extend a sweep."""
    from sweep.cli import sweeping

    with sweeping.folder_and_spec(out, spec, watchdog, refresh) as (folder, parsed):
        if dry_run:
            sweeping.estimate(parsed, folder, not no_share, refresh)
        else:
            raise typer.Exit(sweeping.run(parsed, folder, workers, address, not no_share, refresh))


@app.command()
def status(
    directory: DirectoryArgument,
    watch: Annotated[
        bool, Option("--watch", help="Follow it to its end, with the leading settings.")
    ] = False,
) -> None:
    """Show how far a sweep has got."""
    if watch:
        from sweep.cli.watching import watch as show_status
    else:
        from sweep.cli.status import show_status

    show_status(directory)


app.command()(report)


@app.command()
def calibrate(
    spec: SpecArgument,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    budget: Annotated[
        float | None, Option(min=0, max=1, help="Most false convergence, as a share of models.")
    ] = None,
    watchdog: Watchdog = None,
    refresh: Refresh = False,
) -> None:
    """Find the least work, or the best objective, within a budget of false convergence."""
    from sweep.cli import sweeping

    with sweeping.folder_and_spec(out, spec, watchdog, refresh, budget) as (folder, parsed):
        raise typer.Exit(sweeping.calibrate(parsed, folder, workers, address, refresh))


@app.command()
def record(
    spec: SpecArgument,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    watchdog: Watchdog = None,
) -> None:
    """Store a baseline for `check`."""
    from sweep.cli.sweeping import Display, folder_and_spec
    from sweep.regression.baseline import record_spec
    from sweep.store.reader import Reader

    with folder_and_spec(out, spec, watchdog, refresh=True) as (folder, parsed):
        record_spec(parsed, folder, workers, address, Display())
    show(f"Recorded {counted(Reader(folder).count('runs'), 'run')} in {folder}.")


@app.command()
def check(
    directory: DirectoryArgument,
    assignments: Assignments = None,
    rtol: Relative = 0.0,
    atol: Absolute = 0.0,
    outcomes_only: OutcomesOnly = False,
    judge_only: Annotated[
        bool, Option("--judge-only", help="Only judge again; solve nothing.")
    ] = False,
    update: Annotated[bool, Option("--update", help="Accept the changes as the baseline.")] = False,
    max_slowdown: MaxSlowdown = None,
    max_run_slowdown: MaxRunSlowdown = None,
    work: Work = None,
    as_json: AsJson = False,
    junit: Junit = None,
    markdown: Markdown = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Run a baseline again, and say what moved."""
    from sweep.cli.comparing import ComparisonOutput
    from sweep.cli.sweeping import Display
    from sweep.regression.checking import check_baseline
    from sweep.regression.first_difference import checked_tolerances
    from sweep.regression.gate import Gate

    controls, output = _words(assignments), ComparisonOutput(as_json, junit, markdown)
    tolerances = checked_tolerances(rtol, atol, outcomes_only)
    gate = Gate(max_slowdown, max_run_slowdown, work)
    found = check_baseline(
        directory, controls, tolerances, gate, judge_only, update, workers, address, Display()
    )
    code = output.give(found)
    if update:
        (complain if as_json else show)("The baseline is updated.")
    raise typer.Exit(0 if update else code)


@app.command()
def diff(
    old: Annotated[str, Argument(metavar="A", help="The earlier results.")],
    new: Annotated[str, Argument(metavar="B", help="The later results.")],
    rtol: Relative = 0.0,
    atol: Absolute = 0.0,
    outcomes_only: OutcomesOnly = False,
    max_slowdown: MaxSlowdown = None,
    max_run_slowdown: MaxRunSlowdown = None,
    work: Work = None,
    as_json: AsJson = False,
    junit: Junit = None,
    markdown: Markdown = None,
) -> None:
    """Compare two results folders."""
    from sweep.cli.comparing import ComparisonOutput
    from sweep.regression.difference import diff

    found = diff(
        old,
        new,
        rtol=rtol,
        atol=atol,
        outcomes_only=outcomes_only,
        max_slowdown=max_slowdown,
        max_run_slowdown=max_run_slowdown,
        work=work,
    )
    raise typer.Exit(ComparisonOutput(as_json, junit, markdown).give(found))


@app.command()
def explain(
    directory: DirectoryArgument,
    model: Annotated[str, Option(metavar="M", help="The model's name.")],
    setting: Annotated[
        str | None, Option(metavar="S", help="A setting's id, or its start.")
    ] = None,
    iteration: Annotated[int | None, Option(metavar="K", help="[default: the last]")] = None,
    assignments: Assignments = None,
    again: Annotated[
        bool, Option("--again", help="Solve it anew, as --set does, but with no change.")
    ] = False,
) -> None:
    """Say why a run stopped, or why it went on; or what it would do with other controls."""
    from sweep.regression.explanation import explain

    controls = _words(assignments) if assignments or again else None
    show(explain(directory, model, setting, iteration, controls=controls))


@app.command()
def controls(
    with_experts: Annotated[bool, Option("--all", help="With the expert controls.")] = False,
) -> None:
    """List the controls."""
    from sweep.cli.listing import list_controls

    list_controls(with_experts)


@app.command()
def models() -> None:
    """List the built-in models."""
    from sweep.cli.listing import list_models

    list_models()
