"""The subcommands and their options."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from engine.support.errors import counted
from sweep.cli.output import command, show, suggest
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
    Option(metavar="N", help="Most workers; 0 runs in this process.  [default: as needed]"),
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
Relative = Annotated[
    float, Option("--rtol", metavar="NUMBER", help="Relative tolerance on iterates and objectives.")
]
Absolute = Annotated[
    float, Option("--atol", metavar="NUMBER", help="Absolute tolerance on iterates and objectives.")
]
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
Verbose = Annotated[bool, Option("--verbose", help="Print more than fits on a screen.")]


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
        str,
        Argument(metavar="MODEL", help="FILE.nl, builtin:NAME, or FILE.py:FUNCTION(KEY=VALUE)."),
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
    verbose: Verbose = False,
) -> None:
    """Solve one model, with an iteration log."""
    from sweep.cli.solving import solve_one

    solve_one(model, assignments or [], controls, callback, start, starts, as_json, verbose)


@app.command()
def init(
    file: Annotated[
        Path, Argument(metavar="[FILE]", help="Where to write it; never overwritten.")
    ] = Path("sweep.toml"),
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
    verbose: Verbose = False,
) -> None:
    """Start, resume or extend a sweep."""
    from sweep.cli import sweeping

    with sweeping.folder_and_spec(out, spec, watchdog, refresh) as (folder, parsed):
        if dry_run:
            sweeping.estimate(parsed, folder, not no_share, refresh)
        else:
            code = sweeping.run(parsed, folder, workers, address, not no_share, refresh, verbose)
            raise typer.Exit(code)


@app.command()
def status(
    directory: DirectoryArgument,
    watch: Annotated[
        bool, Option("--watch", help="Follow it to its end, with the leading settings.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Show how far a sweep has got."""
    if watch:
        from sweep.cli.watching import watch as show_status
    else:
        from sweep.cli.status import show_status

    show_status(directory, verbose)


@app.command()
def report(
    directory: DirectoryArgument,
    other: Annotated[
        str | None, Argument(metavar="[OTHER]", help="A second folder, to draw against the first.")
    ] = None,
    compare: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="X Y", help="Draw Y against X: two solvers, or the starts of settings' ids."
        ),
    ] = None,
    work: Annotated[
        str | None,
        Option(metavar="MEASURE", help="What work is.  [default: iterations; ticks for two sides]"),
    ] = None,
    export: Annotated[
        str | None,
        Option(metavar="OUT", help="Also write figures as PDF and SVG, tables as CSV and LaTeX."),
    ] = None,
    verbose: Verbose = False,
) -> None:
    """Write DIR/report.html, or comparison.html for two sides."""
    from sweep.cli.reporting import show_report

    show_report(directory, other, compare, work, export, verbose)


@app.command()
def calibrate(
    spec: SpecArgument,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    budget: Annotated[
        float | None,
        Option(metavar="SHARE", min=0, max=1, help="Most false convergence, as a share of models."),
    ] = None,
    watchdog: Watchdog = None,
    refresh: Refresh = False,
    verbose: Verbose = False,
) -> None:
    """Find the cheapest setting that rarely stops falsely."""
    from sweep.cli import calibrating, sweeping

    with sweeping.folder_and_spec(out, spec, watchdog, refresh, budget) as (folder, parsed):
        raise typer.Exit(calibrating.calibrate(parsed, folder, workers, address, refresh, verbose))


@app.command()
def record(
    spec: SpecArgument,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    watchdog: Watchdog = None,
    verbose: Verbose = False,
) -> None:
    """Store a baseline for `check`."""
    from sweep.cli.display import Display
    from sweep.cli.sweeping import folder_and_spec
    from sweep.regression.baseline import record_spec
    from sweep.store.reader import Reader

    with folder_and_spec(out, spec, watchdog, refresh=True) as (folder, parsed):
        record_spec(parsed, folder, workers, address, Display(verbose))
    show(f"Recorded {counted(Reader(folder).count('runs'), 'run')} in {folder}.")
    suggest(f"commit that folder, and run {command('check', folder)} after each change.")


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
    verbose: Verbose = False,
) -> None:
    """Run a baseline again, and say what moved."""
    from sweep.cli.comparing import ComparisonOutput
    from sweep.cli.display import Display
    from sweep.regression.checking import check_baseline
    from sweep.regression.first_difference import checked_tolerances
    from sweep.regression.gate import Gate
    from sweep.store.schema import FAILED

    controls, output = _words(assignments), ComparisonOutput(as_json, junit, markdown, verbose)
    tolerances = checked_tolerances(rtol, atol, outcomes_only)
    gate = Gate(max_slowdown, max_run_slowdown, work)
    display = Display(verbose)
    found = check_baseline(
        directory, controls, tolerances, gate, judge_only, update, workers, address, display
    )
    if update:
        output.give_update(found)
    else:
        has_failures = any(change.after == FAILED for change in found.changes)
        can_update = not (controls or judge_only or has_failures)
        raise typer.Exit(output.give(found, "--update accepts the changes" * can_update))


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
    verbose: Verbose = False,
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
    output = ComparisonOutput(as_json, junit, markdown, verbose)
    raise typer.Exit(output.give(found, f"{command('report', old, new)} draws the two sides"))


@app.command()
def explain(
    directory: DirectoryArgument,
    model: Annotated[str, Option(metavar="M", help="The model's name.")],
    setting: Annotated[
        str | None, Option(metavar="S", help="The start of a setting's id; or tuned, or defaults.")
    ] = None,
    iteration: Annotated[
        int | None, Option(metavar="K", help="The iteration to explain.  [default: the last]")
    ] = None,
    assignments: Assignments = None,
    again: Annotated[
        bool, Option("--again", help="Solve it anew, as --set does, but with no change.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Say why a run stopped or went on, or what it would do with --set."""
    from sweep.regression.explanation import explanation

    controls = _words(assignments) if assignments or again else None
    show(explanation(directory, model, setting, iteration, controls, is_brief=not verbose))
    suggest("--set NAME=VALUE shows what this run would do with another control or option.")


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
