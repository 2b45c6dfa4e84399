"""`report` and its options."""

from typing import Annotated

from typer import Argument, Option

from sweep.cli.output import show


def report(
    directory: Annotated[
        str, Argument(metavar="DIR", help="A results folder or an s3:// or gs:// URI.")
    ],
    export: Annotated[
        str | None,
        Option(metavar="OUT", help="Also write figures as PDF and SVG, tables as CSV and LaTeX."),
    ] = None,
) -> None:
    """Write DIR/report.html, which works offline."""
    from sweep.reporting import page

    show("\n".join(page.write_report(directory, export)))
