"""Compile the arithmetic between two LPs with Numba.

On a small model NumPy spends ten times longer calling than computing. Kernels are plain loops in
IEEE arithmetic, with no reordering and no fused multiply-add, so their bits do not depend on the
processor. Set NUMBA_DISABLE_JIT=1 to step through them in a debugger.
"""

import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar, cast, get_type_hints

import numba
from numba import types

from engine.support.arrays import Codes, Flags, Floats, Indices, Matrix
from engine.support.compiling import compile_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

CHECKED = "SLP_SWEEP_CHECK_KERNELS"
"""Set this variable, as the tests do, to have every call's types and layouts checked."""

_TYPES: dict[object, Any] = {
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
    Floats: types.float64[::1],
    Indices: types.int64[::1],
    Flags: types.boolean[::1],
    Matrix: types.float64[:, ::1],
    Codes: types.int32[:, ::1],
}


def helper(function: Function) -> Function:
    """A function that is compiled only into the kernels that call it. Python runs it as it is."""
    return _inner(function)


def lean(function: Function) -> Function:
    """A helper that makes no array, and so need not count references to those that it is given.
    In an inner loop that counting costs more than the work, and so does a call: it is inlined."""
    return _inner(function, forceinline=True, **_without_counting())


def _inner(function: Function, **options: bool) -> Function:
    """Much of Numba's time would go into the code by which Python and C call a function."""
    options |= {"no_cfunc_wrapper": True}
    compiled = numba.njit(error_model="numpy", no_cpython_wrapper=True, **options)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT
        return function
    both = _two_faced(function, compiled)
    return cast(Function, both or numba.njit(error_model="numpy", **options)(function))


def _without_counting() -> dict[str, bool]:
    """The option is private to Numba, and only saves time."""
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    return {}


def kernel(function: Function) -> Function:
    """A function compiled on import for its annotated types, and kept on disk for the next time."""
    hints = get_type_hints(function)
    signature = tuple(_type(hints[name]) for name in inspect.signature(function).parameters)
    compiled = numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT
        return function
    compile_kernel(compiled, signature)
    if compiled.signatures and not os.environ.get(CHECKED):
        # Numba's dispatch on the arguments' types costs more than most kernels do.
        with suppress(AttributeError):
            compiled = _two_faced(compiled.get_overload(signature), compiled) or compiled
    return cast(Function, compiled)


def _two_faced(function: Callable[..., Any], compiled: Any) -> Any:
    """What is `function` to Python and `compiled` to kernels. It rests on a name that is private
    to Numba, and without that it is None."""
    with suppress(AttributeError, TypeError, ValueError):
        both: Any = partial(function)
        both._numba_type_ = numba.typeof(compiled)
        both.dispatcher = compiled  # Numba's type holds it only weakly
        if numba.typeof(both) == numba.typeof(compiled):
            return both
    return None


@cache
def _type(annotation: Any) -> Any:
    if annotation in _TYPES:
        return _TYPES[annotation]
    fields = [_type(field) for field in get_type_hints(annotation).values()]
    return types.BaseTuple.from_types(fields, annotation)
