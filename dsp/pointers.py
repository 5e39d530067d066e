"""Pointers into float32 arrays, for kernels. `at(array, offset)` makes one, and it is indexed like a flat array.

Unlike a view, it takes negative indices and costs next to nothing to pass on. Like a view, it keeps its array alive.
In checked mode it also knows where its array starts and ends.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .kernels import CHECKED

Pointer = Any


class PointerType(types.Type):
    dtype = types.float32

    def __init__(self) -> None:
        super().__init__("pointer")


_POINTER = PointerType()
_MEMBERS = [("data", types.CPointer(types.float32)), ("meminfo", types.MemInfoPointer(types.float32))]
_BOUNDS = [("low", types.intp), ("high", types.intp)] if CHECKED else []  # the offsets from `data` that may be used
register_model(PointerType)(lambda manager, kind: models.StructModel(manager, kind, _MEMBERS + _BOUNDS))


class Place:
    """An array or a pointer, as the code that is being generated sees it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._context, self._builder = context, builder
        is_array = isinstance(kind, types.Array)
        fields = context.make_array(kind)(context, builder, value) if is_array else _fields(context, builder, value)
        self.data, self.meminfo = fields.data, fields.meminfo
        if CHECKED:
            self.low, self.high = (cgutils.intp_t(0), fields.nitems) if is_array else (fields.low, fields.high)

    def address(self, offset: Any, count: int) -> Any:
        """Of `count` values that are about to be read or written."""
        builder = self._builder
        if CHECKED:
            early = builder.icmp_signed("<", offset, self.low)
            late = builder.icmp_signed(">", builder.add(offset, offset.type(count)), self.high)
            with cgutils.if_unlikely(builder, builder.or_(early, late)):
                text = f"{self._context.fndesc.qualname} went beyond an array"
                self._context.call_conv.return_user_exc(builder, IndexError, (text,))
        return builder.gep(self.data, [offset])


def is_place(kind: Any) -> bool:
    return kind == _POINTER or (isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C")


def _fields(context: Any, builder: Any, value: Any = None) -> Any:
    return cgutils.create_struct_proxy(_POINTER)(context, builder, value=value)


def _lower_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    place, offset = Place(context, builder, signature.args[0], values[0]), values[1]
    pointer = _fields(context, builder)
    pointer.data, pointer.meminfo = builder.gep(place.data, [offset]), place.meminfo
    if CHECKED:
        pointer.low, pointer.high = builder.sub(place.low, offset), builder.sub(place.high, offset)
    if context.enable_nrt:
        context.nrt.incref(builder, _POINTER, pointer._getvalue())
    return pointer._getvalue()


def _at(_typing: Any, place: Any, _offset: Any) -> Any:
    return (_POINTER(place, types.intp), _lower_at) if is_place(place) else None


at = cast(Callable[[Any, int], Pointer], intrinsic(_at))


@cast(Any, infer_global)(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, given: Any, _keywords: Any) -> Any:
        return types.float32(_POINTER, types.intp) if given[0] == _POINTER else None


@cast(Any, infer_global)(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, given: Any, _keywords: Any) -> Any:
        return types.none(_POINTER, types.intp, types.float32) if given[0] == _POINTER else None


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _get(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return builder.load(Place(context, builder, _POINTER, values[0]).address(values[1], 1))


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Float)
def _set(context: Any, builder: Any, _signature: Any, values: Any) -> None:
    builder.store(values[2], Place(context, builder, _POINTER, values[0]).address(values[1], 1))
