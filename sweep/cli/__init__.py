"""The slp-sweep command. Each subcommand imports what it needs, so --help is quick."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from engine.support.errors import InputError, RunsFailed
from sweep import signals
from sweep.cli.output import complain
from sweep.uris import without_secrets

DIFFERENT_OR_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_HOW_TO_RESUME = "runs are kept: run the same command again to go on."


class _CutShort(Exception):
    """An EOFError, under a name that Typer does not take for a user who has left a prompt."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. Without `arguments` it is the whole program: it
    reads the command line, and a signal ends the process."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    resumes = words[:1] in (["run"], ["calibrate"])

    @cache  # once, however many signals come
    def say_interrupted() -> None:
        complain("Interrupted." + f" Finished {_HOW_TO_RESUME}" * resumes)

    if arguments is None:
        signals.exit_on_signal(INTERRUPTED, say_interrupted)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain(f"Notice: {message}")
            return _dispatch(words)
    except InputError as error:
        complain(f"Error: {error}")
        return BAD_INPUT
    except (RunsFailed, _CutShort) as error:
        complain(f"Error: {error}")
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        complain(f"Error: {error}." + f" Stored {_HOW_TO_RESUME}" * resumes)
    except MemoryError:
        complain("Error: out of memory.")
    except KeyboardInterrupt:
        say_interrupted()
        return INTERRUPTED
    return DIFFERENT_OR_FAILED


@contextmanager
def _explaining_early_ends() -> Iterator[None]:
    """Turn an EOFError into a message that says where it was raised."""
    try:
        yield
    except EOFError as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise _CutShort(
            f"a file or stream ended too soon ({str(error) or 'EOFError'}), "
            f"as {place.name} read it in {place.filename}, line {place.lineno}"
        ) from None


@contextmanager
def _hiding_secrets() -> Iterator[None]:
    """Typer prints its own errors, which quote the word that it did not expect."""
    try:
        yield
    except Exception as error:
        if isinstance(message := vars(error).get("message"), str):
            vars(error)["message"] = without_secrets(message)
        raise


@_explaining_early_ends()
def _dispatch(words: list[str]) -> int:
    if "-AMPL" in words or words[:1] in (["-s"], ["-="]):
        from sweep.cli.ampl import solve_for_ampl

        solve_for_ampl(words)
        return 0
    from typer.main import get_command

    from sweep.cli.commands import app

    command = get_command(app)
    invoke = _hiding_secrets()(command.invoke)
    command.invoke = _explaining_early_ends()(invoke)  # type: ignore[method-assign]
    try:
        command(words, prog_name="slp-sweep")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            raise KeyboardInterrupt from None
        return int(ending.code or 0)
    return 0
