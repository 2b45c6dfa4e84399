"""Sweeps of the SLP engine over models and settings, and what can be learnt from them."""

from typing import TYPE_CHECKING

from engine.support.errors import RunsFailed
from engine.support.lazy import lazy_names

if TYPE_CHECKING:
    from sweep.api import calibrate, check, record, run
    from sweep.calibration.outcome import Calibration
    from sweep.regression.difference import diff
    from sweep.regression.explanation import explain
    from sweep.regression.findings import Change, Comparison, Difference
    from sweep.reporting.page import report
    from sweep.results import Results, load

__all__ = [
    "Calibration", "Change", "Comparison", "Difference", "Results", "RunsFailed",
    "calibrate", "check", "diff", "explain", "load", "record", "report", "run",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__ = lazy_names(
        __name__,
        {
            "sweep.api": ["calibrate", "check", "record", "run"],
            "sweep.calibration.outcome": ["Calibration"],
            "sweep.regression.difference": ["diff"],
            "sweep.regression.explanation": ["explain"],
            "sweep.regression.findings": ["Change", "Comparison", "Difference"],
            "sweep.reporting.page": ["report"],
            "sweep.results": ["Results", "load"],
        },
    )
