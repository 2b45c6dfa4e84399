"""Sweeps of the SLP engine over models and settings, and what can be learnt from them."""

from typing import TYPE_CHECKING

from engine.support.errors import RunsFailed
from engine.support.lazy import lazy_names

if TYPE_CHECKING:
    from sweep.calibration.outcome import Calibration
    from sweep.calibration.study import calibrate
    from sweep.execution.runner import run
    from sweep.regression.baseline import record
    from sweep.regression.checking import check
    from sweep.regression.difference import diff
    from sweep.regression.explanation import explain
    from sweep.regression.findings import Change, Comparison, Difference
    from sweep.reporting.page import report
    from sweep.store.results import Results, load

__all__ = [
    "Calibration", "Change", "Comparison", "Difference", "Results", "RunsFailed",
    "calibrate", "check", "diff", "explain", "load", "record", "report", "run",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__ = lazy_names(
        __name__,
        {
            "sweep.calibration.study": ["calibrate"],
            "sweep.calibration.outcome": ["Calibration"],
            "sweep.execution.runner": ["run"],
            "sweep.regression.baseline": ["record"],
            "sweep.regression.checking": ["check"],
            "sweep.regression.difference": ["diff"],
            "sweep.regression.explanation": ["explain"],
            "sweep.regression.findings": ["Change", "Comparison", "Difference"],
            "sweep.reporting.page": ["report"],
            "sweep.store.results": ["Results", "load"],
        },
    )
