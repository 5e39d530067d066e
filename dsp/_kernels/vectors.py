"""Three loops over float32 arrays, in which most of the time is spent. Their lengths are multiples of LANES.

Each is given in plain form, and again in vector instructions: the compiler's own vectoriser unrolls too far for the
24 to 100 values of a MUAP, and then takes most of them one at a time. The plain forms run when indices are checked, or
with MYOSTREAM_PLAIN_LOOPS=1, by which `benchmarks/speed.py vectors` measures what the others gain.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..arrays import F32
from .compiling import CHECKED

LANES = 8
AT_ONCE = 4  # products that `dots` takes together
PLAIN = CHECKED or os.environ.get("MYOSTREAM_PLAIN_LOOPS") == "1"


def _plain_dot(a: F32, b: F32) -> float:
    assert len(b) % LANES == 0
    total = np.float32(0)
    for k in range(len(b)):
        total += a[k] * b[k]
    return float(total)


def _plain_add_scaled(a: F32, b: F32, scale: float) -> None:
    assert len(b) % LANES == 0
    for k in range(len(b)):
        a[k] += np.float32(scale) * b[k]


def _plain_dots(out: F32, a: F32, stride: int, b: F32) -> None:
    """Rows of `a` that start `stride` apart, each times `b`."""
    assert len(out) % AT_ONCE == 0 and len(b) % LANES == 0
    for row in range(len(out)):
        total = np.float32(0)
        for k in range(len(b)):
            total += a[row * stride + k] * b[k]
        out[row] = total


_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Array:
    """An array, as the code that is being generated sees it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        assert kind.dtype == types.float32 and kind.layout == "C", f"{kind} is no contiguous float32 array"
        fields = context.make_array(kind)(context, builder, value)
        self._builder, self._data, self.size = builder, fields.data, fields.nitems

    def _address(self, offset: Any, kind: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(self._data, [offset]), kind.as_pointer())

    def load(self, offset: Any) -> Any:
        return self._builder.load(self._address(offset, _VECTOR), align=4, typ=_VECTOR)

    def store(self, offset: Any, value: Any) -> None:
        self._builder.store(value, self._address(offset, value.type), align=4)


@contextlib.contextmanager
def _loop(builder: Any, length: Any, step: int) -> Iterator[Any]:
    """A loop that is never unrolled: that would double the time to compile, for runs too short to gain by it."""
    with cgutils.for_range_slice(builder, length.type(0), length, length.type(step)) as (k, _):
        yield k
        last = builder.block
    mark = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    mark.operands = (mark, builder.module.add_metadata(["llvm.loop.unroll.disable"]))
    last.terminator.set_metadata("llvm.loop", mark)


def _pick(builder: Any, u: Any, v: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(u, v, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _totals(builder: Any, a: _Array, starts: list[Any], b: _Array) -> Any:
    """A vector of four, with the products of `b` and one or four rows of `a`."""
    sums = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)) for _ in starts]
    with _loop(builder, b.size, LANES) as k:
        for total, start in zip(sums, starts, strict=True):
            product = builder.fmul(a.load(builder.add(start, k)), b.load(k), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)

    def add_neighbours(u: Any, v: Any) -> Any:
        evens = [0, 2, 8, 10, 4, 6, 12, 14]
        return builder.fadd(_pick(builder, u, v, evens), _pick(builder, u, v, [lane + 1 for lane in evens]))

    p, q, r, s = [builder.load(total) for total in sums] * (AT_ONCE // len(sums))
    halves = add_neighbours(add_neighbours(p, q), add_neighbours(r, s))
    return builder.fadd(_pick(builder, halves, halves, [0, 1, 2, 3]), _pick(builder, halves, halves, [4, 5, 6, 7]))


def _arguments(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(signature.args, values, strict=True)
    return [_Array(context, builder, kind, value) if isinstance(kind, types.Array) else value for kind, value in pairs]


def _vector_dot(_typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _arguments(context, builder, signature, values)
        return builder.extract_element(_totals(builder, a, [cgutils.intp_t(0)], b), ir.IntType(32)(0))

    return types.float32(a, b), generate


def _vector_add_scaled(_typing: Any, a: Any, b: Any, _scale: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, scale = _arguments(context, builder, signature, values)
        first = builder.insert_element(_VECTOR([0.0] * LANES), scale, ir.IntType(32)(0))
        scales = _pick(builder, first, first, [0] * LANES)
        with _loop(builder, b.size, LANES) as k:
            a.store(k, builder.fadd(a.load(k), builder.fmul(scales, b.load(k))))
        return context.get_dummy_value()

    return types.void(a, b, types.float32), generate


def _vector_dots(_typing: Any, out: Any, a: Any, _stride: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, a, stride, b = _arguments(context, builder, signature, values)
        with _loop(builder, out.size, AT_ONCE) as row:
            starts = [builder.mul(builder.add(row, row.type(k)), stride) for k in range(AT_ONCE)]
            out.store(row, _totals(builder, a, starts, b))
        return context.get_dummy_value()

    return types.void(out, a, types.intp, b), generate


def _either(plain: Callable[..., Any], vector: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"boundscheck": CHECKED, "fastmath": True, "_nrt": False}
    return numba.njit(**options)(plain) if PLAIN else intrinsic(vector)


# In each, `a` is at least as long as `b`.
dot: Callable[[F32, F32], float] = _either(_plain_dot, _vector_dot)
add_scaled: Callable[[F32, F32, float], None] = _either(_plain_add_scaled, _vector_add_scaled)
dots: Callable[[F32, F32, int, F32], None] = _either(_plain_dots, _vector_dots)
