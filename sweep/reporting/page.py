"""`sweep.report`: write a report as one HTML page."""

from pathlib import Path

import jinja2

from sweep import signals
from sweep.analysis.current import Current
from sweep.analysis.tables import Table
from sweep.reporting import table_files, vega
from sweep.reporting.contents import document_of
from sweep.reporting.document import Document, FigureGroup
from sweep.reporting.export import export_folder, write_export
from sweep.store.folder import Location
from sweep.store.reader import restart_if_a_part_goes

REPORT = "report.html"


def report(folder: Location, *, export: Location | None = None) -> str:
    """Write report.html into a results folder, and return where it is.

    With `export`, its figures and tables are also written into that folder, as files.
    """
    return write_report(folder, export)[-1]


@restart_if_a_part_goes
def write_report(folder: Location, export: Location | None) -> list[str]:
    """Returns the lines that the command prints. The last is where the page is."""
    reader, out = (
        Current(folder).warn_of_damage(),
        None if export is None else export_folder(export),
    )
    document = document_of(reader)
    page = as_page(document)
    with signals.handled():
        reader.folder.write(REPORT, page)
    if out:
        write_export(document, out)
    exported = [f"The figures and tables are in {out}."] * bool(out)
    return [*document.unfinished, *exported, reader.folder.shown(REPORT)]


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
