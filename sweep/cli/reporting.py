"""`report` and its options."""

from typing import Annotated

from typer import Argument, Option

from sweep.cli.output import show


def report(
    directory: Annotated[
        str, Argument(metavar="DIR", help="A results folder or an s3:// or gs:// URI.")
    ],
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
) -> None:
    """Write DIR/report.html, or comparison.html for two sides. Both work offline."""
    from sweep.reporting import page

    show("\n".join(page.write_report(directory, other, compare, work, export)))
