"""Digests of what decides results: the source code's behaviour, and how the C library rounds."""

import ast
import hashlib
import math
from array import array
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

_SOLVING = (
    "sweep.execution.tables",
    "sweep.execution.worker",
    "sweep.spec.ids",
    "sweep.spec.settings",
    "sweep.spec.unpacking",
    "sweep.execution.replay",
)
"""These modules, with all that they import of the engine, turn a model and a setting into rows."""
_LABELLING = "sweep.execution.labels"
_INERT = {
    "engine.model.diagnosis",
    "engine.support.errors",
    "engine.support.hints",
    "engine.support.interrupts",
    "engine.support.kernel_cache",
    "engine.support.toml_keys",
}
"""Modules that are imported, but cannot change a result."""
_PROBES = 10_000
"""The number of arguments tried. Two builds of one function agree on nearly all of them."""


def source_digests() -> dict[str, str]:
    """A digest of the code that solves, and one of the code that labels runs.

    Comments, layout and the wording of messages do not count, nor does a file that is not imported.
    """
    return {"engine": _digest(_SOLVING, "engine."), "labels": _digest([_LABELLING], _LABELLING)}


def rounding_digest() -> str:
    """A digest of the C library's results for the elementary functions.

    Its version does not tell them, since one version may round differently on another processor.
    """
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


def _digest(modules: Iterable[str], followed: str) -> str:
    """The digest of these modules, and of their imports whose names begin with `followed`."""
    summaries, waiting = dict[str, str](), set(modules)
    while waiting:
        if (name := waiting.pop()) not in {*summaries, *_INERT} and (file := _file_of(name)):
            summary = _SyntaxSummary(ast.parse(file.read_bytes()))
            summaries[name] = " ".join(summary.words)
            waiting.update(each for each in summary.imports if each.startswith(followed))
    return hashlib.sha256(ascii(sorted(summaries.items())).encode()).hexdigest()[:16]


class _SyntaxSummary:
    """A module's imports, and its syntax tree as words, without docstrings or messages."""

    def __init__(self, tree: ast.Module) -> None:
        self.words: list[str] = []
        self.imports: list[str] = []
        self._read(tree)

    def _read(self, node: object) -> None:
        match node:
            case ast.Name():
                self.words.append(node.id)
            case ast.Constant():
                is_prose = isinstance(node.value, str) and _is_prose(node.value)
                self.words.append("<prose>" if is_prose else ascii(node.value))
            case ast.Raise(exc=ast.Call(func=error)):
                self.words.append("raise")
                self._read(error)
            case ast.AST():
                self._read_fields(node)
            case list():
                for each in node:
                    self._read(each)
            case _:
                self.words.append(str(node))

    def _read_fields(self, node: ast.AST) -> None:
        """Read a node's fields, but not the empty ones, since each version of Python adds some."""
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
            return
        if isinstance(node, ast.Import):
            self.imports += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            # A module is in lower case, which counts where a file system ignores case.
            inner = (f"{node.module}.{each.name}" for each in node.names if each.name.islower())
            self.imports += [str(node.module), *inner]
        self.words.append(f"({type(node).__name__}")
        for name in node._fields:
            if name != "ctx" and (value := getattr(node, name, None)):
                self.words.append(f"{name}:")
                self._read(value)
        self.words.append(")")


def _is_prose(text: str) -> bool:
    """Whether a string is a message: several words or a sentence, and no regular expression."""
    return len(text.split()) + text.endswith(".") > 2 and "\\" not in text
