"""How kernels are compiled.

With MYOSTREAM_CHECKED=1 in the environment, every index is checked against its array's bounds.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

CHECKED = os.environ.get("MYOSTREAM_CHECKED") == "1"

_Function = TypeVar("_Function", bound=Callable[..., Any])
KERNELS: list[Any] = []  # all that have been declared

# A constant as any other whole number. A literal would get its own compiled copy of a kernel that it is passed to.
variable = cast(Callable[[int], int], np.int64)


def _compile(function: _Function, **options: Any) -> _Function:
    if CHECKED:
        function.__qualname__ += "_checked"  # numba's cache tells kernels apart by name, and not by their options
    options |= {"cache": True, "error_model": "numpy", "boundscheck": CHECKED, "no_cfunc_wrapper": True}
    KERNELS.append(numba.njit(**options)(function))
    return KERNELS[-1]


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compile(function, nogil=True)


def live_kernel(function: _Function) -> _Function:
    """Compile a function that each block passes through.

    It keeps the interpreter's lock: getting that back from a busy model update would take longer than the work.
    """
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only kernels call, and that neither makes nor returns an array.

    It skips reference counting, which costs more than the arithmetic in short functions.
    """
    return _compile(function, nogil=True, _nrt=False, no_cpython_wrapper=True)
