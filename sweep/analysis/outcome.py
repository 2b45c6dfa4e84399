"""What a calibration found: calibration.json, tuned.toml, and the same in words."""

import json
import textwrap
from collections.abc import Mapping

from pydantic import BaseModel

from engine.controls import CONTROLS
from sweep.spec.settings import describe

CALIBRATION, TUNED = "calibration.json", "tuned.toml"
WORK_NAMES = {
    "iterations": "iterations",
    "lp_solves": "LP solves",
    "lp_iterations": "simplex pivots",
}


class _Record(BaseModel, ser_json_inf_nan="strings"):
    pass


class Estimate(_Record):
    """A figure on the held-out models, with its 95% bootstrap interval."""

    value: float
    low: float
    high: float

    def show(self, form: str) -> str:
        return f"{self.value:{form}} ({self.low:{form}} to {self.high:{form}})"


class Contender(_Record):
    """A setting, or the perfect rule, on the held-out models."""

    name: str
    setting: str | None
    work: Estimate
    false_convergence: Estimate
    versus_defaults: Estimate
    versus_tight: Estimate
    versus_perfect: Estimate


class Candidate(_Record):
    """A setting that the search tried."""

    setting: str
    changes: dict[str, float]
    training_work: float
    training_false: float
    held_out_work: float
    held_out_false: float


class Influence(_Record):
    """What one control does on the training models."""

    control: str
    matters: bool
    """Whether any value of it changed a run, at the defaults or at the tuned setting."""
    alone: float
    """The least work within the budget from changing it alone, over the defaults' work."""
    reset_work: float | None
    reset_false: float | None
    """The tuned setting with this control set back: work over the tuned work, and false stops."""


class Calibration(_Record):
    controls: dict[str, float]
    """The tuned setting, as far as it differs from the engine's defaults."""
    meets_budget: bool
    budget: float
    work: str
    gap: float
    seed: int
    settings_tried: int
    training: list[str]
    held_out: list[str]
    held_out_groups: int
    failed: list[str]
    contenders: list[Contender]
    tuned: Candidate
    few_changes: list[Candidate]
    """The best with at most one, two and three changed controls."""
    front: list[Candidate]
    influences: list[Influence]

    def _repr_html_(self) -> str:
        from sweep.reporting.notebook import calibration_as_html

        return calibration_as_html(self)

    def contender(self, name: str) -> Contender:
        return next(each for each in self.contenders if each.name == name)

    @property
    def finding(self) -> list[str]:
        """The result in plain words."""
        tuned, unit = self.contender("tuned"), WORK_NAMES[self.work]
        gain, false = tuned.versus_defaults, tuned.false_convergence
        if not self.meets_budget:
            first = (
                f"No setting meets the budget of {self.budget:.2%} false convergence: the "
                f"nearest has {self.tuned.training_false:.2%} on the training models."
            )
        elif not self.tuned.changes:
            first = "Nothing that was tried beats the present defaults within the budget."
        elif self.held_out_groups < 2 or gain.low <= 1 <= gain.high:
            first = "The gain over the present defaults is within the noise."
        elif gain.low > 1:
            first = (
                "To meet the budget, the tuned setting needs more work than the present defaults."
            )
        else:
            first = f"The tuned setting saves {1 - gain.value:.0%} of the defaults' {unit}."
        sentences = [
            first,
            f"On {len(self.held_out)} held-out models it needs {gain.show('.2f')} times the "
            f"{unit} of the defaults, {tuned.versus_tight.value:.2f} times those of uniformly "
            "tight tolerances and "
            f"{tuned.versus_perfect.value:.2f} times those of the perfect rule, with "
            f"{false.show('.1%')} false convergence.",
            f"It was chosen from {self.settings_tried:,} settings on {len(self.training)} "
            f"other models: {describe(self.tuned.changes) or 'no change'}.",
        ]
        if self.meets_budget and false.value > self.budget:
            sentences.append(
                f"Held out, its {false.value:.2%} is over the budget of {self.budget:.2%}."
            )
        if self.failed:
            sentences.append(f"Left out because runs failed: {', '.join(self.failed)}.")
        return sentences

    def as_toml(self) -> str:
        header = [f"# {line}" for line in textwrap.wrap(" ".join(self.finding[:2]), 98)]
        return "\n".join([*header, *toml_lines(self.controls), ""])


def toml_lines(controls: Mapping[str, float]) -> list[str]:
    return [
        f"{name} = {json.dumps(CONTROLS[name].domain.show(value))}"
        for name, value in controls.items()
    ]
