"""How hot loops are compiled, and the vector operations that they spend their time in."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 8  # the vector operations take lengths that are multiples of this

_Function = TypeVar("_Function", bound=Callable[..., Any])
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only kernels call and that allocates nothing.

    It skips reference counting, which costs more than the arithmetic in short functions.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def _lanes_at(context: Any, builder: Any, kind: Any, array: Any, *offsets: Any) -> Any:
    pointer = context.make_array(kind)(context, builder, array).data
    for offset in offsets:
        pointer = builder.gep(pointer, [offset])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    lanes = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
    return lanes


def _each_vector(builder: Any, length: Any) -> Any:
    return cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES))


# The compiler's own vectoriser unrolls too far for runs of 24 to 100 values, and finishes most of
# them one value at a time. Explicit lanes also fix the order of the sums on every processor.
def _reduction(term: Callable[[Any, Any, Any], Any]) -> Callable[..., float]:
    def typed(_typing: Any, a: Any, i: Any, b: Any, j: Any, n: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
            with _each_vector(builder, args[4]) as (k, _):
                x = builder.load(_lanes_at(context, builder, a, args[0], args[1], k), align=4)
                y = builder.load(_lanes_at(context, builder, b, args[2], args[3], k), align=4)
                builder.store(builder.fadd(builder.load(total), term(builder, x, y)), total)
            lanes = builder.load(total)
            for half in (4, 2, 1):
                swap = ir.VectorType(ir.IntType(32), LANES)([lane ^ half for lane in range(LANES)])
                lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, swap))
            return builder.extract_element(lanes, ir.IntType(32)(0))

        return types.float32(a, types.intp, b, types.intp, types.intp), generate

    return cast(Callable[..., float], intrinsic(typed))


def _add_scaled(_typing: Any, a: Any, i: Any, b: Any, j: Any, n: Any, scale: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        scales = _splat(builder, args[5])
        with _each_vector(builder, args[4]) as (k, _):
            target = _lanes_at(context, builder, a, args[0], args[1], k)
            y = builder.load(_lanes_at(context, builder, b, args[2], args[3], k), align=4)
            builder.store(builder.fadd(builder.load(target, align=4), builder.fmul(scales, y)), target, align=4)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.intp, types.float32), generate


def _copy_run(_typing: Any, a: Any, i: Any, b: Any, j: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        with _each_vector(builder, args[4]) as (k, _):
            y = builder.load(_lanes_at(context, builder, b, args[2], args[3], k), align=4)
            builder.store(y, _lanes_at(context, builder, a, args[0], args[1], k), align=4)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.intp), generate


def _rotate(_typing: Any, a: Any, i: Any, b: Any, j: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        with _each_vector(builder, args[4]) as (k, _):
            places = [
                _lanes_at(context, builder, kind, args[at], args[at + 1], k, *imaginary)
                for kind, at in ((a, 0), (b, 2))
                for imaginary in ((), (args[4],))
            ]
            p, q, r, s = (builder.load(place, align=4) for place in places)
            builder.store(builder.fsub(builder.fmul(p, r), builder.fmul(q, s)), places[0], align=4)
            builder.store(builder.fadd(builder.fmul(p, s), builder.fmul(q, r)), places[1], align=4)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.intp), generate


def _slide(_typing: Any, a: Any, i: Any, b: Any, j: Any, n: Any, out: Any, k: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        index, taps = args[4].type, context.make_array(b)(context, builder, args[2]).data
        totals = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)) for _ in range(8)]
        with cgutils.for_range_slice(builder, index(0), args[4], index(4)) as (step, _):
            for tap in range(4):
                at = builder.add(step, index(tap))
                weight = _splat(builder, builder.load(builder.gep(taps, [builder.add(args[3], at)])))
                for half, total in enumerate(totals[tap::4]):
                    x = builder.load(_lanes_at(context, builder, a, args[0], args[1], at, index(half * LANES)), align=4)
                    builder.store(builder.fadd(builder.load(total), builder.fmul(x, weight)), total)
        for half in range(2):
            p, q, r, s = (builder.load(total) for total in totals[4 * half : 4 * half + 4])
            place = _lanes_at(context, builder, out, args[5], args[6], index(half * LANES))
            builder.store(builder.fadd(builder.fadd(p, q), builder.fadd(r, s)), place, align=4)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.intp, out, types.intp), generate


# Each takes (a, i, b, j, n): contiguous float32 arrays of any shape, flat offsets and a length.
# With x = a[i:i+n] and y = b[j:j+n], and no check of bounds:
dot = _reduction(lambda builder, x, y: builder.fmul(x, y))  # x @ y
weighted_energy = _reduction(lambda builder, x, y: builder.fmul(builder.fmul(x, x), y))  # x**2 @ y
distance = _reduction(lambda builder, x, y: builder.fmul(*[builder.fsub(x, y)] * 2))  # sum((x - y)**2)
add_scaled = cast(Callable[..., None], intrinsic(_add_scaled))  # x += scale * y, with scale as a sixth argument
copy_run = cast(Callable[..., None], intrinsic(_copy_run))  # x[:] = y
slide = cast(
    Callable[..., None], intrinsic(_slide)
)  # with two more arguments, out[k + t] = a[i+t:i+t+n] @ y for t < 16
rotate = cast(Callable[..., None], intrinsic(_rotate))  # x *= y, where n imaginary parts follow the n real ones
