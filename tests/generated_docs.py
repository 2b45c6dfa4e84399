"""The tables in docs/ that come from the code. `make docs` writes them, and a test checks them."""

import re

from engine.controls import CONTROLS
from engine.convergence.stops import MEANINGS
from engine.library import CATALOGUE, builtin
from sweep.analysis.cases import CASE_COLUMNS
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


TABLES = {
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
