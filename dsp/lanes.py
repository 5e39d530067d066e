"""Vector instructions for kernels: eight float32 lanes as one value, and short loops over them.

The compiler's own vectoriser unrolls too far for runs of 24 to 100 values, and finishes most of them one value at a
time. Explicit lanes also fix the order of every sum, on any processor.

A *place* is a contiguous float32 array of any shape, or a pointer into one (`pointers.py`), followed by a flat offset.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .pointers import Place, is_place

LANES = 8


class Lanes(Protocol):
    def __add__(self, other: "Lanes", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes", /) -> "Lanes": ...


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES, _VECTOR, _INDEX = _LanesType(), ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_ZERO = _VECTOR([0.0] * LANES)
_I, _F = types.intp, types.float32
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@contextlib.contextmanager
def _each_vector(builder: Any, length: Any) -> Iterator[Any]:
    """A loop that is never unrolled: that would double the time to compile, for runs too short to gain by it."""
    with cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES)) as (k, _):
        yield k
        last = builder.block
    module = builder.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    last.terminator.set_metadata("llvm.loop", loop)


def _instruction(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of the builder and LLVM values callable in kernels. A kind of None is an array or a pointer."""

    def define(generate: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            values = [
                Place(context, builder, kind, value) if is_place(kind) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            value = generate(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        def typed(_typing: Any, *given: Any) -> Any:
            if all(kind or is_place(each) for kind, each in zip(kinds, given, strict=True)):
                return result(*(kind or each for kind, each in zip(kinds, given, strict=True))), lower
            return None

        return intrinsic(_OF_ARITY[len(kinds)](typed))

    return define


# numba counts the arguments of an intrinsic from its signature.
_OF_ARITY: dict[int, Callable[[Any], Any]] = {
    1: lambda f: lambda t, a: f(t, a),
    2: lambda f: lambda t, a, b: f(t, a, b),
    3: lambda f: lambda t, a, b, c: f(t, a, b, c),
    4: lambda f: lambda t, a, b, c, d: f(t, a, b, c, d),
    5: lambda f: lambda t, a, b, c, d, e: f(t, a, b, c, d, e),
    6: lambda f: lambda t, a, b, c, d, e, g: f(t, a, b, c, d, e, g),
}


def _define_operator(name: str, *functions: Any) -> None:
    for function in functions:
        template = type("Arithmetic", (ConcreteTemplate,), {"cases": [_LANES(_LANES, _LANES)]})
        cast(Any, infer_global)(function)(template)
        lower_builtin(function, _LanesType, _LanesType)(lambda _c, builder, _s, pair: getattr(builder, name)(*pair))


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _load(builder: Any, place: Place, offset: Any) -> Any:
    return builder.load(builder.bitcast(place.address(offset, LANES), _VECTOR.as_pointer()), align=4, typ=_VECTOR)


def _store(builder: Any, place: Place, offset: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(place.address(offset, LANES), _VECTOR.as_pointer()), align=4)


def _pick(builder: Any, u: Any, v: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(u, v, ir.VectorType(_INDEX, LANES)(list(lanes)))


def _splat(builder: Any, value: Any) -> Any:
    return _pick(builder, builder.insert_element(_ZERO, value, _INDEX(0)), _ZERO, [0] * LANES)


def _load_pair(builder: Any, place: Place, offset: Any) -> Any:
    two = ir.VectorType(ir.FloatType(), 2)
    pair = builder.load(builder.bitcast(place.address(offset, 2), two.as_pointer()), align=4, typ=two)
    return _pick(builder, pair, pair, [0, 1] * (LANES // 2))


def _total(builder: Any, lanes: Any) -> Any:
    for half in (4, 2, 1):
        lanes = builder.fadd(lanes, _pick(builder, lanes, lanes, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(lanes, _INDEX(0))


def _fold(builder: Any, u: Any, v: Any, firsts: Sequence[int], apart: int) -> Any:
    return builder.fadd(_pick(builder, u, v, firsts), _pick(builder, u, v, [lane + apart for lane in firsts]))


def _half_totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    within = (0, 2, 8, 10, 4, 6, 12, 14)
    return _fold(builder, _fold(builder, a, b, within, 1), _fold(builder, c, d, within, 1), within, 1)


def _with_lane(builder: Any, lanes: Any, index: Any, value: Any) -> Any:
    chosen = builder.fcmp_ordered(
        "==", _VECTOR([float(lane) for lane in range(LANES)]), _splat(builder, builder.sitofp(index, ir.FloatType()))
    )
    return builder.select(chosen, _splat(builder, value), lanes)


def _above(builder: Any, u: Any, v: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", u, v), ir.IntType(LANES))
    return builder.zext(bits, cgutils.intp_t)


def _reduction(term: Callable[[Any, Any, Any], Any]) -> Callable[..., float]:
    def generate(builder: Any, a: Any, i: Any, b: Any, j: Any, n: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, _ZERO)
        with _each_vector(builder, n) as k:
            value = term(builder, _load(builder, a, builder.add(i, k)), _load(builder, b, builder.add(j, k)))
            builder.store(builder.fadd(builder.load(sums), value), sums)
        return _total(builder, builder.load(sums))

    return _instruction(_F, None, _I, None, _I, _I)(generate)


def _add_scaled(builder: Any, a: Any, i: Any, b: Any, j: Any, n: Any, scale: Any) -> None:
    scales = _splat(builder, scale)
    with _each_vector(builder, n) as k:
        scaled = builder.fmul(scales, _load(builder, b, builder.add(j, k)))
        _store(builder, a, builder.add(i, k), builder.fadd(_load(builder, a, builder.add(i, k)), scaled))


def _copy_run(builder: Any, a: Any, i: Any, b: Any, j: Any, n: Any) -> None:
    with _each_vector(builder, n) as k:
        _store(builder, a, builder.add(i, k), _load(builder, b, builder.add(j, k)))


def _clear(builder: Any, a: Any, i: Any, n: Any) -> None:
    with _each_vector(builder, n) as k:
        _store(builder, a, builder.add(i, k), _ZERO)


def _of_two(generate: Callable[[Any, Any, Any], Any]) -> Callable[[Lanes, Lanes], Lanes]:
    return _instruction(_LANES, _LANES, _LANES)(generate)


load: Callable[[Any, int], Lanes] = _instruction(_LANES, None, _I)(_load)
load_pair: Callable[[Any, int], Lanes] = _instruction(_LANES, None, _I)(_load_pair)  # two values, four times over
store: Callable[[Any, int, Lanes], None] = _instruction(types.void, None, _I, _LANES)(_store)
splat: Callable[[Any], Lanes] = _instruction(_LANES, _F)(_splat)
total: Callable[[Lanes], float] = _instruction(_F, _LANES)(_total)
with_lane: Callable[[Lanes, int, Any], Lanes] = _instruction(_LANES, _LANES, _I, _F)(_with_lane)
above: Callable[[Lanes, Lanes], int] = _instruction(_I, _LANES, _LANES)(_above)  # a bit for each lane where u > v
larger = _of_two(lambda b, u, v: b.select(b.fcmp_ordered(">", u, v), u, v))
smaller = _of_two(lambda b, u, v: b.select(b.fcmp_ordered("<", u, v), u, v))
unless_positive = _of_two(lambda b, u, v: b.select(b.fcmp_ordered(">", v, _ZERO), _ZERO, u))  # u, or 0 where v > 0
pair_sums = _of_two(lambda b, u, v: _fold(b, u, v, range(0, 2 * LANES, 2), 1))  # of neighbours: u's four, then v's
# `totals(half_totals(a, b, c, d), half_totals(e, f, g, h))` has the total of one of the eight in each lane.
half_totals: Callable[..., Lanes] = _instruction(_LANES, *[_LANES] * 4)(_half_totals)
totals = _of_two(lambda b, u, v: _fold(b, u, v, (0, 1, 2, 3, 8, 9, 10, 11), 4))

# Each takes two places and a length that is a multiple of LANES. With x and y for the two runs:
dot = _reduction(lambda b, x, y: b.fmul(x, y))  # x @ y
weighted_energy = _reduction(lambda b, x, y: b.fmul(b.fmul(x, x), y))  # x**2 @ y
distance = _reduction(lambda b, x, y: b.fmul(*[b.fsub(x, y)] * 2))  # sum((x - y)**2)
add_scaled = cast(Callable[..., None], _instruction(types.void, None, _I, None, _I, _I, _F)(_add_scaled))  # x += s * y
copy_run = cast(Callable[..., None], _instruction(types.void, None, _I, None, _I, _I)(_copy_run))  # x[:] = y
clear = cast(Callable[..., None], _instruction(types.void, None, _I, _I)(_clear))  # x[:] = 0, of one place
