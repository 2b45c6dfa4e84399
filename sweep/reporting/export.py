"""Write a report as files for a paper: figures as PDF and SVG, and tables as CSV and LaTeX."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from engine.support.errors import InputError, some_of
from sweep.analysis.tables import Table
from sweep.reporting import vega
from sweep.reporting.document import Document, Figure, FigureGroup, VegaLite
from sweep.reporting.table_files import csv_lines, latex_table, latex_text
from sweep.store.folder import Location
from sweep.uris import public_part

_LIST = ".slp-sweep-export"
"""Names the files of the last export, which are the only ones that the next may replace."""
_OWN_NAME = re.compile(r"((figures|tables)(/[\w-]+){1,2}|method|report)\.(pdf|svg|csv|tex|txt)")
_PREAMBLE = r"""% Run pdflatex twice, which aligns the columns of long tables.
\documentclass{article}
\usepackage[a4paper,landscape,margin=15mm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}
\raggedright"""


def write_export(document: Document, out: Path) -> None:
    """Replace any earlier export in `out`, and leave all its other files alone."""
    parts = [part for part in document.parts if isinstance(part, FigureGroup) or part.rows]
    texts = {"method.txt": document.method + "\n", "method.tex": latex_text(document.method) + "\n"}
    texts["report.tex"] = "\n\n".join(_whole_report(document, parts)) + "\n"
    figures: dict[str, VegaLite] = {}
    for part in parts:
        if isinstance(part, Table):
            texts[f"tables/{part.name}.csv"] = "".join(f"{line}\r\n" for line in csv_lines(part))
            texts[f"tables/{part.name}.tex"] = latex_table(part)
        else:
            for figure in part.figures:
                figures |= _files_of(figure, part)
    names = {*texts, *(f"{name}.{kind}" for name in figures for kind in ("svg", "pdf"))}
    vega.check_address_space()
    try:
        _make_room(out, names)
        for name, spec in figures.items():
            svg, pdf = vega.svg_and_pdf(spec)
            (out / f"{name}.svg").write_bytes(svg)
            (out / f"{name}.pdf").write_bytes(pdf)
        for name, text in texts.items():
            (out / name).write_bytes(text.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be written ({error.strerror})") from None


def export_folder(location: Location) -> Path:
    if "://" in (text := os.fspath(location)):
        raise InputError(f"{public_part(text)}: an export needs a local folder")
    return Path(os.path.expanduser(text))


def _make_room(out: Path, names: set[str]) -> None:
    """The earlier files go first, so that an export which is cut short mixes none with its own."""
    listing = out / _LIST
    listed = listing.read_text("utf-8", "replace").split() if listing.exists() else []
    earlier = set(filter(_OWN_NAME.fullmatch, listed))
    if others := sorted(name for name in names - earlier if os.path.lexists(out / name)):
        raise InputError(
            f"{out}: the export would replace {some_of(others)}, which no export wrote; "
            "name another folder"
        )
    for folder in sorted({(out / name).parent for name in names}):
        folder.mkdir(parents=True, exist_ok=True)
    for name in earlier:
        (out / name).unlink(missing_ok=True)
    listing.write_text("\n".join(sorted(names)), "utf-8")


def _files_of(figure: Figure, section: FigureGroup) -> dict[str, VegaLite]:
    """By name without its ending. A figure with a picker has a folder, with a file per option."""
    if section.picker is None:
        return {f"figures/{figure.name}": figure.spec}
    files, taken = {}, set()
    for option, variant in zip(section.picker.options, figure.variants, strict=True):
        name = stem = re.sub("[^A-Za-z0-9_]+", "-", option).strip("-")[:100] or "unnamed"
        number = 1
        while name.lower() in taken:  # some file systems ignore case
            name = f"{stem}-{(number := number + 1)}"
        taken.add(name.lower())
        files[f"figures/{figure.name}/{name}"] = figure.spec | variant
    return files


def _whole_report(document: Document, parts: list[FigureGroup | Table]) -> Iterator[str]:
    """The paragraphs of a document that includes the other files, with their titles and notes."""
    yield _PREAMBLE
    heading, *sentences = [*document.unfinished, *document.finding, *document.notes]
    yield rf"\section*{{{latex_text(heading)}}}"
    yield from map(latex_text, sentences)
    for part in parts:
        yield rf"\subsection*{{{latex_text(part.title)}}}"
        yield latex_text(part.note.replace("`", ""))
        if isinstance(part, Table):
            yield rf"{{\footnotesize\input{{tables/{part.name}}}\par}}"
            continue
        first = part.picker.first if part.picker else 0
        names = (list(_files_of(figure, part))[first] for figure in part.figures)
        yield "\n".join(rf"\includegraphics{{{name}.pdf}}" for name in names)
        yield from (latex_text(f"{name}: {meaning}") for name, meaning in part.key.items())
    yield "\\subsection*{Method}\n\\input{method}\n\\end{document}"
