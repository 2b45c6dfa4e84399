"""Import a user's modules as they are on disk now.

Python would rather take one that it has imported before, or its cached bytecode, which it trusts
as long as the file has the same size and was written in the same second.
"""

import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import machinery
from pathlib import Path
from types import ModuleType
from typing import Any

_OURS = ("engine", "sweep")


def is_users(module: ModuleType) -> bool:
    """Whether it is Python source that is neither installed nor part of this program."""
    attributes = getattr(module, "__dict__", {})
    if str(attributes.get("__name__")).partition(".")[0] in _OURS:
        return False
    if file := attributes.get("__file__"):
        return str(file).endswith(".py") and not _is_installed(str(file))
    with suppress(KeyError, TypeError):  # a package without __init__.py asks its parent
        return any(not _is_installed(each) for each in attributes.get("__path__", ()))
    return False


def _is_installed(path: str) -> bool:
    return f"{path}/".startswith(_libraries())


@cache
def _libraries() -> tuple[str, ...]:
    places = sysconfig.get_paths()["stdlib"], site.getusersitepackages(), *site.getsitepackages()
    return tuple(f"{place}/" for place in places)


class _FromSource(machinery.SourceFileLoader):
    def path_stats(self, path: str) -> Any:
        raise OSError  # without them, bytecode is neither read nor written


def _finder(path: str) -> machinery.FileFinder:
    if _is_installed(path) or not Path(path or ".").is_dir():
        raise ImportError
    return machinery.FileFinder(
        path,
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_FromSource, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


@contextmanager
def afresh(roots: Sequence[Path]) -> Iterator[None]:
    """Inside, modules are looked for in `roots` first, and those there are read anew. Afterwards
    they are forgotten, since another folder may reuse their names, and earlier ones are back."""
    path, finders = sys.path[:], dict(sys.path_importer_cache)
    earlier, added = _take_out(roots), [str(root) for root in roots if not _is_installed(str(root))]
    sys.path[:0] = added
    sys.path_hooks.insert(0, _finder)
    sys.path_importer_cache.clear()
    importlib.invalidate_caches()
    try:
        yield
    finally:
        _take_out([*roots, *(Path(each) for each in sys.path if each not in path)])
        sys.modules.update(earlier)
        for root in added:
            with suppress(ValueError):
                sys.path.remove(root)
        sys.path_hooks.remove(_finder)
        sys.path_importer_cache.clear()
        sys.path_importer_cache.update(finders)


def _take_out(roots: Sequence[Path]) -> dict[str, ModuleType]:
    """The user's modules whose names stand for something in `roots`."""
    tops: set[str] = set()
    for root in roots:
        with suppress(OSError):
            tops.update(each.name.removesuffix(".py") for each in root.iterdir())
    tops.discard("__main__")
    modules = [item for item in list(sys.modules.items()) if item[0].partition(".")[0] in tops]
    taken = {name: module for name, module in modules if is_users(module)}
    for name in taken:
        del sys.modules[name]
    return taken
