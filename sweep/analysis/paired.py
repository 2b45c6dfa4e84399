"""Compare two sets of runs pair by pair: what is gained and lost, and at what cost in work."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np

from engine.support.arrays import Flags, Floats, Indices, Integers
from engine.support.errors import counted
from sweep.analysis import quality
from sweep.analysis.columns import as_floats, indices_in, is_in, is_true, work_in
from sweep.analysis.intervals import FEWEST_GROUPS, mean_interval
from sweep.analysis.statistics import WORK_NAMES
from sweep.analysis.tables import Cell, NumberCell, Table, number_cell
from sweep.spec.ids import ENGINE, Keys, as_text
from sweep.spec.solvers import ENGINE_WORK
from sweep.store.schema import LABELS

Success = Literal["accurate", "converged", "solved"]

END = np.dtype(
    [
        ("solved", np.bool_),
        ("label", np.int8),
        *((name, np.float32) for name in ("iterations", "work")),
        *((name, np.float64) for name in ("ticks", "cost")),
    ]
)
"""How a run ended. A label is an index into `LABELS`, or −1, and a missing number is NaN."""
_MOST_OF_A_KIND = 5
_LEAST_TIME = 1e-3
"""Ticks and milliseconds. A count is at least 1, so that every ratio is finite."""
_SUCCESS_WORDS: dict[Success, str] = {
    "accurate": "converged, and labelled accurate",
    "converged": "converged",
    "solved": "feasible, and optimal or at the reference",
}


@dataclass(frozen=True)
class Criteria:
    """What counts as solved, and as work. Without a choice it is ticks, or else iterations."""

    success: Success
    work: str | None = None

    @property
    def columns(self) -> list[str]:
        """Those of `runs` that `ends` reads."""
        usual = ["stop", "maximize", "objective", "infeasibility", "converged", "iterations"]
        evidence = ["kkt", "reference_gap"] * (self.success == "solved")
        return [*usual, "solver", "label", "ticks", *evidence, self.work or "ticks"]

    def ends(self, runs: quality.Runs) -> np.ndarray:
        ends = np.empty(runs.num_rows, END)
        ends["label"] = labels = indices_in(runs["label"], LABELS)
        by_point = self.success == "solved"
        ends["solved"] = quality.solved(runs) if by_point else is_true(runs["converged"])
        # A label alone would not do: a run that crawls to its limit is as good as its own path.
        if self.success == "accurate":
            ends["solved"] &= labels == LABELS.index("accurate")
        ends["iterations"], ends["ticks"] = as_floats(runs["iterations"]), as_floats(runs["ticks"])
        ends["work"], ends["cost"] = work_in(runs, self.work or "ticks"), quality.costs_of(runs)
        if not (is_engine := is_in(runs["solver"], ENGINE)).all():  # which alone counts these
            for name in ["ticks", *["work"] * (self.work in ENGINE_WORK)]:
                ends[name][~is_engine] = np.nan
        return ends


@dataclass(frozen=True)
class Side:
    name: str
    settings: Keys
    ends: np.ndarray
    """Both have an entry per pair; these are of the type `END`."""


@dataclass(frozen=True)
class Pairs:
    """Runs of the same models on two sides. Arrays have an entry per pair."""

    old: Side
    new: Side
    models: list[str]
    model_of: Indices
    criteria: Criteria
    groups: Callable[[], Indices]
    """Numbers each model's group of related ones, which may take reading them."""
    explain: Callable[[int], str]
    """The command that explains the new run of a pair."""

    @cached_property
    def measure(self) -> str:
        """The column of `runs` that is the work."""
        if self.criteria.work:
            return self.criteria.work
        if not (wanted := self.both_solve).any():
            wanted = ~np.isnan(self.old.ends["iterations"])
        lacking = (np.isnan(side.ends["ticks"][wanted]).any() for side in (self.old, self.new))
        return "iterations" if any(lacking) or not wanted.any() else "ticks"

    @property
    def unit(self) -> str:
        return WORK_NAMES.get(self.measure, self.measure)

    @property
    def both_solve(self) -> Flags:
        return np.asarray(self.old.ends["solved"] & self.new.ends["solved"])

    def work_of(self, side: Side, pairs: int | slice = slice(None)) -> Floats:
        field = self.measure if self.measure in ("iterations", "ticks") else "work"
        least = _LEAST_TIME if self.measure in ("ticks", "seconds") else 1
        return np.asarray(np.maximum(side.ends[field][pairs].astype(float), least))

    @cached_property
    def turns(self) -> Integers:
        """1 where a run is lost, −1 where it is gained, and otherwise 0."""
        return np.asarray(self.old.ends["solved"].astype(np.int8) - self.new.ends["solved"])

    @cached_property
    def log_ratios(self) -> Floats:
        """Of the new work to the old. NaN where a run lacks the measure, or is gained: giving up
        early is no yardstick for that."""
        logs = np.log(self.work_of(self.new) / self.work_of(self.old))
        return np.where(self.turns < 0, np.nan, logs)

    @cached_property
    def losses(self) -> Floats:
        """The share of the old objective that the new run loses, or minus what it gains. NaN unless
        both end at a feasible point."""
        old, new = self.old.ends["cost"], self.new.ends["cost"]
        losses = np.where(np.isfinite(old) & np.isfinite(new), 0.0, np.nan)
        if (moved := (losses == 0) & (old != new)).any():
            old, new, gap = old[moved], new[moved], quality.SAME_ANSWER
            losses[moved] = quality.lost(new, old, gap) - quality.lost(old, new, gap)
        return losses

    def name_of(self, pair: int) -> tuple[str, str]:
        """Its model, and the id of its old setting."""
        return self.models[self.model_of[pair]], as_text(self.old.settings[pair])


@dataclass(frozen=True)
class WorkRatio:
    """The geometric mean of the new work over the old, on the runs that both sides solve."""

    measure: str
    runs: int
    uncounted: int
    """Further runs that both solve, but that lack the measure."""
    ratio: float | None
    low: float | None
    high: float | None
    """The 95% interval for other models like these, if enough are unrelated and any work moved."""


@dataclass(frozen=True)
class ObjectiveChange:
    """On the runs that both sides end at a feasible point."""

    runs: int
    worse: int
    better: int
    lost: float
    """The mean share of the objective. A gain is negative."""
    most_lost: float


@dataclass(frozen=True)
class MovedModel:
    """A model's runs gained and lost, and then the run of it that moved most."""

    model: str
    gained: int
    lost: int
    setting: str
    iterations: tuple[float | None, float | None]
    ratio: float | None
    objective_lost: float | None
    explain: str


@dataclass(frozen=True)
class PairedComparison:
    runs: int
    success: Success
    solved_before: int
    solved_after: int
    gained: int
    lost: int
    work: WorkRatio
    objective: ObjectiveChange
    moved: list[MovedModel]

    @classmethod
    def of(cls, pairs: Pairs) -> Self:
        before, after = pairs.old.ends["solved"], pairs.new.ends["solved"]
        losses = pairs.losses[~np.isnan(pairs.losses)]
        return cls(
            runs=len(before),
            success=pairs.criteria.success,
            solved_before=int(before.sum()),
            solved_after=int(after.sum()),
            gained=int(np.count_nonzero(pairs.turns < 0)),
            lost=int(np.count_nonzero(pairs.turns > 0)),
            work=_work_ratio(pairs),
            objective=ObjectiveChange(
                runs=len(losses),
                worse=int(np.count_nonzero(losses > 0)),
                better=int(np.count_nonzero(losses < 0)),
                lost=float(losses.mean()) if len(losses) else 0.0,
                most_lost=float(losses.max(initial=0)),
            ),
            moved=_moved_models(pairs),
        )

    @property
    def unit(self) -> str:
        return WORK_NAMES.get(self.work.measure, self.work.measure)

    @property
    def sentences(self) -> list[str]:
        solved = (
            f"Solved ({_SUCCESS_WORDS[self.success]}): {self.solved_before:,} of "
            f"{counted(self.runs, 'run')} before and {self.solved_after:,} after; "
            f"{self.gained:,} gained, {self.lost:,} lost."
        )
        return [solved, self._work_in_words, self._objective_in_words]

    @property
    def _work_in_words(self) -> str:
        work = self.work
        if work.ratio is None:
            cause = (
                f"that both solve has a count of {self.unit}"
                if work.uncounted
                else "is solved by both"
            )
            return f"Work: no ratio, since no run {cause}."
        words = f"Work: {work.ratio:.3f} times the {self.unit}"
        if work.low is not None:
            words += f" (95% interval {work.low:.3f} to {work.high:.3f})"
        words += f", as a geometric mean over the {counted(work.runs, 'run')} that both solve."
        if work.uncounted:
            words += f" Another {counted(work.uncounted, 'has', 'have')} no count of {self.unit}."
        if work.low is None and work.ratio != 1:
            words += f" An interval takes {FEWEST_GROUPS} unrelated models."
        return words + " Time is not repeatable." * (work.measure == "seconds")

    @property
    def _objective_in_words(self) -> str:
        change = self.objective
        where = f"the {counted(change.runs, 'run')} that both end feasible"
        if not (change.worse or change.better):
            return (
                f"Objective: the same in {where}." if change.runs else "Objective: none to compare."
            )
        way = "lost" if change.lost > 0 else "gained"
        by = f", by up to {100 * change.most_lost:.3g}%," * bool(change.worse)
        return (
            f"Objective: worse in {change.worse:,}{by} and better in {change.better:,} of {where}; "
            f"{100 * abs(change.lost):.3g}% is {way} on average."
        )

    @property
    def table(self) -> Table:
        """The models that moved most. It has no rows if none did."""
        rows: list[list[Cell]] = [
            [
                *(each.model, each.gained, each.lost, _iterations_cell(*each.iterations)),
                number_cell(each.ratio, ".3f"),
                number_cell(each.objective_lost, ".3%"),
                each.explain,
            ]
            for each in self.moved
        ]
        return Table(
            name="moved",
            title="The models that moved most",
            note="Iterations, work and objective are of the model's run that moved most.",
            columns=[
                *("model", "runs gained", "runs lost", "iterations"),
                *(f"× {self.unit}", "objective lost", "to see why"),
            ],
            rows=rows,
        )


def _iterations_cell(old: float | None, new: float | None) -> Cell:
    text = " -> ".join("none" if each is None else f"{each:.0f}" for each in (old, new))
    return text if new is None else NumberCell(text, new, {"before": old})


def _work_ratio(pairs: Pairs) -> WorkRatio:
    is_counted = pairs.both_solve & ~np.isnan(pairs.log_ratios)
    logs, ends = pairs.log_ratios[is_counted], None
    if logs.any():
        ends = mean_interval(logs, pairs.groups()[pairs.model_of[is_counted]])
    low, high = np.exp(ends).tolist() if ends else (None, None)
    return WorkRatio(
        measure=pairs.measure,
        runs=len(logs),
        uncounted=int(np.count_nonzero(pairs.both_solve)) - len(logs),
        ratio=float(np.exp(logs.mean())) if len(logs) else None,
        low=low,
        high=high,
    )


def _moved_models(pairs: Pairs) -> list[MovedModel]:
    """Those whose answers moved most, for the worse first; and then those whose work did."""
    old, new, turns, models = pairs.old.ends, pairs.new.ends, pairs.turns, len(pairs.models)
    harm = 2 * turns + np.nan_to_num(pairs.losses)  # a share is at most 1
    by_answer = _furthest(np.where(harm > 0, 4 + harm, -harm), pairs.model_of)
    by_work = _furthest(np.abs(np.nan_to_num(pairs.log_ratios)), pairs.model_of)
    # A model that is among both is shown by its answer, unless that moved less than its work.
    by_model = {pairs.model_of[pair]: pair for pair in by_answer}
    for pair in by_work:
        other = by_model.setdefault(pairs.model_of[pair], pair)
        if abs(harm[other]) < min(abs(pairs.log_ratios[pair]), 1):
            by_model[pairs.model_of[pair]] = pair
    gained, lost = (np.bincount(pairs.model_of[turns == way], minlength=models) for way in (-1, 1))

    def known(value: float | Floats) -> float | None:
        return None if np.isnan(value) else float(value)

    return [
        MovedModel(
            model=pairs.models[model := pairs.model_of[pair]],
            gained=int(gained[model]),
            lost=int(lost[model]),
            setting=pairs.name_of(pair)[1],
            iterations=(known(old["iterations"][pair]), known(new["iterations"][pair])),
            ratio=known(pairs.work_of(pairs.new, pair) / pairs.work_of(pairs.old, pair)),
            objective_lost=known(pairs.losses[pair]),
            explain=pairs.explain(pair),
        )
        for pair in by_model.values()
    ]


def _furthest(distances: Floats, model_of: Indices) -> list[int]:
    """For each of the models with the largest distance above 0, the first pair that has it."""
    moved = np.flatnonzero(distances > 0)
    largest = np.zeros(model_of.max(initial=0) + 1)
    np.maximum.at(largest, model_of[moved], distances[moved])
    moved = moved[distances[moved] == largest[model_of[moved]]]
    firsts = moved[np.unique(model_of[moved], return_index=True)[1]]
    return list(firsts[np.argsort(-distances[firsts], kind="stable")[:_MOST_OF_A_KIND]].tolist())
