"""Band-limited interpolation: a streaming rate converter, and windows cut between samples."""

import math

import numpy as np

from ..arrays import F32, F64, Tape
from ..kernels import LANES, dot, kernel

_PHASES = 256


def sinc_table(half: int, cutoff: float, beta: float = 6.0) -> F32:
    """Kaiser-windowed sinc taps for each fraction of a sample. `cutoff` is in cycles a sample."""
    lags = np.arange(1 - half, half + 1)[None] - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = np.sinc(2 * cutoff * lags) * np.i0(beta * np.sqrt(np.maximum(0, 1 - (lags / half) ** 2)))
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


_INTERPOLATOR = sinc_table(8, 0.5, 5.0)


@kernel
def _interpolate(channels: F32, origin: int, starts: F64, step: float, count: int, table: F32) -> F32:
    taps = table.shape[1]
    length = channels.shape[1]
    out = np.zeros((len(starts), count, len(channels)), np.float32)
    for row in range(len(starts)):
        for k in range(count):
            position = starts[row] + k * step
            whole = math.floor(position)
            first = whole - origin - taps // 2 + 1
            if first >= 0 and first + taps <= length:
                phase = int((position - whole) * _PHASES + 0.5)
                for c in range(len(channels)):
                    out[row, k, c] = dot(channels, c * length + first, table, phase * taps, taps)
    return out


def cut_windows(signal: F32, starts: F64, count: int, step: float = 1.0) -> F32:
    """Windows shaped (starts, count, channels), from fractional positions. Zero near the edges."""
    starts = np.ascontiguousarray(starts, np.float64)
    return _interpolate(np.ascontiguousarray(signal.T), 0, starts, float(step), count, _INTERPOLATOR)


def delay_matrix(length: int, delay: float) -> F32:
    """The matrix that delays a window of `length` samples."""
    lags = np.arange(length - 1, -length, -1) - delay
    taps = (np.sinc(lags) * np.where(np.abs(lags) < 10, np.cos(np.pi * lags / 20) ** 2, 0)).astype(np.float32)
    return np.lib.stride_tricks.sliding_window_view(taps, length)[::-1].copy()


class Resampler:
    """Output sample k is the input at time k / rate_out_hz: there is look-ahead, but no delay."""

    def __init__(self, rate_in_hz: float, rate_out_hz: float, channels: int, zeros: int = 8) -> None:
        self._step = rate_in_hz / rate_out_hz
        self.look_ahead = LANES // 2 * math.ceil(zeros * max(1, self._step) / (LANES // 2))
        self._table = sinc_table(self.look_ahead, 0.42 / max(1, self._step))
        self._input = Tape(channels)
        self._made = 0

    def process(self, block: F32) -> F32:
        self._input.append(block)
        end = max(self._made, math.floor((self._input.end - self.look_ahead - 1) / self._step))
        origin = math.floor(self._made * self._step) - self.look_ahead
        channels = np.ascontiguousarray(self._input.read(origin, self._input.end).T)
        positions = np.arange(self._made, end) * self._step
        self._made = end
        self._input.forget_before(math.floor(end * self._step) - self.look_ahead)
        return _interpolate(channels, origin, positions, 0.0, 1, self._table)[:, 0]
