"""What `check` and `diff` print and write."""

import os
from collections.abc import Callable
from pathlib import Path

from engine.support.errors import InputError
from sweep.cli.output import show, table_lines
from sweep.regression.findings import Comparison

_CHANGES_SHOWN = 200


class ComparisonOutput:
    """It is made before the comparison, in which a callback may change directory."""

    def __init__(self, as_json: bool, junit: Path | None, markdown: Path | None) -> None:
        self._as_json = as_json
        self._junit, self._markdown = (
            each and Path(os.path.expanduser(each)).absolute() for each in (junit, markdown)
        )

    def give(self, comparison: Comparison) -> int:
        """Returns the exit code."""
        if self._as_json:
            show(comparison.as_json())
        else:
            _show(comparison)

        def write_markdown(path: Path) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(comparison.as_markdown(), encoding="utf-8", errors="replace")

        _write(self._junit, comparison.write_junit)
        _write(self._markdown, write_markdown)
        return int(not comparison.passed)


def _show(comparison: Comparison) -> None:
    for note in comparison.notes:
        show(note)
    for change in comparison.worst_first[:_CHANGES_SHOWN]:
        show(str(change))
    if (more := len(comparison.changes) - _CHANGES_SHOWN) > 0:
        show(f"and {more:,} more; --junit lists them all")
    if (paired := comparison.paired) and paired.moved:
        # A command has a line of its own, so that it is never wrapped and can be copied.
        table = paired.table.without(paired.table.columns[-1])
        head, *rows = table_lines([*table.columns, ""], [[*row, ""] for row in table.rows])
        show("\n" * bool(comparison.notes or comparison.changes) + f"{table.title}\n{head}")
        for row, moved in zip(rows, paired.moved, strict=True):
            show(f"{row}\n    {moved.explain}")
        show(f"{table.note}\n")
    show("\n".join([*(paired.sentences if paired else ()), comparison.summary]))


def _write(path: Path | None, write: Callable[[Path], None]) -> None:
    try:
        if path is not None:
            write(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
