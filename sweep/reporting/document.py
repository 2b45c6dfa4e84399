"""What a report holds, whether it becomes a page or files."""

from dataclasses import dataclass, field
from typing import Any

from sweep.analysis.tables import Table
from sweep.store.snapshot import Snapshot

VegaLite = dict[str, Any]


@dataclass(frozen=True)
class Figure:
    """A Vega-Lite specification without a width, which the page or the export gives it."""

    name: str
    spec: VegaLite
    variants: list[VegaLite] = field(default_factory=list)
    """For each option of its group's picker, the keys of `spec` that the option replaces."""


@dataclass(frozen=True)
class Picker:
    """A choice among the variants of a group's figures, such as one for each model."""

    name: str
    label: str
    options: list[str]
    first: int = 0


@dataclass(frozen=True)
class FigureGroup:
    """Figures under a title and a note."""

    title: str
    note: str
    figures: list[Figure] = field(default_factory=list)
    picker: Picker | None = None
    key: dict[str, str] = field(default_factory=dict)
    """What the short names in the figures stand for."""


@dataclass(frozen=True)
class Document:
    title: str
    subject: str
    """What was run, in a few words."""
    finding: list[str]
    """Its first sentence is the heading."""
    notes: list[str]
    parts: list[FigureGroup | Table]
    method: str
    snapshots: list[Snapshot]
    unfinished: list[str] = field(default_factory=list)
    """If runs are missing, the sentences that say so. They come before the finding."""
    is_bad_news: bool = False
