"""What Pyomo's two interfaces have in common."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from engine.support.errors import InputError
from sweep.clients.options import Options
from sweep.version import VERSION

if TYPE_CHECKING:
    from sweep.clients.answer import Answer

NAME = "slp_sweep"
VERSION_NUMBERS = tuple(map(int, VERSION.split(".")[:3]))


def solve_file(
    file: Path, given: Mapping[str, object], time_limit: float | None, streams: Sequence[TextIO]
) -> tuple["Answer", str]:
    """The answer, and the log that also went to the streams."""
    from sweep.clients.answer import answer_to  # loads the compiled engine

    options, log = Options(log=True), io.StringIO()
    pairs = [*given.items(), ("timelimit", time_limit)]
    options.update((name, value) for name, value in pairs if value is not None)

    def write(line: str) -> None:
        for stream in (log, *streams):
            stream.write(f"{line}\n")
            stream.flush()

    try:
        return answer_to(file, options, write), log.getvalue()
    except InputError as error:  # the user knows nothing of the temporary file
        place = rf"^{re.escape(str(file))}: (line \d+: |header: )?"
        raise InputError(re.sub(place, "", str(error))) from None
