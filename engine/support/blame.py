"""Turn a failure in a user's code into a message that names their line."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from engine.support.errors import InputError


def file_of(function: object) -> str:
    """Where a function was written, or else what it is."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return code.co_filename if code else type(function).__name__


def blame(error: BaseException, file: Path | str) -> InputError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    place = f"{file}: line {lines[-1]}" if lines else file
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return InputError(f"{place}: {kind}{error}")


@contextmanager
def blamed_on(file: Path | str) -> Iterator[None]:
    """What they print goes to stderr."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        raise blame(error, file) from error
