"""Import a user's modules as they are on disk now.

Python would rather take one that it has imported before, or its cached bytecode, which it trusts
as long as the file has the same size and was written in the same second.
"""

import builtins
import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import machinery
from pathlib import Path
from types import ModuleType
from typing import Any, cast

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


def distrust_users_bytecode() -> None:
    """For the rest of this process, in which code may also load a file by its path."""
    usual = machinery.SourceFileLoader.path_stats
    ours = tuple(f"{sys.modules[name].__path__[0]}/" for name in _OURS if name in sys.modules)

    def path_stats(self: machinery.SourceFileLoader, path: str) -> Any:
        if not (_is_installed(str(path)) or str(path).startswith(ours)):
            raise OSError
        return usual(self, path)

    machinery.SourceFileLoader.path_stats = path_stats  # type: ignore[method-assign]


class _SourceOnlyLoader(machinery.SourceFileLoader):
    def __init__(self, given: Mapping[str, object], name: str, path: str) -> None:
        super().__init__(name, path)
        self._given = given

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(self._given)
        super().exec_module(module)

    def path_stats(self, path: str) -> Any:
        raise OSError  # without them, bytecode is neither read nor written


def _finder(given: Mapping[str, object], path: str) -> machinery.FileFinder:
    if _is_installed(path) or not Path(path or ".").is_dir():
        raise ImportError
    return machinery.FileFinder(
        path,
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (cast(Any, partial(_SourceOnlyLoader, given)), machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


class IsolatedImporter:
    """The modules of some folders, read anew, and kept apart from all others of the same names."""

    def __init__(self, roots: Sequence[Path], lasting: bool = False) -> None:
        """If they are `lasting`, so that their functions are called later, an import inside one of
        those still finds them."""
        self._roots, self._is_open = roots, False
        self._modules: dict[str, ModuleType] = {}
        self._found: dict[object, ModuleType] = {}
        self._tops = _tops_in(roots)
        own = {"__builtins__": vars(builtins) | {"__import__": self._import}}
        self.globals: Mapping[str, object] = own if lasting else {}
        """What each of the modules begins with."""

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Inside, modules are looked for in the folders first. Afterwards earlier ones are back."""
        roots, hook = self._roots, partial(_finder, self.globals)
        path, finders = sys.path[:], dict(sys.path_importer_cache)
        earlier = _take_out(self._tops)
        added = [str(root) for root in roots if not _is_installed(str(root))]
        sys.modules.update(self._modules)
        sys.path[:0] = added
        sys.path_hooks.insert(0, hook)
        sys.path_importer_cache.clear()
        importlib.invalidate_caches()
        self._is_open = True
        try:
            yield
        finally:
            self._tops |= _tops_in([*roots, *(Path(each) for each in sys.path if each not in path)])
            self._modules, self._is_open = _take_out(self._tops), False
            sys.modules.update(earlier)
            for root in added:
                with suppress(ValueError):
                    sys.path.remove(root)
            sys.path_hooks.remove(hook)
            sys.path_importer_cache.clear()
            sys.path_importer_cache.update(finders)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        usual = partial(__import__, name, globals, locals, fromlist, level)
        if self._is_open or not (level or name.partition(".")[0] in self._tops):
            return usual()
        key = name, level and globals["__name__"], level, tuple(fromlist or ())
        if key not in self._found:
            with self.opened():
                self._found[key] = usual()
        return self._found[key]


def _tops_in(roots: Sequence[Path]) -> set[str]:
    tops: set[str] = set()
    for root in roots:
        with suppress(OSError):
            tops.update(each.name.removesuffix(".py") for each in root.iterdir())
    return tops - {"__main__"}


def _take_out(tops: set[str]) -> dict[str, ModuleType]:
    """The user's modules whose names begin with one of these."""
    modules = [item for item in list(sys.modules.items()) if item[0].partition(".")[0] in tops]
    taken = {name: module for name, module in modules if is_users(module)}
    for name in taken:
        del sys.modules[name]
    return taken
