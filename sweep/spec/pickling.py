"""Pickle a function with all that it uses of the user's own code, and tell when that changes.

A pickle's bytes will not do for that: they hold line numbers, a notebook cell's name, and sets in
any order.
"""

import hashlib
import io
import pickle
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from engine.loading.imports import is_users
from engine.support.errors import InputError


def pickled(function: object) -> tuple[bytes, str]:
    """The pickle, and a fingerprint of what the function does."""
    try:
        essence = _Essence(set(), {})
        fingerprint = hashlib.sha256(essence.of(function)).hexdigest()[:16]
        modules = essence.modules.keys() - cloudpickle.list_registry_pickle_by_value()
        for name in modules:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            return cloudpickle.dumps(function), fingerprint
        finally:
            for name in modules:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"this function cannot be stored ({error}); let it use only plain data, or name it "
            "as FILE.py:FUNCTION"
        ) from None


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
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        if not isinstance(value, FunctionType | ModuleType | type) or not self._is_users(value):
            return None
        if id(value) in self._seen:
            return value.__name__
        self._seen.add(id(value))
        if isinstance(value, FunctionType):
            names = sorted(_names(value.__code__) & value.__globals__.keys())
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = [value.__globals__[name] for name in names]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
        members = [each for each in vars(value).items() if each[0] not in _BOOKKEEPING]
        return [getattr(value, "__bases__", ()), members]

    def _is_users(self, value: FunctionType | ModuleType | type) -> bool:
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if name == "__main__" or (module := sys.modules.get(name)) is None:
            return True
        if is_users(module):
            self.modules[name] = None
        return name in self.modules


_BOOKKEEPING = frozenset({
    "__annotations__", "__builtins__", "__cached__", "__dataclass_fields__", "__dataclass_params__",
    "__dict__", "__doc__", "__file__", "__firstlineno__", "__loader__", "__module__", "__path__",
    "__slotnames__", "__spec__", "__warningregistry__", "__weakref__", "_abc_impl",
})  # fmt: skip


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
