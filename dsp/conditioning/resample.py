"""Band-limited interpolation: a streaming rate converter, and windows cut between samples."""

import math

import numpy as np

from ..arrays import F32, F64
from ..kernels import inner_kernel, kernel, live_kernel, variable
from ..lanes import LANES, Lanes, clear, copy_run, dot, half_totals, load, store, totals
from ..linear import add_rows, padded
from ..pointers import Pointer, at

FRACTIONS = 256  # of a sample
_FINE = 2**24  # a place is a whole number, of so many steps a fraction


def sinc_table(half: int, cutoff: float, beta: float = 6.0) -> F32:
    """Kaiser-windowed sinc taps for each fraction of a sample. `cutoff` is in cycles a sample."""
    lags = np.arange(1 - half, half + 1)[None] - np.arange(FRACTIONS + 1)[:, None] / FRACTIONS
    taps = np.sinc(2 * cutoff * lags) * np.i0(beta * np.sqrt(np.maximum(0, 1 - (lags / half) ** 2)))
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


HALF_TAPS = 8
INTERPOLATOR = sinc_table(HALF_TAPS, 0.5, 5.0)


@inner_kernel
def _gather(target: Pointer, source: Pointer, count: int, channels: int) -> None:
    whole_vectors = count // LANES * LANES * (channels == 1)
    copy_run(target, 0, source, 0, whole_vectors)
    for t in range(whole_vectors, count):
        target[t] = source[t * channels]


@inner_kernel
def _products(piece: Pointer, table: Pointer, place: int) -> Lanes:
    fractions = place // _FINE
    first, taps = fractions // FRACTIONS, fractions % FRACTIONS * 2 * HALF_TAPS
    return load(piece, first) * load(table, taps) + load(piece, first + LANES) * load(table, taps + LANES)


@inner_kernel
def _four(piece: Pointer, table: Pointer, place: int, stride: int) -> Lanes:
    a, b = _products(piece, table, place), _products(piece, table, place + stride)
    return half_totals(a, b, _products(piece, table, place + 2 * stride), _products(piece, table, place + 3 * stride))


@kernel
def _cut(signal: F32, starts: F64, count: int, step: float, table: F32) -> F32:
    (length, channels), taps = signal.shape, 2 * HALF_TAPS
    out = np.empty((len(starts), count, channels), np.float32)
    span = int((count + LANES) * step) + taps + 2
    piece, wave = np.zeros(span + 2 * LANES, np.float32), np.empty(count + LANES, np.float32)
    for row in range(len(starts)):
        whole = math.floor(starts[row])
        first, fraction = whole - HALF_TAPS + 1, starts[row] - whole
        low, high = min(span, max(0, -first)), max(0, min(span, length - first))
        for c in range(channels):
            if high - low < span:
                clear(piece, 0, padded(span))
            source, target = at(signal, (first + low) * channels + c), at(piece, low)
            _gather(target, source, high - low, channels)
            if step == 1:  # every sample has the same taps
                clear(wave, 0, padded(count))
                weights = at(table, int(fraction * FRACTIONS + 0.5) * taps)
                add_rows(at(wave, 0), at(piece, 0), variable(1), weights, variable(taps), padded(count))
            source, target = at(wave, 0), at(out, row * count * channels + c)
            place, stride = int((fraction * FRACTIONS + 0.5) * _FINE), int(step * FRACTIONS * _FINE + 0.5)
            for k in range(0, count if step != 1 else 0, LANES):
                first_four = _four(at(piece, 0), at(table, 0), place + k * stride, stride)
                store(
                    source, k, totals(first_four, _four(at(piece, 0), at(table, 0), place + (k + 4) * stride, stride))
                )
            whole_vectors = count // LANES * LANES * (channels == 1)
            copy_run(target, 0, source, 0, whole_vectors)
            for k in range(whole_vectors, count):
                target[k * channels] = source[k]
    return out


def cut_windows(signal: F32, starts: F64, count: int, step: float = 1.0) -> F32:
    """Windows shaped (starts, count, channels), from fractional positions. The signal is zero beyond its ends."""
    signal, starts = np.ascontiguousarray(signal, np.float32), np.ascontiguousarray(starts, np.float64)
    return _cut(signal, starts, count, float(step), INTERPOLATOR)


@live_kernel
def _resample(block: F32, history: F32, fed: int, made: int, end: int, step: float, table: F32) -> F32:
    """Outputs `made` to `end`. `history` holds each channel's last samples before `fed`, and is moved on."""
    (channels, kept), taps = history.shape, table.shape[1]
    out, joined = np.empty((end - made, channels), np.float32), np.empty(kept + len(block) + LANES, np.float32)
    for c in range(channels):
        copy_run(joined, 0, history, c * kept, kept)
        _gather(at(joined, kept), at(block, c), len(block), block.shape[1])
        target = at(out, c)
        for k in range(made, end):
            whole = int(k * step)
            phase = int((k * step - whole) * FRACTIONS + 0.5)
            target[(k - made) * channels] = dot(joined, whole - fed + kept - taps // 2 + 1, table, phase * taps, taps)
        copy_run(history, c * kept, joined, len(block), kept)
    return out


class Resampler:
    """Output sample k is the input at time k / rate_out_hz: there is look-ahead, but no delay.

    It takes a block's first `channels`.
    """

    def __init__(self, rate_in_hz: float, rate_out_hz: float, channels: int, zeros: int = 8) -> None:
        self._step = rate_in_hz / rate_out_hz
        self.look_ahead = LANES // 2 * math.ceil(zeros * max(1, self._step) / (LANES // 2))
        self._table = sinc_table(self.look_ahead, 0.42 / max(1, self._step))
        self._history = np.zeros((channels, 2 * self.look_ahead + LANES * (2 + int(self._step) // LANES)), np.float32)
        self._fed = self._made = 0

    def process(self, block: F32) -> F32:
        fed, made, self._fed = self._fed, self._made, self._fed + len(block)
        self._made = max(made, math.floor((self._fed - self.look_ahead - 1) / self._step))
        block = np.ascontiguousarray(block, np.float32)
        return _resample(block, self._history, fed, made, self._made, self._step, self._table)
