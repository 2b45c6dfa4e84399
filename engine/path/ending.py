"""How a path ends."""

from typing import Literal

Reason = Literal["infeasible", "unbounded", "stalled", "lp_failure", "evaluation_error"]


class PathEnded(Exception):
    """Raised by whichever stage finds that there is no next iteration."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason
