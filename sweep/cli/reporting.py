"""What `report` prints."""

from collections.abc import Sequence

from sweep.cli.output import complain, show, show_sentences, suggest
from sweep.reporting.page import write_report


def show_report(
    directory: str,
    other: str | None,
    compare: Sequence[str] | None,
    work: str | None,
    export: str | None,
    verbose: bool,
) -> None:
    """The page's path comes last. For a whole sweep it is all of stdout, so a script can use it."""
    document, page, exported = write_report(directory, other, compare, work, export)
    show_sentences(document.unfinished)
    if other is not None or compare is not None or verbose:
        show_sentences(document.finding)
    else:
        complain(document.finding[0])
    if exported:
        show(f"The figures and tables are in {exported}.")
    suggest("open this page in a browser. It needs no network.")
    show(page)
