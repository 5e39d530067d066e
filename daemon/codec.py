"""msgpack with arrays as bytes, and the engine's events as plain maps. Nothing is pickled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from ..dsp.events import (
    Decrement,
    FibrePair,
    JitterEstimate,
    JitterUpdate,
    StimulatedFibre,
    StimulatedJitter,
    UnitUpdate,
    Waveform,
)
from ..dsp.jitter.blocking import blocking_interval


def fields_of(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


@functools.cache
def _name_of(dtype: np.dtype) -> str:
    return dtype.str  # NumPy formats it anew each time


def encode_array(value: np.ndarray) -> dict[str, Any]:
    return {"dtype": _name_of(value.dtype), "shape": value.shape, "data": value.tobytes()}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return encode_array(value)
    if isinstance(value, np.generic):
        return value.item()
    return fields_of(value)


def _decode(value: dict[str, Any]) -> Any:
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


def _build(kind: Any, values: dict[str, Any] | None, **nested: Any) -> Any:
    """Keys that a later version adds are ignored."""
    if values is None:
        return None
    return kind(
        **{field.name: values[field.name] for field in dataclasses.fields(kind) if field.name in values} | nested
    )


def unit_from(values: dict[str, Any]) -> UnitUpdate:
    return _build(UnitUpdate, values, **{key: _build(Waveform, values[key]) for key in ("template", "macro")})


def _estimate_from(values: dict[str, Any] | None) -> JitterEstimate | None:
    if values and "blocking_low_pct" not in values:  # it was stored before blocking had an interval
        share = min(0.99, values["blocking_pct"] / 100)
        judged = values["n"] / (1 - share)
        low, high = blocking_interval(share * judged, judged)
        values = values | {"blocking_low_pct": low, "blocking_high_pct": high}
    return _build(JitterEstimate, values)


def jitter_from(values: dict[str, Any]) -> JitterUpdate:
    pairs = tuple(
        _build(FibrePair, pair, **{key: _estimate_from(pair[key]) for key in ("rolling", "whole")})
        for pair in values["pairs"]
    )
    return _build(JitterUpdate, values, pairs=pairs, stack=_build(Waveform, values["stack"]))


def decrement_from(values: dict[str, Any]) -> Decrement:
    return _build(Decrement, values, responses=_build(Waveform, values["responses"]))


def stimulated_from(values: dict[str, Any]) -> StimulatedJitter:
    fibres = tuple(
        _build(StimulatedFibre, fibre, **{key: _estimate_from(fibre[key]) for key in ("rolling", "whole")})
        for fibre in values["fibres"]
    )
    return _build(StimulatedJitter, values, fibres=fibres, stack=_build(Waveform, values["stack"]))
