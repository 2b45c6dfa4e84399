"""The tables in docs/ that come from the code. `make docs` writes them, and a test checks them."""

import inspect
import re
import textwrap

from typer.main import get_command

import engine
import sweep
from engine.controls import CONTROLS
from engine.convergence.stops import MEANINGS
from engine.library import CATALOGUE, builtin
from sweep.analysis.cases import CASE_COLUMNS
from sweep.cli.commands import app
from sweep.cli.listing import value_text
from sweep.execution.stages import STAGE_COLUMNS
from sweep.store.schema import CLAIM_COLUMNS, RUN_COLUMNS, TEXT, TRACE_COLUMNS
from tests.support import ROOT


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


def controls(kind):
    rows = [
        [f"`{name}`", value_text(each, each.default), value_text(each, each.classic)]
        + [value_text(each, each.plain)] * (kind == "path")
        + [each.domain, each.meaning]
        for name, each in CONTROLS.items()
        if each.kind == kind and not each.expert
    ]
    presets = ["classic", "plain"] if kind == "path" else ["classic"]
    return table(["control", "default", *presets, "takes", "meaning"], rows)


def expert_controls():
    rows = [
        [f"`{name}`", each.kind, value_text(each, each.default), each.domain, each.meaning]
        for name, each in CONTROLS.items()
        if each.expert and not each.retired
    ]
    return table(["control", "kind", "default", "takes", "meaning"], rows)


def columns(described):
    rows = [
        [f"`{name}`", "string" if kind == TEXT else kind, meaning]
        for name, (kind, meaning) in described.items()
    ]
    return table(["column", "type", "meaning"], rows)


def library():
    rows = [
        [
            f"`{name}`",
            f"{'max' if builtin(name).maximizing else 'min'} {each.optimum:.9g}",
            each.source,
        ]
        for name, each in CATALOGUE.items()
    ]
    return table(["name", "best known", "formulation"], rows)


def commands():
    sections = []
    for name, command in get_command(app).commands.items():
        words, rows = [f"slp-sweep {name}"], []
        for each in command.params:
            is_option = each.opts[0].startswith("-")
            typed = " ".join(filter(None, [is_option and each.opts[0], each.metavar]))
            words += [typed] * (each.required or not is_option)
            rows += [[f"`{typed}`", " ".join(each.help.split())]] if each.help else []
        flags = "\n" + table(["argument", "meaning"], rows) if rows else ""
        sections.append(f"### {name}\n\n`{' '.join(words)}`\n\n{command.help}\n{flags}")
    return "\n".join(sections)


def public_names():
    for package in (engine, sweep):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", getattr(package, name)


def api():
    rows = [[f"`{name}`", inspect.getdoc(each).partition("\n")[0]] for name, each in public_names()]
    return table(["name", "what it is"], rows)


def signatures():
    lines = []
    for name, each in public_names():
        if inspect.isfunction(each) and not each.__module__.endswith("functions"):
            signature = inspect.signature(each)
            bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
            text = f"{name}{inspect.Signature(bare)}"
            lines.append(textwrap.fill(text, 100, subsequent_indent="    "))
    return "\n".join(["```text", *lines, "```\n"])


TABLES = {
    "signatures": signatures,
    "commands": commands,
    "api": api,
    "stop controls": lambda: controls("stop"),
    "path controls": lambda: controls("path"),
    "expert controls": expert_controls,
    "retired controls": lambda: table(
        ["control", "why"],
        [[f"`{name}`", each.meaning] for name, each in CONTROLS.items() if each.retired],
    ),
    "runs": lambda: columns(RUN_COLUMNS),
    "claims": lambda: columns(CLAIM_COLUMNS),
    "traces": lambda: columns(TRACE_COLUMNS),
    "stages": lambda: columns(STAGE_COLUMNS),
    "cases": lambda: columns(CASE_COLUMNS),
    "stops": lambda: table(["stop", "meaning"], [[f"`{a}`", b] for a, b in MEANINGS.items()]),
    "library": library,
}


def refreshed(text):
    return re.sub(
        r"(?s)(<!-- generated: (.+?) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{TABLES[match[2]]()}\n{match[3]}",
        text,
    )


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
