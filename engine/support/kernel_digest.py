"""A digest of all that a kernel is compiled from, and of nothing else.

That is its syntax, without comments, docstrings or layout, and the value of each global that it
uses, wherever that came from. A value of a kind that is not known here is refused, since a change
in it could leave a stale kernel.
"""

import ast
import dis
import hashlib
import marshal
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, get_type_hints

import numpy as np
from numba.extending import is_jitted

_LIBRARIES = {"builtins", "heapq", "_heapq", "math", "numpy"}
"""Numba has its own code for their functions, which their names and its version settle."""
_COMPILER = "kernel.py", "kernel_cache.py", "compiling.py"


@cache
def digest(dispatcher: Any) -> str:
    function = dispatcher.py_func
    parts = [
        _compiler_digest(),
        function.__module__,
        _syntax(function.__code__),
        sorted(dispatcher.targetoptions.items()),
        _describe(function.__defaults__),
        [_describe_type(each) for each in get_type_hints(function).values()],
        [(name, _describe(value)) for name, value in _globals(function)],
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def callees(dispatcher: Any) -> list[Any]:
    """The compiled functions that this one calls at any depth, each after those that it calls."""
    values = [_dispatcher_of(value) for _, value in _globals(dispatcher.py_func)]
    found = [each for value in filter(is_jitted, values) for each in (*callees(value), value)]
    return list(dict.fromkeys(found))


def _dispatcher_of(value: object) -> object:
    return getattr(value, "dispatcher", value)


def _globals(function: Any) -> Iterator[tuple[str, object]]:
    """What the function takes from outside. Of a module, that is the attribute that it names."""
    cells = [each.cell_contents for each in function.__closure__ or ()]
    yield from zip(function.__code__.co_freevars, cells, strict=True)
    for name, *attributes in _chains(function.__code__):
        value = function.__globals__.get(name, function.__builtins__.get(name))
        while isinstance(value, ModuleType) and attributes:
            value = getattr(value, attributes.pop(0))
        yield name, value


def _chains(code: CodeType) -> list[tuple[str, ...]]:
    """Each global that the code loads, with the attributes that follow it."""
    chains: list[list[str]] = []
    is_open = False
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            chains.append([step.argval])
            is_open = True
        elif is_open and step.opname in ("LOAD_ATTR", "LOAD_METHOD") and not step.is_jump_target:
            chains[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            is_open = False
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return sorted({*map(tuple, chains), *(chain for each in inner for chain in _chains(each))})


def _describe(value: Any) -> object:
    if is_jitted(dispatcher := _dispatcher_of(value)):
        return digest(dispatcher)
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.dtype), value.shape, value.strides, value.tobytes()
    if isinstance(value, tuple):
        return _describe_type(type(value)), [_describe(each) for each in value]
    if isinstance(value, type) and issubclass(value, tuple):
        return _describe_type(value)
    if isinstance(value, np.ufunc):
        return repr(value)
    if callable(value) and value.__module__.partition(".")[0] in _LIBRARIES:
        return value.__module__, value.__name__
    raise TypeError(f"a kernel cannot use {value!r}, since a change in it would not be noticed")


@cache
def _describe_type(annotation: Any) -> object:
    if not hasattr(annotation, "_fields"):
        return repr(annotation)
    hints = [_describe_type(each) for each in get_type_hints(annotation).values()]
    defaults = {name: _describe(each) for name, each in annotation._field_defaults.items()}
    return repr(annotation), annotation._fields, hints, defaults


def _syntax(code: CodeType) -> str | bytes:
    """If the file is no longer the one that was imported, only the bytecode can be trusted."""
    try:
        return _text(_definitions(code.co_filename)[code])
    except (KeyError, OSError, SyntaxError):
        return marshal.dumps(code, 2)  # later versions depend on reference counts


@cache
def _definitions(file: str) -> dict[CodeType, ast.AST]:
    """The functions in a file, by the code that they compile to."""
    tree = ast.parse(Path(file).read_bytes())
    decorated = {
        each.decorator_list[0].lineno: each
        for each in tree.body
        if isinstance(each, ast.FunctionDef) and each.decorator_list
    }
    constants = compile(tree, file, "exec", dont_inherit=True).co_consts
    codes = [each for each in constants if isinstance(each, CodeType)]
    return {each: decorated[line] for each in codes if (line := each.co_firstlineno) in decorated}


@cache
def _compiler_digest() -> str:
    trees = [ast.parse(Path(__file__).with_name(each).read_bytes()) for each in _COMPILER]
    return hashlib.sha256(_text(trees).encode()).hexdigest()


def _text(node: object) -> str:
    """As `ast.dump`, without docstrings."""
    if isinstance(node, list):
        return f"[{','.join([text for each in node if (text := _text(each))])}]"
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return ""
    if isinstance(node, ast.AST):
        return type(node).__name__ + _text([getattr(node, name, None) for name in node._fields])
    return repr(node)
