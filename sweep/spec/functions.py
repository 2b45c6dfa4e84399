"""Make a `Source` of a user's callback or solver, from its files or else from its pickle."""

import ast
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from engine.loading.references import Reference, find_reference, imports_of, syntax_of
from engine.support.errors import InputError, suggestion
from sweep.spec.pickling import pickled
from sweep.spec.schema import CallbackTable
from sweep.spec.sources import Source, bundle, common_folder, files_in, held

PICKLED = f"callback.{sys.implementation.cache_tag}.pickle"
"""The file name of a pickled function. It names the version of Python, whose bytecode it holds."""


def find_callback(callback: object, folder: Path) -> Source:
    if isinstance(callback, Mapping):
        table = CallbackTable.parse(callback)
        return find_function(table.function, folder, table.files)
    return find_function(callback, folder)


def find_function(function: object, folder: Path, files: Sequence[str] = ()) -> Source:
    """The source of a function that is given as itself, or as FILE.py:FUNCTION from `folder`."""
    if callable(function):
        if files:
            raise InputError("files travel beside a function's own, so name it as FILE.py:FUNCTION")
        content, fingerprint = pickled(function)
        return replace(held("the callback", PICKLED, content), fingerprint=fingerprint)
    if not isinstance(function, str) or (reference := find_reference(function, folder)) is None:
        raise InputError(f"{function!r} is not a function, or of the form FILE.py:FUNCTION")
    return _bundled(reference, files_in(folder, files))


def _bundled(reference: Reference, data: list[Path]) -> Source:
    """Bundle the function's file, its package and the nearby modules it imports, running none. The
    `data` files keep their places beside them."""
    file, function = Path(os.path.abspath(reference.file)), reference.name
    nodes = syntax_of(reference.file)
    bound = {getattr(node, key, None) for node in nodes for key in ("name", "asname", "id")}
    if function not in bound and "*" not in bound:
        functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
        hint = suggestion(function, functions)
        raise InputError(f"{reference.file}: no function {function!r}{hint}")
    root, paths = file.parents[len(reference.package)], [file]
    for path in paths:
        for place in _imported(path, root, file.parent):
            nearby = [place.with_name(f"{place.name}.py"), *sorted(place.rglob("*.py"))]
            nearby.append(place.parent / "__init__.py")
            paths += [each for each in nearby if each.is_file() and each not in paths]
    root, paths = common_folder([root / file.name, *data]), [*paths, *data]
    return bundle(reference.title, f"{file.relative_to(root).as_posix()}:{function}", root, paths)


def _imported(file: Path, root: Path, beside: Path) -> list[Path]:
    """Where under `root` the modules that a file imports would be, without their suffix."""
    places = {
        folder / top
        for level, top in imports_of(file)
        for folder in (file.parents[level - 1 : level] if level else (beside, root))
    }
    return sorted(place for place in places if place.is_relative_to(root))
