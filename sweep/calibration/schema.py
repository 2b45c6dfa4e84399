"""What a calibration found: the content of calibration.json."""

import math
from typing import Self, SupportsInt

from pydantic import BaseModel, Field

from sweep.analysis.statistics import exact_interval
from sweep.spec.ids import ENGINE

WORK_NAMES = {
    "iterations": "iterations",
    "lp_solves": "LP solves",
    "lp_iterations": "simplex pivots",
    "ticks": "ticks",
}
OWN_STOP = "own stop"
FEWEST_GROUPS = 10
"""A bootstrap of fewer says more about the draw than about the models."""


class _Record(BaseModel, ser_json_inf_nan="strings"):
    pass


class Estimate(_Record):
    """A figure with its 95% interval, which is unbounded where the groups are too few for one."""

    value: float
    low: float
    high: float

    @property
    def has_interval(self) -> bool:
        return math.isfinite(self.high)

    def show(self, form: str) -> str:
        interval = f" ({self.low:{form}} to {self.high:{form}})"
        return f"{self.value:{form}}" + interval * (self.has_interval and self.low < self.high)


class Rate(Estimate):
    """A share of models, with an exact binomial interval in which each group is one trial."""

    count: int
    of: int

    @classmethod
    def among(cls, count: SupportsInt, of: int, groups: SupportsInt) -> Self:
        share = int(count) / of
        low, high = exact_interval(share, int(groups))
        return cls(
            value=round(share, 9), low=round(low, 9), high=round(high, 9), count=int(count), of=of
        )

    def show(self, form: str = ".1%") -> str:
        return f"{self.count} of {self.of} ({self.low:{form}} to {self.high:{form}})"


class Contender(_Record):
    """A setting, or the perfect rule, on the held-out models."""

    name: str
    setting: str | None
    work: Estimate
    false_convergence: Rate
    versus_defaults: Estimate
    versus_tight: Estimate
    versus_perfect: Estimate
    versus_own_stop: Estimate | None = None
    worse_than_own_stop: int | None = None
    """Where the solver has one: the work over its work, and the models with a worse objective."""
    lost: Estimate | None = None
    """The mean share of the best known objective that it misses."""
    given_up: Estimate | None = None
    """That, less the defaults' loss."""
    worse: int | None = None
    better: int | None = None
    """The models on which its objective is worse than the defaults', and better."""


class Candidate(_Record):
    """A setting that the search tried."""

    setting: str
    changes: dict[str, float]
    training_work: float
    training_false: float
    held_out_work: float
    held_out_false: float
    training_lost: float | None = None
    held_out_lost: float | None = None


class Influence(_Record):
    """What one control does on the training models."""

    control: str
    matters: bool
    """Whether some value of it had a sizeable effect, at the defaults or at the tuned setting."""
    changes_runs: bool = False
    """Whether it had any."""
    alone: float
    """The least work within the budgets from changing it alone, over the defaults' work."""
    suffices: bool = True
    """Whether any value of it keeps them alone; if none does, `alone` is 1."""
    reset_work: float | None
    reset_false: float | None
    reset_lost: float | None = None
    """Of the tuned setting with this control set back. The work is over the tuned work."""


class Trial(_Record):
    """A setting that was tested for the guarantee."""

    setting: str
    changes: dict[str, float]
    false_groups: int
    bound: float
    """On its true rate, at the guarantee's confidence."""
    passed: bool


class Guarantee(_Record):
    confidence: float
    certified: bool
    groups: int
    groups_needed: int
    """Held out, for the first trial to pass with no more false groups than it had."""
    holdout: float
    all_groups: int
    trials: list[Trial]


class RaceRecord(_Record):
    paths: int
    passes: float
    budget: float
    """Both as multiples of the ticks that the training models take at the defaults."""


class CalibrationData(_Record):
    """The fields of calibration.json, and what follows directly from them."""

    controls: dict[str, float]
    """The tuned setting, as far as it differs from the engine's defaults."""
    fixed: dict[str, float | str] = Field(default_factory=dict)
    """The spec's own controls, which the *defaults* of a calibration include."""
    solver: str = ENGINE
    meets_budget: bool
    """False if any budget is broken on any side, or a guarantee that was asked for is not given."""
    budget: float
    allowance: float | None = None
    work_budget: float | None = None
    work: str
    gap: float
    seed: int
    settings_tried: int
    training: list[str]
    held_out: list[str]
    held_out_groups: int
    failed: list[str]
    failed_runs: int = 0
    """On the models that are not left out."""
    contenders: list[Contender]
    cross_validation: Contender | None = None
    """The whole search, on every model from a fold that it did not see."""
    guarantee: Guarantee | None = None
    race: RaceRecord | None = None
    tuned: Candidate
    few_changes: list[Candidate]
    """The best with at most one, two and three changed controls."""
    front: list[Candidate]
    influences: list[Influence]

    def contender(self, name: str) -> Contender:
        return next(each for each in self.contenders if each.name == name)

    @property
    def weighs_losses(self) -> bool:
        return self.allowance is not None or self.work_budget is not None

    @property
    def rivals(self) -> dict[str, Contender]:
        """The contenders by name, where those that are one setting are one."""
        alike: dict[str | None, list[Contender]] = {}
        for each in self.contenders:
            alike.setdefault(each.setting, []).append(each)
        merged = {}
        for same in alike.values():
            plain = [each.name for each in same if not each.name.endswith(", no vetoes")]
            merged[" = ".join(plain) or same[0].name] = same[0]
        return merged
