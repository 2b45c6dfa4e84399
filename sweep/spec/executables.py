"""Find an AMPL executable, see that it is the same build everywhere, and give it its options."""

import hashlib
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from engine.support.errors import InputError, Notice
from engine.support.text import decode
from sweep.spec.options import OptionValue, spelled
from sweep.spec.schema import SolverDefinition
from sweep.spec.sources import EXECUTABLE, Files, Source

if TYPE_CHECKING:
    from engine.path import Command


def find_program(command: str, folder: Path) -> Path:
    """A name is looked for on the PATH, and a path from the spec's folder."""
    place = str(folder.absolute() / os.path.expanduser(command)) if "/" in command else command
    if found := shutil.which(place):
        return Path(found).absolute()
    if "/" not in command:
        hint = f"; for the one beside the spec, write './{command}'" * (folder / command).is_file()
        hint = hint or "; give its options as SOLVER.OPTION, not here" * (" " in command)
        raise InputError(f"no executable {command!r} is on the PATH{hint}")
    cause = "not an executable file" if os.path.exists(place) else "there is no such file"
    raise InputError(f"{os.path.normpath(place)}: {cause}")


def entry_of(program: Path) -> str:
    """What identifies a build."""
    try:
        found = program.stat()
        return EXECUTABLE + _sha256(program, found.st_ino, found.st_size, found.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{program}: cannot be read ({error.strerror})") from None


@lru_cache(maxsize=64)
def _sha256(program: Path, *_state: int) -> str:
    with program.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def program_of(solver: Source) -> str:
    """Where it is on this machine, or its name if it travels with the solver's files."""
    assert solver.origin
    command, folder = solver.origin.model, Path(solver.origin.folder)
    if "/" in command and os.path.normpath(command) in map(os.path.normpath, solver.origin.files):
        return Path(command).name
    try:
        program = find_program(command, folder)
    except InputError as error:
        raise InputError(f"lacks the solver {solver.name}: {error}") from None
    if entry_of(program) != solver.entry:
        raise InputError(f"has another build of the solver {solver.name}, at {program}")
    return str(program)


def command_for(
    solver: Source, definition: SolverDefinition, files: Files, options: Mapping[str, OptionValue]
) -> "Command":
    from engine.path import Command  # reading results needs no compiled code

    beside = by_own_names(files)
    words, variables = [f"{name}={_quoted(value)}" for name, value in options.items()], {}
    if name := definition.options_file:
        beside[name], words = options_text(name, options, beside.get(name, b"")).encode(), []
    elif definition.options_variable:
        variables[definition.options_variable], words = " ".join(words), []
    patterns = definition.counts, definition.fails_on
    return Command(program_of(solver), words, variables, beside, *patterns)


def by_own_names(files: Files) -> dict[str, bytes]:
    """As they lie beside the .nl file."""
    return {name.rpartition("/")[2]: content for name, content in files.items()}


def options_text(file: str, options: Mapping[str, OptionValue], base: bytes = b"") -> str:
    """An options file, after the lines of `base` that set others. Ipopt reads them without =."""
    lines = [line for line in decode(base).splitlines() if option_named_in(line) not in options]
    between = {".opt": " ", ".set": " = "}.get(Path(file).suffix, "=")
    lines += [f"{name}{between}{_quoted(value)}" for name, value in options.items()]
    return "".join(f"{line}\n" for line in lines)


def option_named_in(line: str) -> str:
    return re.split(r"[\s=]", line.strip(), maxsplit=1)[0]


def warn_if_unheard(solver: Source, definition: SolverDefinition) -> None:
    """SCIP's own executable passes over options without a word, unless they are in scip.set."""
    assert solver.origin
    if Path(solver.origin.model).name == "scip" and not definition.options_file:
        message = (
            f"solver {solver.name}: SCIP's own executable ignores options on its command line and "
            'in the environment; add options_file = "scip.set" to its table'
        )
        warnings.warn(message, Notice, stacklevel=2)


def _quoted(value: OptionValue) -> str:
    """Text with a space is quoted as the AMPL Solver Library expects, unless it is already."""
    text = spelled(value).removesuffix(".0") if isinstance(value, float) else spelled(value)
    if re.fullmatch(r'\S+|"[^"]*"', text):
        return text
    return '"' + text.replace('"', '""') + '"'
