"""Pickle a function with all that it uses of the user's own code, and tell when that changes.

A pickle's bytes will not do for that: they hold line numbers, a notebook cell's name, and sets in
any order.
"""

import dis
import functools
import hashlib
import io
import pickle
import sys
from importlib.util import find_spec, module_from_spec
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from engine.loading.imports import is_users
from engine.support.errors import InputError

_CACHED = type(functools.cache(len))


def pickled(function: object) -> tuple[bytes, str]:
    """The pickle, and a fingerprint of what the function does."""
    try:
        essence = _Essence(set(), {})
        fingerprint = hashlib.sha256(essence.of(function)).hexdigest()[:16]
        modules = essence.modules.keys() - cloudpickle.list_registry_pickle_by_value()
        for name in modules:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            _Copier(buffer := io.BytesIO()).dump(function)
            return buffer.getvalue(), fingerprint
        finally:
            for name in modules:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"this function cannot be stored ({error}); name it as FILE.py:FUNCTION"
        ) from None


class _Copier(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and _is_own(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented and len(recipe) > 2:
            # Without its tag. With that, loading would find the user's own class and overwrite it.
            make, (*arguments, _tag, extra), *rest = recipe
            return make, (*arguments, None, extra), *rest
        return recipe


def _cached(function: FunctionType, parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _home(value: FunctionType | ModuleType | type) -> ModuleType | None:
    """None for what was typed in a script or a notebook."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return None if name == "__main__" else sys.modules.get(name)


def _is_own(value: Any) -> bool:
    if not isinstance(value, FunctionType | ModuleType | type):
        return False
    return (home := _home(value)) is None or is_users(home)


class _Essence(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes code as its instructions and the values that it can reach. It is never read back."""

    def __init__(self, seen: set[int], modules: dict[str, None]) -> None:
        super().__init__(buffer := io.BytesIO())
        self.fast = True  # without a memo, equal values give equal bytes
        self._buffer, self._seen, self.modules = buffer, seen, modules

    def of(self, value: object) -> bytes:
        self.dump(value)
        return self._buffer.getvalue()

    def persistent_id(self, value: Any) -> object:
        if isinstance(value, set | frozenset):
            return sorted(_Essence(set(self._seen), self.modules).of(each) for each in value)
        if isinstance(value, _CACHED):
            return [value.__wrapped__]
        if isinstance(value, CodeType):
            _refuse_own_imports(value)
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        if not _is_own(value):
            return None
        if home := _home(value):
            self.modules[home.__name__] = None
        if id(value) in self._seen:
            return value.__name__
        self._seen.add(id(value))
        if isinstance(value, FunctionType):
            names = sorted(_names(value.__code__) & value.__globals__.keys())
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = [value.__globals__[name] for name in names]
            defaults = value.__defaults__, value.__kwdefaults__
            return [value.__code__, defaults, vars(value), cells, used]
        members = [each for each in vars(value).items() if each[0] not in _BOOKKEEPING]
        return [getattr(value, "__bases__", ()), members]


_BOOKKEEPING = frozenset({
    "__annotations__", "__builtins__", "__cached__", "__dataclass_fields__", "__dataclass_params__",
    "__dict__", "__doc__", "__file__", "__firstlineno__", "__loader__", "__module__", "__path__",
    "__slotnames__", "__spec__", "__warningregistry__", "__weakref__", "_abc_impl",
})  # fmt: skip


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _refuse_own_imports(code: CodeType) -> None:
    """Such a module would neither travel nor count."""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME":
            top = step.argval.partition(".")[0]
            spec = find_spec(top) if top and top != "__main__" else None
            plain = spec and str(spec.origin).endswith((".py", "None"))
            if spec is None or (plain and is_users(module_from_spec(spec))):
                raise ValueError(f"{code.co_name} imports {top or 'a module'} inside the function")
