"""What `check` and `diff` print and write."""

import os
from collections.abc import Callable
from pathlib import Path

from engine.support.errors import InputError
from sweep.cli.output import complain, show, show_sentences, suggest, table_lines
from sweep.regression.findings import Comparison

_CHANGES_SHOWN, _VERBOSE_CHANGES_SHOWN = 3, 200


class ComparisonOutput:
    """It is made before the comparison, in which a callback may change directory."""

    def __init__(
        self, as_json: bool, junit: Path | None, markdown: Path | None, verbose: bool
    ) -> None:
        self._as_json, self._verbose = as_json, verbose
        self._junit, self._markdown = (
            each and Path(os.path.expanduser(each)).absolute() for each in (junit, markdown)
        )
        self._names = [str(each) for each in (junit, markdown) if each]

    def give(self, comparison: Comparison, next_step: str) -> int:
        """Print and write it, and suggest what to do if it fails. Returns the exit code."""
        self._give(comparison)
        if not self._as_json:
            _tell_verdict(comparison, next_step)
        return int(not comparison.passed)

    def give_update(self, comparison: Comparison) -> None:
        """Print and write the changes that a baseline has accepted."""
        self._give(comparison)
        (complain if self._as_json else show)("The baseline is updated.")

    def _give(self, comparison: Comparison) -> None:
        if self._as_json:
            show(comparison.as_json())
        else:
            _show(comparison, self._verbose)

        def write_markdown(path: Path) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(comparison.as_markdown(), encoding="utf-8", errors="replace")

        _write(self._junit, comparison.write_junit)
        _write(self._markdown, write_markdown)
        if self._names and not self._as_json:
            complain(f"Wrote {' and '.join(self._names)}.")


def _tell_verdict(comparison: Comparison, next_step: str) -> None:
    if comparison.passed:
        complain("Passed.")
        return
    only_better = {each.outcome for each in comparison.changes} == {"better"}
    complain("Failed: a run that ends better is a change too." if only_better else "Failed.")
    steps = []
    if comparison.paired and comparison.paired.moved:
        steps.append(f"`{comparison.paired.moved[0].explain}` explains the run that moved most")
    if next_step:
        steps.append(next_step)
    if steps:
        suggest(f"{', and '.join(steps)}.")


def _show(comparison: Comparison, verbose: bool) -> None:
    show_sentences(comparison.notes)
    most = _VERBOSE_CHANGES_SHOWN if verbose else _CHANGES_SHOWN
    for change in comparison.worst_first[:most]:
        show(str(change))
    if (more := len(comparison.changes) - most) > 0:
        show(
            f"and {more:,} more; {'--junit lists them all' if verbose else '--verbose lists more'}"
        )
    if comparison.notes or comparison.changes:
        show()
    if (paired := comparison.paired) and paired.moved and verbose:
        # A command has a line of its own, so that it is never wrapped and can be copied.
        table = paired.table.without(paired.table.columns[-1])
        head, *rows = table_lines([*table.columns, ""], [[*row, ""] for row in table.rows])
        show(f"{table.title}\n{head}")
        for row, moved in zip(rows, paired.moved, strict=True):
            show(f"{row}\n    {moved.explain}")
        show(f"{table.note}\n")
    show_sentences([*(paired.sentences if paired else ()), comparison.summary])


def _write(path: Path | None, write: Callable[[Path], None]) -> None:
    try:
        if path is not None:
            write(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
