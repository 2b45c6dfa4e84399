"""Pickle a function with all the user's code that it uses, and take a fingerprint of it.

The pickle's bytes cannot serve as the fingerprint: they hold line numbers, a notebook cell's name,
and sets in any order.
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
    """The function's pickle, and a fingerprint that changes only if its code or its data do."""
    try:
        pickler = _FingerprintPickler(set(), {})
        fingerprint = hashlib.sha256(pickler.of(function)).hexdigest()[:16]
        modules = pickler.modules.keys() - cloudpickle.list_registry_pickle_by_value()
        for name in modules:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            _ByValuePickler(buffer := io.BytesIO()).dump(function)
            return buffer.getvalue(), fingerprint
        finally:
            for name in modules:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"this function cannot be stored ({error}); name it as FILE.py:FUNCTION"
        ) from None


class _ByValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles the user's cached functions by value too, and classes so that they load as copies."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and _is_user_code(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented and len(recipe) > 2:
            # Without its tag. With that, loading would find the user's own class and overwrite it.
            make, (*arguments, _tag, extra), *rest = recipe
            return make, (*arguments, None, extra), *rest
        return recipe


def _cached(function: FunctionType, parameters: dict[str, Any]) -> object:
    """Rebuild a cached function. Stored pickles refer to this by module and name, so keep both."""
    return functools.lru_cache(**parameters)(function)


def _module_of(value: FunctionType | ModuleType | type) -> ModuleType | None:
    """The module that defines a value, or None if it was typed in a script or a notebook."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return None if name == "__main__" else sys.modules.get(name)


def _is_user_code(value: Any) -> bool:
    """Whether this is a function, module or class of the user's, and not of a library."""
    if not isinstance(value, FunctionType | ModuleType | type):
        return False
    return (home := _module_of(value)) is None or is_users(home)


class _FingerprintPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes code as its instructions and the values that it can reach, only to be hashed.

    On the way it collects the user's modules that the code uses, in `modules`.
    """

    def __init__(self, seen: set[int], modules: dict[str, None]) -> None:
        super().__init__(buffer := io.BytesIO())
        self.fast = True  # without a memo, equal values give equal bytes
        self._buffer, self._seen, self.modules = buffer, seen, modules

    def of(self, value: object) -> bytes:
        self.dump(value)
        return self._buffer.getvalue()

    def persistent_id(self, value: Any) -> object:
        if isinstance(value, set | frozenset):
            return sorted(
                _FingerprintPickler(set(self._seen), self.modules).of(each) for each in value
            )
        if isinstance(value, _CACHED):
            return [value.__wrapped__]
        if isinstance(value, CodeType):
            _refuse_own_imports(value)
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        if not _is_user_code(value):
            return None
        if home := _module_of(value):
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
    """The global and attribute names that this code uses, with those of any nested code."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _refuse_own_imports(code: CodeType) -> None:
    """Refuse code that imports one of the user's modules inside a function.

    Such a module would be neither in the pickle nor in the fingerprint.
    """
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME":
            top = step.argval.partition(".")[0]
            spec = find_spec(top) if top and top != "__main__" else None
            plain = spec and str(spec.origin).endswith((".py", "None"))
            if spec is None or (plain and is_users(module_from_spec(spec))):
                raise ValueError(f"{code.co_name} imports {top or 'a module'} inside the function")
