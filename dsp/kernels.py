"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# A constant as any other whole number. A literal would get its own compiled copy of a kernel that it is passed to.
variable = cast(Callable[[int], int], np.int64)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def live_kernel(function: _Function) -> _Function:
    """Compile a function that each block passes through.

    It keeps the interpreter's lock: getting that back from a busy review would take longer than the work.
    """
    options: dict[str, Any] = _OPTIONS | {"nogil": False}
    return cast(_Function, numba.njit(**options)(function))


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only kernels call and that allocates nothing.

    It skips reference counting, which costs more than the arithmetic in short functions.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


class Linked:
    """An inner kernel that its callers reach through the linker. `call` is what they call, once it is loaded.

    Otherwise each level of callers gets a copy of it and of all that it calls, and compiles that again.
    """

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._function, self._signature = function, signature
        self._name, self._compiled = f"myostream_{function.__name__}", None
        self.call: Any = numba.types.ExternalFunction(self._name, signature)

    def load(self) -> None:
        if self._compiled is None:
            options: dict[str, Any] = {"cache": True, "error_model": "numpy", "_nrt": False}
            compiled = numba.cfunc(self._signature, **options)(self._function)
            binding.add_symbol(self._name, compiled.address)
            self._compiled = compiled
