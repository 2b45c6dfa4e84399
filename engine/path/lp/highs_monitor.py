"""Watch over a long run of HiGHS: count its pivots, keep it from crashing, and interrupt it.

A basis of a banded matrix can have an inverse that grows exponentially along the band. If over 500
squared infeasibilities overflow, the dual simplex's choice of a row calls itself until the stack
ends (`HEkkDualRHS::chooseNormal`, in LPs of 2,500 rows or more). No option prevents that, and
only the developers' log tells of the infeasibilities between computing and using them.
"""

import re
import weakref
from typing import Any

import highspy
from highspy import HighsStatus, cb

from engine.path.work import Work

_LOGGED = {"log_to_console": False, "output_flag": True, "log_dev_level": 1}
_REBUILT = re.compile(r"(Du|Pr)Ph\d +(\d+) +\S+(?: (?:Ph1|Pr): \d+\((\S+?)\))?")
"""The method, its pivots, and the sum of the infeasibilities, which is left out if infinite."""
_OVERFLOWING = 1e150
_Kind = cb.HighsCallbackType
_INTERRUPTS = _Kind.kCallbackSimplexInterrupt, _Kind.kCallbackIpmInterrupt


class HighsMonitor:
    """Runs HiGHS in a second thread, and reads its log as it goes."""

    def __init__(self, highs: highspy.Highs, work: Work) -> None:
        self._highs, self._work = highs, work
        owner = weakref.proxy(highs)  # the collector cannot see a cycle through C++

        def hear(kind: Any, line: str, _state: object, reply: Any, _data: object) -> None:
            if int(kind) != int(_Kind.kCallbackLogging):
                reply.user_interrupt = True
            elif rebuilt := _REBUILT.match(line):
                work.pivots_under_way = int(rebuilt[2])
                if rebuilt[1] == "Du" and not float(rebuilt[3] or "inf") < _OVERFLOWING:
                    owner.setOptionValue("simplex_iteration_limit", 0)  # it looks at that next

        for name, value in _LOGGED.items():
            highs.setOptionValue(name, value)
        highs.setCallback(hear, None)
        highs.startCallback(_Kind.kCallbackLogging)

    def run(self) -> HighsStatus:
        """An exception in a callback would leave HiGHS corrupt, and Ctrl-C would raise one there
        if this ran in the main thread."""
        status = self._work.watched(self._highs.run, self._interrupt)
        self._work.pivots_under_way = 0
        return status

    def _interrupt(self) -> None:
        for kind in _INTERRUPTS:
            self._highs.startCallback(kind)
