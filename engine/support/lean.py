"""Helpers for the innermost loops of kernels."""

from typing import cast

import numba

from engine.support.kernel import Function


def lean(function: Function) -> Function:
    """A helper that makes no array, and so need not count references to those that it is given.
    In an inner loop that counting costs more than the work, and so does a call: it is inlined."""
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function))
