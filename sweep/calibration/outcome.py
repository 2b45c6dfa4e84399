"""`sweep.Calibration`: what a calibration found, as data, in words, as TOML and as HTML."""

import math
from typing import Any, Self

from pydantic import model_validator

from sweep.analysis.tables import as_html
from sweep.calibration.finding import as_toml, breaches, finding
from sweep.calibration.schema import FEWEST_GROUPS, WORK_NAMES, CalibrationData, Rate
from sweep.calibration.tables import calibration_tables


class Calibration(CalibrationData):
    """The result of `sweep.calibrate`, which is stored as calibration.json."""

    @model_validator(mode="before")
    @classmethod
    def _from_before_format_5(cls, data: Any) -> Any:
        """Its rates had no counts, and all its intervals came from a bootstrap."""
        try:
            models, groups = len(data["held_out"]), data["held_out_groups"]
            if "count" in data["contenders"][0]["false_convergence"]:
                return data
            contenders = []
            for each in data["contenders"]:
                count = round(each["false_convergence"]["value"] * models)
                figures = {name: each[name] for name in each if name.startswith(("versus", "work"))}
                unbounded = {"low": 0.0, "high": math.inf} if groups < FEWEST_GROUPS else {}
                figures = {name: figure | unbounded for name, figure in figures.items()}
                figures["false_convergence"] = Rate.among(count, models, groups)
                contenders.append(each | figures)
        except (LookupError, TypeError, ArithmeticError):  # new, or else validation will say what
            return data
        return data | {"contenders": contenders}

    @model_validator(mode="after")
    def _check_contents_and_budgets(self) -> Self:
        if not {"tuned", "defaults", "tight"} <= {each.name for each in self.contenders}:
            raise ValueError("a contender is missing")
        if self.work not in WORK_NAMES:
            raise ValueError(f"unknown work {self.work!r}")
        self.meets_budget = self.meets_budget and not breaches(self)
        return self

    def _repr_html_(self) -> str:
        tables = [each for each in calibration_tables(self) if each.name != "front"]
        return as_html(self.finding, tables)

    @property
    def finding(self) -> list[str]:
        """The result in plain words."""
        return finding(self)

    def as_toml(self) -> str:
        """The text of tuned.toml: the tuned controls, under the verdict as a comment."""
        return as_toml(self)
