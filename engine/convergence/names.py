"""The codes and statuses. They stand apart so that results can be read without compiled code.

Each @kernel of the judge has these numbers compiled in.
"""

from engine.controls import TOLERANCE_SET

CODE_NAMES = ("unconverged", *TOLERANCE_SET, "fx", "user")
"""By code. Every code above FX counts as the last."""
UNCONVERGED, CTOL, MTOL_A, STOL_A, FX, USER = map(
    CODE_NAMES.index, ("unconverged", "ctol", "mtol_a", "stol_a", "fx", "user")
)

STATUS_MEANINGS = {
    "a": "every variable has converged strictly",
    "b": "every variable has converged, some by an extended test; no step bound is active",
    "c": "every variable has converged, some by an extended test; a step bound is active",
    "d": "some variables are unconverged, but none has a term in an active row",
    "e": "an unconverged variable has a term in an active row",
}
STATUSES = "".join(STATUS_MEANINGS)
A, B, C, D, E = range(len(STATUSES))
