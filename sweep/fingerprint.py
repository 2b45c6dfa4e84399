"""Digests of what decides results: the meaning of the source, and how the C library rounds."""

import ast
import hashlib
import math
from array import array
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path

_SOLVING = (
    "sweep.execution.tables",
    "sweep.execution.worker",
    "sweep.spec.ids",
    "sweep.spec.settings",
    "sweep.spec.unpacking",
    "sweep.store.replay",
)
"""These, with all that they import of the engine, turn a model and a setting into rows."""
_LABELLING = "sweep.execution.labels"
_INERT = {
    "engine.model.diagnosis",
    "engine.support.errors",
    "engine.support.hints",
    "engine.support.interrupts",
}
_PROBES = 10_000
"""Two builds of one function round about one argument in a thousand differently."""


def source_digests() -> dict[str, str]:
    """Comments, layout and wording count for nothing, and nor does a file that is not imported."""
    return {"engine": _digest(_with_imports(_SOLVING)), "labels": _digest(_parsed([_LABELLING]))}


def rounding_digest() -> str:
    """One version of a C library may round in several ways, by the processor that it finds."""
    arguments = [place / _PROBES for place in range(1, _PROBES)]
    functions = (math.exp, math.log, math.log10, math.sin, math.cos, math.tan, math.tanh, math.atan)
    values = [function(7 * each) for function in functions for each in arguments]
    values += [function(each) for function in (math.asin, math.acos) for each in arguments]
    values += [math.pow(7 * each, 2.3) for each in arguments]
    return hashlib.sha256(array("d", values)).hexdigest()[:8]


def _file_of(module: str) -> Path | None:
    package, *inner = module.split(".")
    place = Path(import_module(package).__path__[0], *inner)
    files = place / "__init__.py", place.with_suffix(".py")
    return next((file for file in files if file.is_file()), None)


def _parsed(modules: Iterable[str]) -> dict[str, ast.Module]:
    return {name: ast.parse(file.read_bytes()) for name in modules if (file := _file_of(name))}


def _with_imports(modules: Iterable[str]) -> dict[str, ast.Module]:
    found: dict[str, ast.Module] = {}
    while new := _parsed(set(modules) - found.keys() - _INERT):
        found |= new
        imported = (name for tree in new.values() for name in _imports(tree.body))
        modules = [name for name in imported if name.startswith("engine.")]
    return found


def _imports(statements: Iterable[ast.AST]) -> Iterator[str]:
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield str(node.module)
            # A module is in lower case, which counts where a file system ignores case.
            yield from (f"{node.module}.{each.name}" for each in node.names if each.name.islower())
        elif not isinstance(node, ast.expr):
            yield from _imports(ast.iter_child_nodes(node))


def _digest(trees: dict[str, ast.Module]) -> str:
    meaning = [(name, _meaning(trees[name])) for name in sorted(trees)]
    return hashlib.sha256(ascii(meaning).encode()).hexdigest()[:16]


def _meaning(node: object) -> object:
    """Empty fields are left out, since each version of Python adds some."""
    match node:
        case ast.Constant(value=str(text)) if _is_prose(text):
            return "words"
        case ast.Constant(value=value):
            return [value]
        case ast.Name(id=name):
            return name
        case ast.Raise(exc=ast.Call(func=error)):
            return "raise", _meaning(error)
        case ast.AST():
            fields = ((name, _meaning(value)) for name, value in ast.iter_fields(node))
            return type(node).__name__, [field for field in fields if field[1]]
        case list():
            return [_meaning(each) for each in node if not _is_docstring(each)]
    return node


def _is_prose(text: str) -> bool:
    """Several words or a sentence, and no regular expression."""
    return len(text.split()) + text.endswith(".") > 2 and "\\" not in text


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
