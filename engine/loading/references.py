"""Find what FILE.py:NAME or PACKAGE.MODULE:NAME refers to, without running anything."""

import ast
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path

from engine.support.errors import InputError
from engine.support.text import read_bytes

BUILTIN = "builtin:"
_CALL = re.compile(r"(.+?:\w+)(\(.*\))", re.DOTALL)


@dataclass(frozen=True)
class Reference:
    """A name in a Python file."""

    file: Path
    name: str
    package: tuple[str, ...]
    """The folders around the file that make up its package, outermost first."""
    roots: tuple[Path, ...]
    """Where its imports are looked for first."""

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"

    @property
    def title(self) -> str:
        """What its model is called."""
        stem = self.file.absolute().parent.name if self.file.stem == "__init__" else self.file.stem
        return f"{stem}:{self.name}"


def split_call(text: str) -> tuple[str, dict[str, object]]:
    """The text without any keywords in brackets, and those keywords. A bare word is text.

    >>> split_call("plant.py:build(site=north, prices=[1, -2.5], open=true)")
    ('plant.py:build', {'site': 'north', 'prices': [1, -2.5], 'open': True})
    """
    if not (call := _CALL.fullmatch(text)):
        return text, {}

    def value_of(node: ast.expr) -> object:
        if isinstance(node, ast.Name):
            return {"true": True, "false": False}.get(node.id, node.id)
        return ast.literal_eval(node)

    with suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        match ast.parse("function" + call[2], mode="eval").body:
            case ast.Call(func=ast.Name(), args=[], keywords=keywords):
                arguments = {each.arg: value_of(each.value) for each in keywords if each.arg}
                if len(arguments) == len(keywords):
                    return call[1], arguments
    raise InputError(
        f"{text}: write each argument once, as NAME=VALUE, with quotes around any text that is "
        "not one word"
    )


def split_reference(text: str) -> tuple[str, str] | None:
    """The file or module, and the name; or None if the text is not about Python."""
    place, _, name = text.rpartition(":")
    is_file = place.lower().endswith(".py")
    is_module = re.fullmatch(r"[^\W\d]\w*(\.\w+)*", place) and not text.lower().startswith(BUILTIN)
    if (is_file or is_module) and name.isidentifier():
        return place, name
    if _CALL.fullmatch(text):
        raise InputError(f"{text}: takes no arguments here; a spec gives them in a [[family]]")
    if is_file or text.lower().endswith(".py"):
        raise InputError(f"{text}: name a function in the file, as FILE.py:FUNCTION")
    return None


def find_reference(text: str, folder: Path = Path()) -> Reference | None:
    """Paths start at `folder`, and modules are looked for there first."""
    if (parts := split_reference(text)) is None:
        return None
    place, name = parts
    if place.lower().endswith(".py"):
        return _in_file(folder / os.path.expanduser(place), name)
    file = _file_of(place, folder)
    package = tuple(place.split(".")[: None if file.stem == "__init__" else -1])
    return Reference(file=file, name=name, package=package, roots=(file.parents[len(package)],))


def syntax_of(file: Path) -> list[ast.AST]:
    source = read_bytes(file)
    try:
        return list(ast.walk(ast.parse(source, str(file))))
    except SyntaxError as error:
        raise InputError(f"{file}: line {error.lineno or 1}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{file}: not readable as Python ({error})") from None


def imports_of(file: Path) -> list[tuple[int, str]]:
    """The leading dots and the first name of each module that the file imports."""
    imports = []
    for node in syntax_of(file):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            for name in [module] if module else [alias.name for alias in node.names]:
                imports.append((getattr(node, "level", 0), name.partition(".")[0]))
    return imports


def _in_file(file: Path, name: str) -> Reference:
    """Its package reaches up as far as its own imports do, and as there is an __init__.py."""
    around, depth = Path(os.path.abspath(file)).parents, 0
    names = [each.name for each in around]
    for level, top in imports_of(file):
        if not level and top in names and not (around[0] / f"{top}.py").is_file():
            level = names.index(top) + 1 if _is_local(top, around[0]) else 0
        depth = max(depth, min(level, len(around) - 1))
    while depth < len(around) - 1 and (around[depth] / "__init__.py").is_file():
        depth += 1
    package, roots = tuple(reversed(names[:depth])), [around[0], around[depth]]
    if package and (around[0] / f"{package[0]}.py").is_file():
        roots.reverse()  # or plant/plant.py would hide its own package
    return Reference(file=file, name=name, package=package, roots=tuple(dict.fromkeys(roots)))


def _is_local(top: str, beside: Path) -> bool:
    """A folder may just share its name with a library, such as examples/pyomo."""
    found = _installed(top)
    return not (beside / top).is_dir() and not (found and found.origin)


def _file_of(module: str, folder: Path) -> Path:
    top, *rest = module.split(".")
    PathFinder.invalidate_caches()
    found = PathFinder.find_spec(top, [str(folder.resolve()), *sys.path]) or _installed(top)
    for name in rest:
        places = list(found.submodule_search_locations or ()) if found else []
        found = PathFinder.find_spec(name, places)
    if not (found and found.origin and found.origin.endswith(".py")):
        cause = f"no Python module {module!r} in {folder.absolute()} or on Python's path"
        raise InputError(cause) from ModuleNotFoundError(module)
    return Path(found.origin)


def _installed(name: str) -> ModuleSpec | None:
    """An editable installation has a finder of its own."""
    try:
        return find_spec(name)
    except ValueError:  # such as __main__
        return None
