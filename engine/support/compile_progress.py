"""Tell on stderr how far the compiling is: by a bar on a terminal, and elsewhere by a few lines."""

import math
import sys
import time
from contextlib import suppress

_SECONDS_BETWEEN_LINES = 10
_BAR = 30


class CompileProgress:
    def __init__(self) -> None:
        self._shown = -math.inf
        self._compiled_here = 0

    def of_children(self, done: int, total: int) -> None:
        text = f"Compiling the engine, once: {done} of {total} kernels"
        if sys.stderr and sys.stderr.isatty():
            _say(f"\r{text} [{'#' * (_BAR * done // total):{_BAR}}]", end="\n" * (done == total))
        else:
            self._line(text, is_last=done == total)

    def one_more_here(self, can_be_kept: bool) -> None:
        """This process meets its kernels one by one, and so knows no total."""
        self._compiled_here += 1
        advice = "" if can_be_kept else " (NUMBA_CACHE_DIR can name a folder to keep it in)"
        self._line(f"Compiling the engine here{advice}: kernel {self._compiled_here}")

    def waiting(self) -> None:
        _say("Waiting for another process, which is compiling the engine.")

    def _line(self, text: str, is_last: bool = False) -> None:
        if is_last or time.monotonic() > self._shown + _SECONDS_BETWEEN_LINES:
            self._shown = time.monotonic()
            _say(text)


def _say(text: str, end: str = "\n") -> None:
    if sys.stderr:
        with suppress(OSError, ValueError):  # it may be closed
            print(text, end=end, file=sys.stderr, flush=True)
