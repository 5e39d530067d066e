"""How hot loops are compiled.

With MYOSTREAM_CHECKED=1 in the environment, the same source is compiled with every index and pointer checked.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding

CHECKED = os.environ.get("MYOSTREAM_CHECKED") == "1"

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy"}
KERNELS: list[Any] = []  # all that have been declared

# A constant as any other whole number. A literal would get its own compiled copy of a kernel that it is passed to.
variable = cast(Callable[[int], int], np.int64)


def _compile(function: _Function, **options: Any) -> _Function:
    if CHECKED:
        function.__qualname__ += "_checked"  # numba's cache tells kernels apart by name, and not by their options
    options |= _OPTIONS | {"boundscheck": CHECKED, "no_cfunc_wrapper": True}
    KERNELS.append(numba.njit(**options)(function))
    return KERNELS[-1]


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compile(function, nogil=True)


def live_kernel(function: _Function) -> _Function:
    """Compile a function that each block passes through.

    It keeps the interpreter's lock: getting that back from a busy review would take longer than the work.
    """
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only kernels call, and that neither allocates nor returns a pointer.

    It skips reference counting, which costs more than the arithmetic in short functions.
    """
    return _compile(function, nogil=True, _nrt=False, no_cpython_wrapper=True)


def cache_folders() -> set[str]:
    """Where numba keeps the kernels that have been declared: a folder for each folder of source."""
    return {each.stats.cache_path for each in KERNELS}


class Linked:
    """An inner kernel that its callers reach through the linker. `call` is what they call, once it is loaded.

    Otherwise each level of callers gets a copy of it and of all that it calls, and compiles that again.
    No exception passes the linker, so a checked one is called in the ordinary way.
    """

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._function, self._signature = function, signature
        self._name, self._loaded = f"myostream_{function.__name__}", None
        self.call: Any = inner_kernel(function) if CHECKED else numba.types.ExternalFunction(self._name, signature)

    def load(self) -> None:
        if self._loaded is None and not CHECKED:
            options: dict[str, Any] = _OPTIONS | {"_nrt": False}
            loaded = numba.cfunc(self._signature, **options)(self._function)
            binding.add_symbol(self._name, loaded.address)
            self._loaded = loaded
