"""What a comparison found, as values, as text, and as JSON, Markdown and JUnit XML."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from typing import Literal

from pydantic_core import to_json

from engine.support.errors import counted, some_of
from sweep.analysis.paired import PairedComparison, Pairs
from sweep.regression.gate import Gate
from sweep.regression.junit import JunitCase, JunitFailure, write_suite
from sweep.regression.markdown import as_markdown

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
    unlisted: int = 0
    """With `outcomes_only`, how many runs reach the same answer by another way."""
    paired: PairedComparison | None = None
    """Runs gained and lost, work and objective. None if nothing was solved or compared."""
    too_slow: list[str] = field(default_factory=list)
    """A sentence for each limit on work that is exceeded, or cannot be checked."""

    def with_pairs(self, pairs: Pairs, gate: Gate) -> "Comparison":
        if not self.runs:
            return self
        paired = PairedComparison.of(pairs)
        return replace(self, paired=paired, too_slow=list(gate.failures(pairs, paired)))

    @property
    def passed(self) -> bool:
        """Whether no run differs, all could be compared, and no limit on work fails."""
        return not (self.changes or self.unmatched or self.edited or self.too_slow)

    def __bool__(self) -> bool:
        return self.passed

    @property
    def summary(self) -> str:
        """The result in a few sentences."""
        runs = " ".join([self._summary_of_runs, *self.too_slow])
        if not self.edited:
            return runs
        repeat = " ".join(["The recorded runs still repeat.", *self.unmatched, *self.too_slow])
        verdict = runs if self.changes or self.unlisted else repeat
        return (
            f"The source of {some_of(self.edited)} has changed: it now builds something else than "
            f"the stored model{'s' * (len(self.edited) > 1)}. {verdict} --update takes what is new."
        )

    @property
    def _summary_of_runs(self) -> str:
        if self.unlisted and not self.changes:
            head = (
                f"No run ends better or worse; {self.unlisted:,} of {len(self.runs):,} "
                f"{'reaches' if self.unlisted == 1 else 'reach'} {_OUTCOMES['same']}."
            )
            return " ".join([head, *self.unmatched])
        if not self.changes:
            few = {0: "No run could be compared.", 1: "The one run agrees."}
            head = few.get(len(self.runs), f"All {len(self.runs):,} runs agree.")
            return " ".join([head, *self.unmatched])
        halves = Counter(each.half for change in self.changes for each in change.differences)
        outcomes = Counter(change.outcome for change in self.changes)
        blame = " and ".join(
            f"the {half} changed in {count:,}" for half, count in sorted(halves.items())
        )
        better, worse, same = (f"{outcomes[key]:,} {words}" for key, words in _OUTCOMES.items())
        more = counted(self.unlisted, "more reaches", "more reach")
        rest = f"; {more} {_OUTCOMES['same']}" if self.unlisted else f", {same}"
        verdict = f"{better}, {worse}{rest}"
        ending = f" {verdict}." if None not in outcomes else ""
        differ = "differs" if len(self.changes) == 1 else "differ"
        head = (
            f"{len(self.changes):,} of {counted(len(self.runs), 'run')} {differ}: {blame}.{ending}"
        )
        return " ".join([head, *self.unmatched])

    def __repr__(self) -> str:
        paired = self.paired.sentences if self.paired else []
        return "\n".join([*self.notes, *map(str, self.changes), *paired, self.summary])

    @property
    def worst_first(self) -> list[Change]:
        return sorted(self.changes, key=lambda change: change.outcome != "worse")

    def as_json(self) -> str:
        """One object with every field, but only the number of `runs`."""
        fields = {"passed": self.passed, "summary": self.summary, **vars(self)}
        fields["runs"] = len(self.runs)
        return to_json(fields, inf_nan_mode="strings", bytes_mode="hex").decode()

    def as_markdown(self) -> str:
        """A summary for a pull request."""
        changes = map(str, self.worst_first)
        return as_markdown(self.passed, [self.summary, *self.notes], self.paired, changes)

    def write_junit(self, path: str | os.PathLike[str]) -> None:
        """Write JUnit XML, with a test case per run and a failing one for each edited model and
        each entry of `unmatched` and `too_slow`."""
        further = len(self.edited) + len(self.unmatched) + len(self.too_slow)
        tests, failures = (len(each) + further for each in (self.runs, self.changes))
        output = "\n".join(
            [*self.notes, *(self.paired.sentences if self.paired else ()), self.summary]
        )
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
        for number, message in enumerate(self.too_slow, start=1):
            yield "slp-sweep", f"work {number}", JunitFailure(message, "work")
