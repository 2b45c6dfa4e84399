"""Load a model, a callback or a solver from a source and its files, on any machine."""

import pickle
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from engine.convergence.user import Callback
from engine.loading.frozen import thaw
from engine.loading.references import find_reference
from engine.loading.sources import load
from engine.loading.user_code import guarded, load_function
from engine.model.builder import Model
from engine.model.nl.header import FILE_LIMIT
from engine.model.nl.reader import read_nl
from engine.support.blame import blamed_on, file_of
from engine.support.errors import InputError, Notice
from engine.support.text import decode, read_bytes
from sweep import signals
from sweep.spec.functions import PICKLED
from sweep.spec.sources import BUILT, Files, Source


def model_of(source: Source, files: Files) -> Model:
    """Load a model. If it is stored as Python code, that code is run."""
    if source.error:
        raise InputError(source.error)
    if source.entry == BUILT:
        return thaw(files[BUILT])
    with _unpacked(source, files) as reference, warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the driver has shown them
        return load(reference)


def validate_strictly(source: Source, files: Files) -> None:
    """Raise if an .nl file is damaged, or if there is anything to tell the user about it."""
    with _unpacked(source, files) as file, warnings.catch_warnings(action="error"):
        read_nl(file)


def callback_of(source: Source, files: Files) -> Callback:
    """Load a user's convergence test, so that its failures name the user's line."""
    callback = guarded(*signals.abandonable(partial(function_of, source, files)))
    return lambda state: signals.abandonable(partial(callback, state))


def nl_content(source: Source, files: Files) -> bytes:
    """An .nl file as other programs can read it: unpacked, and with plain line ends if text."""
    with _unpacked(source, files) as file:
        content = read_bytes(Path(file), FILE_LIMIT)
    return content if content.startswith(b"b") else decode(content).lstrip().encode()


def function_of(source: Source, files: Files) -> tuple[Callable[..., Any], Path | str]:
    """Load a stored function, and return it with the file that it is written in."""
    if source.fingerprint is None:
        with ExitStack() as stack:
            reference = find_reference(stack.enter_context(_unpacked(source, files)))
            assert reference is not None
            loaded = partial(load_function(reference))
            weakref.finalize(loaded, stack.pop_all().close)  # it may import its files later
            return loaded, reference.file
    if source.entry != PICKLED:
        raise InputError(
            f"{source.name} is stored as {source.entry}, for another version of Python"
        )
    with blamed_on(source.entry):
        function = pickle.loads(files[source.entry])
    return function, file_of(function)


@contextmanager
def _unpacked(source: Source, files: Files) -> Iterator[str]:
    """Yield a reference by which to load the source on this machine.

    That is in its original folder if the same files are there, so that it finds its data, and
    otherwise in a temporary one.
    """
    home = Path(source.folder or "")
    here = source.folder is not None and all(
        (home / name).is_file() and (home / name).read_bytes() == content
        for name, content in files.items()
    )
    if here or not files:
        yield source.locate(home)
        return
    with tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:
        for name, content in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(content)
        try:
            yield source.locate(Path(scratch))
        except InputError as error:
            raise InputError(str(error).replace(scratch, str(home))) from None
