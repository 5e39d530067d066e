"""Typed records to and from msgpack, with arrays as bytes. Nothing is pickled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import msgpack
import msgspec
import numpy as np

Record = TypeVar("Record")


@functools.cache
def field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def fields_of(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in field_names(type(record))}


def build(kind: type[Record], values: Any) -> Record:
    """A record from plain values, each checked against its type. Keys that a later version adds are ignored."""
    return msgspec.convert(values, kind, strict=False, dec_hook=lambda _, array: array)


@functools.cache
def _name_of(dtype: np.dtype) -> str:
    return dtype.str  # NumPy formats it anew each time


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": _name_of(value.dtype), "shape": value.shape, "data": value.tobytes()}
    if isinstance(value, np.generic):
        return value.item()
    return fields_of(value)


def _decode(value: Any) -> Any:
    if "dtype" in value and value.keys() == {"dtype", "shape", "data"}:
        return np.frombuffer(value["data"], np.dtype(value["dtype"])).reshape(value["shape"])
    return value


def pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_encode, unicode_errors="replace") or b""


def packer() -> Callable[[Any], bytes]:
    """As `pack`, for one thread at a time. It keeps its buffer, which costs more than a short message."""
    return msgpack.Packer(default=_encode, unicode_errors="replace").pack


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, object_hook=_decode)
