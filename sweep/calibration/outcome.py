"""`sweep.Calibration`: what a calibration found, as data, in words, as TOML and as HTML."""

from typing import Any, Self

from pydantic import model_validator

from sweep.analysis.intervals import FEWEST_GROUPS
from sweep.analysis.statistics import WORK_NAMES
from sweep.analysis.tables import as_html
from sweep.calibration.breaches import breaches_of
from sweep.calibration.finding import as_toml, finding
from sweep.calibration.schema import CalibrationData, Rate
from sweep.calibration.tables import calibration_tables
from sweep.store.legacy import convert_calibration


class Calibration(CalibrationData):
    """The result of `sweep.calibrate`, which is stored as calibration.json."""

    @model_validator(mode="before")
    @classmethod
    def _converted(cls, data: Any) -> Any:
        return convert_calibration(data, Rate.among, FEWEST_GROUPS)

    @model_validator(mode="after")
    def _check_contents_and_budgets(self) -> Self:
        if not {"tuned", "defaults", "tight"} <= {each.name for each in self.contenders}:
            raise ValueError("a contender is missing")
        if self.work not in WORK_NAMES and self.work == self.unit:
            raise ValueError(f"unknown work {self.work!r}")
        self.meets_budget = not breaches_of(self)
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
