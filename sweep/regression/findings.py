"""What a comparison found, as values, as text and as JUnit XML."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from typing import Literal

from engine.support.errors import some_of
from sweep.regression.junit import JunitCase, JunitFailure, write_suite

Half = Literal["judge", "path"]
"""The half of the engine to which a difference is attributed."""
Outcome = Literal["better", "worse", "same"]

_OUTCOMES: dict[Outcome, str] = {
    "better": "better",
    "worse": "worse",
    "same": "the same answer by another way",
}


@dataclass(frozen=True)
class Difference:
    """The first place at which one half of the engine, the path or the judge, differs."""

    half: Half
    iteration: int
    field: str
    old: object
    new: object
    name: str | None = None
    """The variable or row, where the field has one entry for each."""

    def __str__(self) -> str:
        place = f"{self.field} of {self.name}" if self.name else self.field
        values = " -> ".join("none" if each is None else str(each) for each in (self.old, self.new))
        return f"the {self.half} changed at iteration {self.iteration}: {place}: {values}"


@dataclass(frozen=True)
class Change:
    """A run that differs between the two sides."""

    model: str
    setting: str
    differences: tuple[Difference, ...]
    """The first difference in each half that changed, the earlier one first."""
    outcome: Outcome | None
    """Whether the run now ends better or worse. None if nothing was solved again."""
    before: str
    after: str

    def __str__(self) -> str:
        lines = [f"{self.model}, setting {self.setting}", *map(str, self.differences)]
        if self.outcome:
            lines.append(f"{_OUTCOMES[self.outcome]}: {self.before} -> {self.after}")
        return "\n  ".join(lines)


@dataclass(frozen=True)
class Comparison:
    """The result of `sweep.check` or `sweep.diff`.

    It is true if nothing differs, so that `assert sweep.check(folder)` shows what does.
    """

    runs: list[tuple[str, str]] = field(default_factory=list)
    """The model and setting of every run that was compared."""
    changes: list[Change] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)
    """What could not be compared: runs that one side lacks, has twice or has without their whole
    trace, damaged folders, and sources that no longer build."""
    notes: list[str] = field(default_factory=list)
    edited: list[str] = field(default_factory=list)
    """Models whose source now builds something else. The runs are those of the stored models."""

    @property
    def passed(self) -> bool:
        return not (self.changes or self.unmatched or self.edited)

    def __bool__(self) -> bool:
        return self.passed

    @property
    def summary(self) -> str:
        """The result in a few sentences."""
        if not self.edited:
            return self._summary_of_runs
        repeat = " ".join(["The recorded runs still repeat.", *self.unmatched])
        verdict = self._summary_of_runs if self.changes else repeat
        return (
            f"The source of {some_of(self.edited)} has changed: it now builds something else than "
            f"the stored model{'s' * (len(self.edited) > 1)}. {verdict} --update takes what is new."
        )

    @property
    def _summary_of_runs(self) -> str:
        if not self.changes:
            spoilt = self.unmatched and not self.runs
            head = "No run could be compared." if spoilt else f"All {len(self.runs)} runs agree."
            return " ".join([head, *self.unmatched])
        halves = Counter(each.half for change in self.changes for each in change.differences)
        outcomes = Counter(change.outcome for change in self.changes)
        blame = " and ".join(
            f"the {half} changed in {count}" for half, count in sorted(halves.items())
        )
        verdict = ", ".join(f"{outcomes[key]} {words}" for key, words in _OUTCOMES.items())
        ending = f" {verdict}." if None not in outcomes else ""
        head = f"{len(self.changes)} of {len(self.runs)} runs differ: {blame}.{ending}"
        return " ".join([head, *self.unmatched])

    def __repr__(self) -> str:
        return "\n".join([*self.notes, *map(str, self.changes), self.summary])

    def write_junit(self, path: str | os.PathLike[str]) -> None:
        """Write JUnit XML, with a test case per run and a failing one for each edited model and
        each entry of `unmatched`."""
        tests, failures = (
            len(each) + len(self.edited) + len(self.unmatched) for each in (self.runs, self.changes)
        )
        output = "\n".join([*self.notes, self.summary])
        write_suite(path, tests, failures, self._test_cases(), output)

    def _test_cases(self) -> Iterator[JunitCase]:
        by_model = defaultdict(list)
        for each in self.changes:
            by_model[each.model].append(each)
        for model, runs in groupby(self.runs, itemgetter(0)):
            changes = {change.setting: change for change in by_model[model]}
            for _, setting in runs:
                failure = None
                if change := changes.get(setting):
                    first = change.differences[0]
                    failure = JunitFailure(str(first), first.half, str(change))
                yield model, setting, failure
        for model in self.edited:
            yield model, "source", JunitFailure("its source now builds something else", "model")
        for number, message in enumerate(self.unmatched, start=1):
            yield "slp-sweep", f"unmatched {number}", JunitFailure(message, "unmatched")
