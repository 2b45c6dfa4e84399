"""`report` and its options."""

from typing import Annotated

from typer import Argument

from sweep.cli.output import show


def report(
    directory: Annotated[
        str, Argument(metavar="DIR", help="A results folder or an s3:// or gs:// URI.")
    ],
) -> None:
    """Write DIR/report.html, which works offline."""
    from sweep.reporting import page

    show(page.report(directory))
