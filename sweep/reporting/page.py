"""`sweep.report`: write a report as one HTML page."""

from collections.abc import Sequence
from pathlib import Path

import jinja2

from engine.support.errors import InputError
from sweep import signals
from sweep.analysis.current import Current
from sweep.analysis.tables import Table
from sweep.reporting import comparison, table_files, vega
from sweep.reporting.contents import document_of
from sweep.reporting.document import Document, FigureGroup
from sweep.reporting.export import export_folder, write_export
from sweep.store.folder import Folder, Location
from sweep.store.reader import Reader, restart_if_a_part_goes

REPORT, COMPARISON = "report.html", "comparison.html"


def report(
    folder: Location,
    other: Location | None = None,
    *,
    compare: Sequence[str] | None = None,
    work: str | None = None,
    export: Location | None = None,
) -> str:
    """Write report.html into a results folder, and return where it is.

    With `other`, that folder is drawn against `folder`, in its own comparison.html. With `compare`,
    the second of two settings or solvers is drawn against the first, in the folder's. `work` is
    the measure of work. With `export`, the figures and tables also go into that folder as files.
    """
    return write_report(folder, other, compare, work, export)[1]


@restart_if_a_part_goes
def write_report(
    folder: Location,
    other: Location | None,
    compare: Sequence[str] | None,
    work: str | None,
    export: Location | None,
) -> tuple[Document, str, Path | None]:
    """Returns what the page holds, where it is, and the folder of the export."""
    out = None if export is None else export_folder(export)
    if other is None and compare is None:
        current = Current(folder).warn_of_damage()
        home, name, document = current.folder, REPORT, document_of(current, work)
    else:
        (home, document), name = _comparison(folder, other, compare, work), COMPARISON
    page = as_page(document)
    with signals.handled():
        home.write(name, page)
    if out:
        write_export(document, out)
    return document, home.shown(name), out


def _comparison(
    folder: Location, other: Location | None, compare: Sequence[str] | None, work: str | None
) -> tuple[Folder, Document]:
    """The folder that gets the page, and what that holds."""
    if other is not None and compare is not None:
        raise InputError("--compare takes two settings or solvers of one folder, not two folders")
    first = Reader(folder).warn_of_damage()
    if other is not None:
        second = Reader(other).warn_of_damage()
        return second.folder, comparison.of_folders(first, second, work)
    match compare:
        case [str(x), str(y)]:
            return first.folder, comparison.of_settings(first, x, y, work)
    raise InputError(f"compare takes two settings' ids or solvers' names, not {compare!r}")


def as_page(document: Document) -> bytes:
    here = Path(__file__).parent
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(here), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.tests["table"] = lambda part: isinstance(part, Table)
    figures = {
        figure.name: {"spec": figure.spec, "variants": figure.variants}
        for part in document.parts
        if isinstance(part, FigureGroup)
        for figure in part.figures
    }
    page = environment.get_template("page.html").render(
        document=document,
        files=table_files,
        data=vega.drawable({"config": vega.CONFIG, "figures": figures}),
        style=(here / "page.css").read_text(encoding="utf-8"),
        script=(here / "page.js").read_text(encoding="utf-8"),
        vega=vega.script(),
    )
    return page.encode(errors="replace")
