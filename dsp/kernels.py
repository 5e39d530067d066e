"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def live_kernel(function: _Function) -> _Function:
    """Compile a function that each block passes through.

    It keeps the interpreter's lock: getting that back from a busy review would take longer than the work.
    """
    return cast(_Function, numba.njit(**_OPTIONS | {"nogil": False})(function))


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only kernels call and that allocates nothing.

    It skips reference counting, which costs more than the arithmetic in short functions.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))
